"""One table of an H5parm, read by the names of its axes, and the choice of tables."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from stochcal.arrays import F64, Int
from stochcal.errors import SolutionsError
from stochcal.solutions.grid import edges_around

_ORDER = ("time", "freq", "ant", "dir", "pol")
_KINDS = {
    "amplitude": "amplitude",
    "scalaramplitude": "amplitude",
    "phase": "phase",
    "scalarphase": "phase",
}
_POLS = (("XX", "YY"), ("RR", "LL"), ("XX", "XY", "YX", "YY"), ("RR", "RL", "LR", "LL"))


def text(value: Any) -> str:
    """An HDF5 string of any flavour."""
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.item()
    if isinstance(value, bytes):
        value = value.decode(errors="replace")
    return value.partition("\0")[0] if isinstance(value, str) else ""


def bare(direction: str) -> str:
    """A direction's name without its brackets."""
    return direction[1:-1] if direction[:1] + direction[-1:] == "[]" else direction


def soltab_types(solset: Any) -> dict[str, str]:
    """The type of each soltab of a solset, by name."""
    return {
        name: text(node.attrs.get("TITLE")) or name.rstrip("0123456789")
        for name, node in solset.items()
        if hasattr(node, "keys") and "val" in node
    }


def solset_names(file: Any) -> list[str]:
    """The groups of a file that hold soltabs."""
    return [name for name, node in file.items() if hasattr(node, "keys") and soltab_types(node)]


def choose_solset(file: Any, wanted: str | None) -> Any:
    """The solset named, or the only one."""
    names = solset_names(file)
    if not names:
        raise SolutionsError("it holds no solution tables. Is it an H5parm?")
    if wanted is None and len(names) == 1:
        return file[names[0]]
    if wanted not in names:
        problem = "it has several solsets" if wanted is None else f"it has no solset {wanted!r}"
        raise SolutionsError(
            f"{problem}. Choose one of {', '.join(names)}; `stochcal convert --solset` copies "
            "it to a file of its own."
        )
    return file[wanted]


def choose_soltabs(solset: Any, wanted: Sequence[str] | None) -> list["Soltab"]:
    """The soltabs named, or all of them if it is clear that they belong together."""
    types = soltab_types(solset)
    offer = ", ".join(f"{name} ({kind})" for name, kind in types.items())
    remedy = f"Choose among {offer}; `stochcal convert --soltab` copies those to a new file."
    names = list(types if wanted is None else [wanted] if isinstance(wanted, str) else wanted)
    if not names or len(set(names)) < len(names):
        raise SolutionsError(f"name at least one soltab, and each only once. {remedy}")
    for name in names:
        if name not in types:
            raise SolutionsError(f"it has no soltab {name!r}. {remedy}")
        if types[name] not in _KINDS:
            raise SolutionsError(
                f"soltab {name} is of type {types[name]!r}, and only amplitude and phase can be "
                f"applied. Apply it with DP3, or leave it out. {remedy}"
            )
    kinds = [_KINDS[types[name]] for name in names]
    if wanted is None and len(set(kinds)) < len(kinds):
        raise SolutionsError(f"it has several soltabs of one type. {remedy}")
    tables = [Soltab(solset, name, kind) for name, kind in zip(names, kinds, strict=True)]
    full = [table.kind for table in tables if len(table.pols) == 4]
    if full and (len(tables) != 2 or sorted(full) != ["amplitude", "phase"]):
        raise SolutionsError(
            "full Jones matrices need one amplitude and one phase soltab, each with four "
            f"polarisations, and no other. {remedy}"
        )
    return tables


