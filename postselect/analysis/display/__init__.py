"""Showing results: summaries, plots and the report."""
