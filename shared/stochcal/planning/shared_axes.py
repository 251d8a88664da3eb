"""Axes that a centre shares with others, beyond those of its own data."""

import hashlib
import json
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from stochcal.arrays import F64
from stochcal.errors import SettingsError
from stochcal.protocol.agent import Dataset, Plan


@dataclass(frozen=True)
class SharedAxes:
    """A federation's stations and intervals. Whichever is empty follows the centre's data."""

    stations: tuple[str, ...]
    intervals: F64  # (interval, 2) start and end, MJD s
    polarised: tuple[str, ...] = ()  # directions that are polarised somewhere

    @classmethod
    def of(cls, plan: Plan) -> "SharedAxes":
        """The frame in which parts of a plan's data are solved as they would be in the whole."""
        marked = zip(plan.directions, plan.polarised, strict=True)
        return cls(
            plan.stations, plan.intervals, tuple(direction.name for direction, on in marked if on)
        )

    def digest(self) -> str:
        """Equal for equal frames."""
        axes = json.dumps([self.stations, self.intervals.tolist(), self.polarised])
        return hashlib.sha256(axes.encode()).hexdigest()

    def widen(self, plan: Plan, datasets: Sequence[Dataset]) -> Plan:
        """The plan of `datasets` on these axes, which must cover them."""
        stations = self.stations or plan.stations
        intervals = self.intervals if len(self.intervals) else plan.intervals
        for dataset in datasets:
            if missing := sorted(set(dataset.stations) - set(stations)):
                raise SettingsError(
                    f"The job's frame lacks station {missing[0]} of {dataset.path}."
                )
            if not (np.searchsorted(intervals.ravel(), dataset.slot_times, "right") % 2).all():
                raise SettingsError(f"The job's frame has no interval for some of {dataset.path}.")
        marked = zip(plan.directions, plan.polarised, strict=True)
        polarised = tuple(on or direction.name in self.polarised for direction, on in marked)
        return replace(plan, stations=stations, intervals=intervals, polarised=polarised)
