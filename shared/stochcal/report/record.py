"""What a solution file says about the run that made it. Any part may be missing or damaged."""

import json
import shlex
import tomllib
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stochcal.arrays import F64, Int
from stochcal.protocol.summary import Summary

RESIDUALS = ("primal", "dual", "federated")
_DAMAGE = (ValueError, TypeError, LookupError, AttributeError, ArithmeticError, RecursionError)


@dataclass(frozen=True)
class Solve:
    """The steps of one centre in one interval."""

    centre: int
    interval: int
    residuals: F64
    """(step, 3) primal, dual and federated; NaN where unknown."""


@dataclass(frozen=True)
class Candidate:
    """Options that `--auto` tried."""

    options: str  # as a shell takes them
    power: float  # of the residual over the data's, in held-out samples
    chosen: bool


@dataclass(frozen=True)
class Choice:
    """What `--auto` chose, and why."""

    options: str  # as a shell takes them
    reason: str
    candidates: list[Candidate]


@dataclass
class Record:
    """The provenance and trace, parsed."""

    version: str = ""
    settings: dict[str, Any] = field(default_factory=dict)  # by field name
    inputs: list[str] = field(default_factory=list)
    summary: Summary | None = None
    choice: Choice | None = None
    solves: list[Solve] = field(default_factory=list)
    unreadable: list[str] = field(default_factory=list)

    def text(self, setting: str) -> str | None:
        """A setting that holds text."""
        value = self.settings.get(setting)
        return value if isinstance(value, str) else None


def _summary(text: str) -> Summary:
    stored = json.loads(text)
    # A file of another version has other fields.
    summary = Summary(
        **{field.name: stored[field.name] for field in fields(Summary) if field.name in stored}
    )
    summary.lines()  # Fails on values of the wrong type.
    return summary


def _choice(text: str) -> Choice:
    stored = json.loads(text)
    candidates = [
        Candidate(
            shlex.join(candidate["options"]), float(candidate["power"]), bool(candidate["chosen"])
        )
        for candidate in stored["candidates"]
    ]
    return Choice(shlex.join(stored["options"]), str(stored["reason"]), candidates)


def _solves(trace: Mapping[str, NDArray[Any]]) -> list[Solve]:
    centre, interval = trace["centre"], trace["interval"]
    order: Int = np.lexsort((trace["step"], interval, centre))
    values = np.column_stack([trace[name] for name in RESIDUALS]).astype(np.float64)
    values[~np.isfinite(values)] = np.nan
    breaks = np.flatnonzero((np.diff(centre[order]) != 0) | (np.diff(interval[order]) != 0)) + 1
    return [
        Solve(int(centre[rows[0]]), int(interval[rows[0]]), values[rows])
        for rows in np.split(order, breaks)
        if len(rows)
    ]


def read_record(provenance: Mapping[str, str], trace: Mapping[str, NDArray[Any]]) -> Record:
    """Parse what can be parsed, and name the rest in `unreadable`."""
    record = Record(str(provenance.get("version", "")))
    parsers: dict[str, Any] = {
        "settings": lambda text: {k.replace("-", "_"): v for k, v in tomllib.loads(text).items()},
        "inputs": lambda text: [str(path) for path in json.loads(text)],
        "summary": _summary,
        "choice": _choice,
    }
    for name, parse in parsers.items():
        try:
            if name in provenance:
                setattr(record, name, parse(provenance[name]))
        except _DAMAGE:
            record.unreadable.append(name)
    record.settings.pop("version", None)
    with suppress(*_DAMAGE):
        record.solves = _solves(trace)
    return record
