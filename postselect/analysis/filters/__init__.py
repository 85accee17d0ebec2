"""Filters as objects: applying, streaming, exporting and storing them."""
