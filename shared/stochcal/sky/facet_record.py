"""A run's facets as JSON, which travels with its sky and stays in its solutions' provenance."""

import json
import math
from collections.abc import Sequence
from typing import Any

from stochcal.errors import SkyModelError
from stochcal.sky.model import Facet
from stochcal.util.stored_format import check_format

KEY = "facets"
"""Of the record, in a packed sky's header and in the provenance. Older readers pass over it."""

_VERSION = 1


def facet_record(facets: Sequence[Facet]) -> dict[str, str]:
    """The record under its key, or nothing if there are no facets. Positions are in rad."""
    entries = [
        {"name": f.name, "direction": f.direction, "point": f.point, "vertices": f.vertices}
        for f in facets
    ]
    return {KEY: json.dumps({"version": _VERSION, "facets": entries})} if facets else {}


def recorded_facets(text: str, origin: str) -> tuple[Facet, ...]:
    """The facets of a record. `origin` names what held it."""
    remedy, what = "give the region file with --facets", f"The record of facets in {origin}"
    try:
        record = json.loads(text)
        check_format(what, record["version"], _VERSION, remedy, SkyModelError)
        return tuple(
            Facet(
                str(entry["name"]),
                [_position(vertex) for vertex in entry["vertices"]],
                entry["point"] and _position(entry["point"]),
                str(entry["direction"]),
            )
            for entry in record["facets"]
        )
    except SkyModelError:
        raise
    except (ValueError, TypeError, KeyError) as cause:
        raise SkyModelError(f"{what} is damaged ({cause}); {remedy}.") from cause


def _position(pair: Any) -> tuple[float, float]:
    ra, dec = map(float, pair)
    if not math.isfinite(ra + dec):
        raise ValueError("a position is not finite")
    return ra, dec
