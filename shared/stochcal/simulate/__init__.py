"""Observations whose truth is known, made without the predictor or the kernels they test."""

import importlib
from typing import TYPE_CHECKING, Any

from stochcal.simulate.scenario import Scenario

if TYPE_CHECKING:
    from stochcal.simulate.observation import Observation, score, simulate
    from stochcal.simulate.truth import Truth
    from stochcal.simulate.visibilities import Slot

__all__ = ["Observation", "Scenario", "Slot", "Truth", "score", "simulate"]

_MODULES = {"Truth": "truth", "Slot": "visibilities"}


def __getattr__(name: str) -> Any:
    """Load NumPy and casacore only on use, since `--help` needs just the scenario."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_MODULES.get(name, 'observation')}"), name)
