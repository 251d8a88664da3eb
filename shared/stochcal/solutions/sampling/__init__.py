"""A file's gains at the times, channels and directions of some data."""
