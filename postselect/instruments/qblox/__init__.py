"""A Qblox Cluster in the roles of sources, timer and digitizer. It needs the extra `qblox`."""
