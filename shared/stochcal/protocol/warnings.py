"""Warnings about the inputs, of which the user sees each kind once however many MSs have it."""

import re
from collections.abc import Iterable

_NAMED = 3  # places that a warning names before it counts the rest
_LOCATED = re.compile(r"In (.+?)(?: and (\d+) more)?: (.*)", re.S)
_FIGURE = re.compile(r"(?<![\w.])-?\d+(?:\.\d+)?(?:e[-+]?\d+)?")


def located(place: str, texts: Iterable[str]) -> list[str]:
    """Warnings about one MS or window, in the form that `once_each` joins."""
    return [f"In {place}: {text}" for text in texts]


def once_each(warnings: Iterable[str]) -> list[str]:
    """Drop repeats, and join the `located` warnings that differ only in place and figures.

    The figures of the first place are kept. Results of this function may be joined again.
    """
    kinds: dict[str, tuple[str, list[str], int]] = {}
    for warning in dict.fromkeys(warnings):
        if not (match := _LOCATED.fullmatch(warning)):
            kinds[warning] = warning, [], 0
            continue
        kind = _FIGURE.sub("#", match[3])
        text, places, unnamed = kinds.get(kind, (match[3], [], 0))
        places += [place for place in match[1].split("; ") if place not in places[:_NAMED]]
        kinds[kind] = text, places, unnamed + int(match[2] or 0)
    return [_joined(*kind) for kind in kinds.values()]


def _joined(text: str, places: list[str], unnamed: int) -> str:
    if not places:
        return text
    unnamed += len(places[_NAMED:])
    return f"In {'; '.join(places[:_NAMED])}{f' and {unnamed} more' * bool(unnamed)}: {text}"
