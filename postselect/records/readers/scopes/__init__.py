"""The binary files of oscilloscopes."""