class Soltab:
    """Amplitudes or phases. An axis that the table lacks has length 1."""

    def __init__(self, solset: Any, name: str, kind: str) -> None:
        self.name, self.kind = name, kind
        self._group = solset[name]
        self._values = self._stored("val")
        self._weights = self._stored("weight") if "weight" in self._group else None
        self.time_edges, _, self.time_rows = self._cells(solset, "time")
        self.freq_edges, self.freq_hz, self.freq_rows = self._cells(solset, "freq")
        self.stations = self._labels("ant")
        self.directions = [bare(label) for label in self._labels("dir")]
        self.pols = self._labels("pol")
        self._pol_rows = [0]
        if len(self.pols) > 1:
            order = next((pols for pols in _POLS if set(pols) == set(self.pols)), None)
            if order is None:
                raise SolutionsError(
                    f"soltab {name} has polarisations {', '.join(self.pols)}. Expected XX and YY "
                    "or RR and LL, with or without both cross terms."
                )
            self._pol_rows = [self.pols.index(pol) for pol in order]

    def read(self, time_row: int) -> F64:
        """(freq, ant, dir, pol) values at one time; NaN where the weight is not positive."""
        values = _slice(*self._values, time_row)
        good = np.isfinite(values)
        if self._weights is not None:
            good &= _slice(*self._weights, time_row) > 0
        return np.where(good, values, np.nan)[..., self._pol_rows]

    def _stored(self, name: str) -> tuple[Any, list[str]]:
        data = self._group[name]
        listed = text(data.attrs.get("AXES", self._group["val"].attrs.get("AXES")))
        axes = [axis.strip() for axis in listed.split(",") if axis.strip()]
        where = f"{self.name}/{name}"
        if not len(set(axes)) == len(axes) == data.ndim or data.dtype.kind not in "biuf":
            raise SolutionsError(
                f"{where} is {data.dtype} of shape {data.shape}, with AXES {listed!r}. "
                "Expected real numbers and one name for each axis."
            )
        for axis, size in zip(axes, data.shape, strict=True):
            if axis not in _ORDER and size != 1:
                raise SolutionsError(f"{where} has an axis {axis!r}, not one of {_ORDER}.")
            labels = self._group[axis].shape if axis in self._group else None
            if size == 0 or (axis in _ORDER and labels != (size,)):
                raise SolutionsError(
                    f"{where} has {size} entries along {axis}, whose own shape is {labels}."
                )
        return data, axes

    def _labels(self, axis: str) -> list[str]:
        if axis not in self._values[1]:
            return []
        stored = self._group[axis][:]
        labels = [str(label) if stored.dtype.kind in "iu" else text(label) for label in stored]
        if len(set(labels)) < len(labels):
            raise SolutionsError(f"soltab {self.name} repeats a name along its {axis} axis.")
        return labels

    def _cells(self, solset: Any, axis: str) -> tuple[F64, F64, Int]:
        """The ascending cells' edges and centres, and the table's row for each."""
        present = axis in self._values[1]
        values = np.asarray(self._group[axis][:] if present else [0], dtype=np.float64)
        if not np.isfinite(values).all():
            raise SolutionsError(f"soltab {self.name} has a {axis} that is not finite.")
        ours = solset[f"stochcal_{axis}"][:] if f"stochcal_{axis}" in solset else None
        # Our edges no longer hold once another tool has regridded the table.
        if ours is not None and np.array_equal(ours["value"], values):
            keys = np.column_stack([ours["centre"], ours["low"], ours["high"]])
            cells, rows = np.unique(keys, axis=0, return_index=True)
            return cells[:, 1:], cells[:, 0], rows
        centres, rows = np.unique(values, return_index=True)
        if len(centres) < len(values):
            raise SolutionsError(f"soltab {self.name} repeats a value along its {axis} axis.")
        return edges_around(centres), centres, rows


def _slice(data: Any, axes: list[str], time_row: int) -> F64:
    index = tuple(
        time_row if axis == "time" else slice(None) if axis in _ORDER else 0 for axis in axes
    )
    kept = [axis for axis in axes if axis in _ORDER[1:]]
    values = np.asarray(data[index], dtype=np.float64)
    values = values.transpose([kept.index(axis) for axis in _ORDER if axis in kept])
    return np.expand_dims(values, [i for i, axis in enumerate(_ORDER[1:]) if axis not in kept])
