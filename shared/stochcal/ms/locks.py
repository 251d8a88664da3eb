"""The lock around casacore, which is not thread-safe."""

import threading

CASACORE = threading.RLock()
"""Held during every casacore call in this process, the release of a table included."""
