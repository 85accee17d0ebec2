"""Systems of two to four levels, whose density matrix is held as a real vector."""
