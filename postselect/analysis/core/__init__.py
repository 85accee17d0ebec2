"""What every stage of the analysis shares: the data, their split, estimates, checks and passes over records."""
