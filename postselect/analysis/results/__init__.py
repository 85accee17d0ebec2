"""The public results, each with its own tables and panels."""
