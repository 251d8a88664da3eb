"""Stochastic, distributed calibration of radio interferometers."""

from stochcal._version import __version__

__all__ = ["__version__"]
