"""The value of `--term`: one term of a chain, as the user spells it."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple

from stochcal.config.quantities import parse_hertz, parse_seconds
from stochcal.errors import SettingsError
from stochcal.terms.types import TYPES

_MOST_TERMS = 16
_EXAMPLE = "tec:time=1slot:smooth=time"
_SMOOTH = {"time": (True, False), "freq": (False, True), "both": (True, True)}


class Resolution(NamedTuple):
    """The extent of a term's cells along one axis."""

    unit: Literal["slots", "seconds", "scan", "channels", "hertz", "all"]
    size: float = 0


ALL = Resolution("all")


@dataclass(frozen=True)
class TermSpec:
    """A term. A resolution of None is the default: see `planning.terms`."""

    kind: str
    common: bool = False
    time: Resolution | None = None
    freq: Resolution | None = None
    smooth_time: bool = False
    smooth_freq: bool = False
    ties: tuple[tuple[str, ...], ...] = ()  # each a group of patterns of station names
    fixed: tuple[str, ...] = ()  # the soltabs that hold its values


def parse_chain(texts: Sequence[str]) -> tuple[TermSpec, ...]:
    """The terms of `--term`, the one nearest the receiver first."""
    if len(texts) > _MOST_TERMS:
        raise SettingsError(f"--term is given {len(texts)} times; give at most {_MOST_TERMS}.")
    return tuple(map(parse_term, texts))


def parse_term(text: str) -> TermSpec:
    """TYPE[:common][:time=T][:freq=F][:smooth=AXIS][:tie=A+B]...[:fixed=SOLTAB]."""
    kind, *words = (word.strip() for word in text.split(":"))
    if kind.lower() not in TYPES:
        raise SettingsError(
            f"--term is {text!r}; start with one of {', '.join(TYPES)}, as in {_EXAMPLE}."
        )
    spec, seen = TermSpec(kind.lower()), set()
    for word in words:
        key, _, value = (part.strip() for part in word.partition("="))
        if (key := key.lower()) in seen and key != "tie":
            raise SettingsError(f"--term {text!r} gives {key} twice; give it once.")
        seen.add(key)
        spec = replace(spec, **_setting(spec, f"In --term {text!r}, {key}", key, value))
    if spec.fixed and seen - {"fixed", "common"}:
        raise SettingsError(
            f"--term {text!r} is fixed, so it keeps the grid of its soltab; leave out "
            f"{min(seen - {'fixed', 'common'})}."
        )
    return spec


def _setting(spec: TermSpec, where: str, key: str, value: str) -> dict[str, Any]:
    names = tuple(name.strip() for name in value.split("+"))
    if key == "common" and not value:
        return {"common": True}
    if key == "time":
        return {"time": _resolution(where, value, "slot")}
    if key == "freq":
        return {"freq": _resolution(where, value, "channel")}
    if key == "smooth" and value.lower() in _SMOOTH:
        return dict(zip(("smooth_time", "smooth_freq"), _SMOOTH[value.lower()], strict=True))
    if key == "tie" and all(names):
        return {"ties": (*spec.ties, names)}
    if key == "fixed" and all(names):
        return {"fixed": names}
    raise SettingsError(
        f"{where}{f'={value}' if value else ''} is not understood. A term takes common, time=, "
        f"freq=, smooth=time|freq|both, tie=STATION+STATION and fixed=SOLTAB, as in {_EXAMPLE}."
    )


def _resolution(where: str, value: str, sample: str) -> Resolution:
    word, in_time = value.lower(), sample == "slot"
    if word == "all":
        return ALL
    if word == "scan" and in_time:
        return Resolution("scan")
    try:
        if match := re.fullmatch(rf"([0-9]{{1,9}})\s*{sample}s?", word):
            found = Resolution("slots" if in_time else "channels", int(match[1]))
        elif in_time:
            found = Resolution("seconds", parse_seconds(where, value))
        else:
            found = Resolution("hertz", parse_hertz(where, value))
        if found.size > 0:
            return found
    except SettingsError:
        pass
    like = "4slots, 30s, 10min, scan or all" if in_time else "4channels, 2MHz or all"
    raise SettingsError(f"{where} is {value!r}; give a size above zero with a unit, as in {like}.")
