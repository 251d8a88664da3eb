"""A cluster of containers on one machine."""
