"""The stochcal command."""
