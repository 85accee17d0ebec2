"""QCoDeS station files, and which instrument plays which role."""
