"""Trajectory engines, and the twins that they drive."""
