"""The named checks: of the records, of what the filter leaves, and of physical bounds."""
