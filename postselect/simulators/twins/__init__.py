"""The twin of a laboratory: instruments that speak their own commands, wired to one simulated device."""
