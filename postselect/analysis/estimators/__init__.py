"""From held-out residuals to numbers with error bars."""
