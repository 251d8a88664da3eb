"""A sky as bytes, to travel with a job and be hashed. Equal skies give equal bytes.

The layout is the magic, the version and the header's length (little-endian, 4 and 8 bytes), a
JSON header with the names and directions, and then each array in C order. Version 2 adds flux
lists at the end. A sky without them is written as version 1, which older services read.
"""

import json
import math
import struct
from typing import Any

import numpy as np

from stochcal.errors import SkyModelError
from stochcal.sky import facet_record
from stochcal.sky.flux_lists import FluxLists, Interpolation
from stochcal.sky.model import Components, Direction, Shape, Sky

VERSION = 2

_MAGIC = b"stochcal-sky"
_PREFIX = struct.Struct(f"<{len(_MAGIC)}sIQ")
# Each array's stored type, and its values for one component: 0 is a scalar, None the terms.
_ARRAYS: dict[str, tuple[str, int | None]] = {
    "membership": ("<i4", 0),
    "shape": ("<i4", 0),
    "radec": ("<f8", 2),
    "stokes": ("<f8", 4),
    "reference_hz": ("<f8", 0),
    "spectrum": ("<f8", None),
    "logarithmic": ("u1", 0),
    "flat_polarisation": ("u1", 0),
    "rotated": ("u1", 0),
    "rotation_measure": ("<f8", 0),
    "polarised_fraction": ("<f8", 0),
    "polarisation_angle": ("<f8", 0),
    "extent": ("<f8", 2),
    "orientation": ("<f8", 0),
    "absolute": ("u1", 0),
}
_LIST_ARRAYS = {"interpolation": "<i4", "lengths": "<i4", "freq_hz": "<f8", "stokes": "<f8"}
_IN_MEMORY = {"<i4": np.int64, "<f8": np.float64, "u1": np.bool_}


def to_bytes(sky: Sky, *, with_facets: bool = False) -> bytes:
    """Serialise a sky. Its facets change no result, so they are no part of a job's identity."""
    header = {
        "names": sky.components.names,
        "terms": sky.components.spectrum.shape[1],
        "directions": [_entry(direction) for direction in sky.directions],
        **facet_record.facet_record(sky.facets if with_facets else ()),
    }
    text = json.dumps(header, separators=(",", ":")).encode("ascii")
    lists = sky.components.lists
    parts = [_PREFIX.pack(_MAGIC, VERSION if lists else 1, len(text)), text]
    for name, (stored, _) in _ARRAYS.items():
        array = sky.membership if name == "membership" else getattr(sky.components, name)
        parts.append(_stored(array, stored))
    if lists:
        parts += (_stored(getattr(lists, name), stored) for name, stored in _LIST_ARRAYS.items())
    return b"".join(parts)


def from_bytes(data: bytes) -> Sky:
    """Restore a sky, checking everything that other code relies on."""
    if len(data) < _PREFIX.size or not data.startswith(_MAGIC):
        raise SkyModelError("These bytes are not a packed sky model. Send the model again.")
    _, version, length = _PREFIX.unpack_from(data)
    if not 1 <= version <= VERSION:
        raise SkyModelError(
            f"The packed sky model has format version {version}, and this stochcal reads versions "
            f"up to {VERSION}. Upgrade stochcal here."
        )
    start = _PREFIX.size + length
    try:
        return _unpack(json.loads(data[_PREFIX.size : start]), memoryview(data)[start:], version)
    except (ValueError, TypeError, KeyError, OverflowError, RecursionError) as cause:
        raise SkyModelError(
            f"The packed sky model is damaged ({cause}). Send the model again."
        ) from cause


def _stored(array: Any, kind: str) -> bytes:
    return (np.asarray(array, kind) + 0).tobytes()  # adding 0 turns −0.0 into 0.0


def _entry(direction: Direction) -> list[object]:
    ra, dec = float(direction.ra) + 0, float(direction.dec) + 0
    rho = None if direction.rho is None else float(direction.rho) + 0
    return [direction.name, ra, dec, bool(direction.subtract), int(direction.chunks), rho]


def _require(condition: object, what: str) -> None:
    if not condition:
        raise ValueError(f"bad {what}")


def _unpack(header: Any, body: memoryview, version: int) -> Sky:
    names, terms = header["names"], header["terms"]
    _require(type(names) is list and all(type(name) is str for name in names), "source names")
    _require(type(terms) is int and 0 <= terms < 2**16, "number of spectral terms")
    directions = tuple(_direction(*entry) for entry in header["directions"])
    _require(len({d.name for d in directions}) == len(directions), "direction names")
    arrays: dict[str, Any] = {}
    for name, (stored, width) in _ARRAYS.items():
        shape = (len(names),) if width == 0 else (len(names), terms if width is None else width)
        arrays[name], body = _take(body, name, stored, *shape)
    if version > 1:
        arrays["lists"], body = _take_lists(body, len(names))
    _require(len(body) == 0, "length")
    membership = arrays.pop("membership")
    _require(np.array_equal(np.unique(membership), np.arange(len(directions))), "membership")
    _require(np.isin(arrays["shape"], list(Shape)).all(), "shape")
    _require((np.abs(arrays["radec"][:, 1]) <= math.pi / 2).all(), "declination")
    _require((arrays["reference_hz"] > 0).all(), "reference frequency")
    _require((arrays["extent"] >= 0).all(), "extent")
    record = header.get(facet_record.KEY)
    facets = facet_record.recorded_facets(record, "the packed sky model") if record else ()
    return Sky(Components(names=tuple(names), **arrays), directions, membership, facets)


def _take(body: memoryview, name: str, stored: str, *shape: int) -> tuple[Any, memoryview]:
    """The array at the start of `body`, and what follows it."""
    size = math.prod(shape) * np.dtype(stored).itemsize
    _require(size <= len(body), "length")
    array = np.frombuffer(body[:size], stored).reshape(shape)
    _require((array <= 1 if stored == "u1" else np.isfinite(array)).all(), name)
    return array.astype(_IN_MEMORY[stored]), body[size:]


def _take_lists(body: memoryview, count: int) -> tuple[FluxLists, memoryview]:
    rules, body = _take(body, "interpolation", "<i4", count)
    lengths, body = _take(body, "lengths", "<i4", count)
    _require(np.isin(rules, list(Interpolation)).all(), "interpolation")
    _require(np.where(rules == Interpolation.NONE, lengths == 0, lengths > 1).all(), "flux list")
    freq_hz, body = _take(body, "listed frequency", "<f8", int(lengths.sum()))
    stokes, body = _take(body, "listed flux", "<f8", len(freq_hz), 4)
    lists = FluxLists(rules, lengths, freq_hz, stokes)
    rising = (np.diff(freq_hz) > 0) | (np.diff(lists.owners()) > 0)
    _require(rising.all() and (freq_hz > 0).all(), "listed frequency")
    return lists, body


def _direction(name: Any, ra: Any, dec: Any, subtract: Any, chunks: Any, rho: Any) -> Direction:
    _require(type(name) is str and name, "direction name")
    _require(type(ra) is type(dec) is float, "direction position")
    _require(math.isfinite(ra) and abs(dec) <= math.pi / 2, "direction position")
    _require(type(subtract) is bool, "subtract flag")
    _require(type(chunks) is int and 1 <= chunks < 2**31, "chunks")
    _require(rho is None or (type(rho) is float and 0 <= rho < math.inf), "ρ")
    return Direction(name, ra, dec, subtract, chunks, rho)
