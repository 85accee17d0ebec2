"""Models that are fitted to data, and the one fitter."""
