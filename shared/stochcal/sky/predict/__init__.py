"""Predicting the coherencies of a sky model's directions."""
