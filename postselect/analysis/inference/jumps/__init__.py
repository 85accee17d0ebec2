"""Fitting a record that jumps between a few levels."""
