"""Fitting a device to measured traces, and turning the end of a trace into an outcome."""
