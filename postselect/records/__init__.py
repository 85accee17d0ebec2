"""The dataset: its schema, its storage, and the readers of foreign files."""
