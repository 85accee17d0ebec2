"""The model of a record with no outcomes, and its fit to the record's Fourier transform."""
