"""The equations: systems, closed forms, and the Riccati recursion."""
