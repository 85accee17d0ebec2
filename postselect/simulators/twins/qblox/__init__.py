"""A simulated Qblox Cluster, whose physics follows from the programs and settings that were sent to it."""
