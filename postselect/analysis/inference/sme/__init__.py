"""Learning the stochastic master equation of one or two qubits, or of a qutrit, from records and outcomes."""
