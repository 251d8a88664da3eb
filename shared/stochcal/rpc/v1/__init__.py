"""Stubs generated from proto/stochcal/v1 by scripts/generate_stubs.py."""
