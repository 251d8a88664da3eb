"""Write an H5parm one interval at a time.

What an H5parm has no place for goes into datasets named stochcal_* inside the solset. Other
tools take every group there for a soltab, and everything at the root for a solset, but they
pass over datasets.
"""

import io
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stochcal._version import __version__
from stochcal.errors import SolutionsError
from stochcal.solutions.h5parm.bands import misread_warnings
from stochcal.solutions.h5parm.soltab_write import TermWriter, direction_labels, labels
from stochcal.solutions.inputs import Header, write_json, write_windows
from stochcal.solutions.model import Axes
from stochcal.solutions.target import check_target
from stochcal.terms.term import Term
from stochcal.terms.types import Values
from stochcal.util.atomic import atomic_file

ONE_TERM, CHAIN = 1, 2
FORMAT_VERSION = CHAIN
"""The latest format. A file of one term keeps the first, which every release reads."""


def check_terms(header: Header, terms: Iterable[Term]) -> None:
    """Raise `SolutionsError` unless terms on these cells can be stored."""
    where = header.stations, header.positions, header.directions, header.radec
    for term in terms:
        Axes(term.time_edges, term.freq_edges, term.centres_hz, *where, "full", "linear").check()


def write_chain(
    path: str | Path,
    header: Header,
    terms: Sequence[tuple[Term, Iterable[Values]]],
    *,
    provenance: Mapping[str, str],
    trace: Mapping[str, NDArray[Any]],
    overwrite: bool,
    version: int = CHAIN,
) -> None:
    """Write terms, the one nearest the receiver first, as native soltabs. Atomic.

    Each comes with its blocks in order of time: (freq, station, direction, element) for one time
    cell, or with a leading axis for several. One term's blocks are drawn after another's.
    `provenance` and `trace` are read last, so they may be filled meanwhile.
    """
    import h5py

    described = [term for term, _ in terms]
    check_target(path := Path(path), overwrite=overwrite)
    check_terms(header, described)
    names = _soltab_names(described)
    with atomic_file(path, overwrite=overwrite) as draft:
        sink = _Sink(draft.fileno(), "r+", closefd=False)
        with h5py.File(sink, "w") as file:
            solset = _create_solset(file, header, version)
            for (term, blocks), soltabs in zip(terms, names, strict=True):
                writer = TermWriter(solset, header, term, soltabs, own_cells=version == CHAIN)
                for time, block in enumerate(_checked(path, blocks, writer.shape)):
                    writer.write(time, block)
                    sink.check()
                writer.finish()
            if version == CHAIN:
                order = [
                    {
                        "type": term.kind,
                        "name": term.name,
                        "soltabs": soltabs,
                        "by_window": term.by_window,
                    }
                    for term, soltabs in zip(described, names, strict=True)
                ]
                write_json(solset, "stochcal_chain", order)
            record = {"version": __version__, **provenance}
            if warnings := misread_warnings(header, described):
                record["warning"] = "\n".join(warnings)
            write_json(solset, "stochcal_provenance", record)
            if trace:
                solset["stochcal_trace"] = _records(trace)
        sink.check()


def _soltab_names(terms: Sequence[Term]) -> list[list[str]]:
    """Each term's soltabs. An amplitude and a phase share a number only if they are one term."""
    taken, names = Counter[bool | str](), []
    for term in terms:
        kinds = term.type.soltabs
        family = kinds[0] in ("amplitude", "phase") or kinds[0]
        names.append([f"{kind}{taken[family]:03}" for kind in kinds])
        taken[family] += 1
    return names


def _checked(path: Path, blocks: Iterable[Values], shape: tuple[int, ...]) -> Iterator[Values]:
    """The values of each time cell, which must add up to `shape`."""
    count = 0
    for block in blocks:
        for values in block if block.ndim == len(shape) else [block]:
            if (count := count + 1) > shape[0] or values.shape != shape[1:]:
                raise SolutionsError(
                    f"Cannot write {path}: block {count} has shape {values.shape}, but the axes "
                    f"need {shape[0]} blocks of shape {shape[1:]}."
                )
            yield values
    if count != shape[0]:
        raise SolutionsError(f"Cannot write {path}: got {count} of {shape[0]} intervals.")


class _Sink(io.FileIO):
    """Holds back write errors, since HDF5 cannot close a file cleanly once it has seen one."""

    error: OSError | None = None

    def write(self, data: Any, /) -> int:
        rest = memoryview(data).cast("B")
        size = len(rest)
        try:
            while rest and self.error is None:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.error = error.with_traceback(None)
        return size

    def truncate(self, size: int | None = None, /) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.error = self.error or error
            return 0

    def check(self) -> None:
        if self.error is not None:
            raise self.error


def _create_solset(file: Any, header: Header, version: int) -> Any:
    solset = file.create_group("sol000")
    solset.attrs["h5parm_version"] = np.bytes_("1.0")
    solset.attrs["stochcal_format"] = version
    solset.attrs["stochcal_feeds"] = np.bytes_(header.feeds)
    for table, names, column, values in (
        ("antenna", labels(header.stations, 16), ("position", "<f4", (3,)), header.positions),
        ("source", direction_labels(header), ("dir", "<f8", (2,)), header.radec),
    ):
        rows = np.zeros(len(names), dtype=[("name", names.dtype), column])
        rows["name"], rows[column[0]] = names, values
        solset[table] = rows
    solset["stochcal_positions"] = np.asarray(header.positions, dtype=np.float64)
    if header.windows:
        write_windows(solset, header.windows)
    return solset


def _records(trace: Mapping[str, NDArray[Any]]) -> NDArray[Any]:
    columns = {name: np.asarray(column) for name, column in trace.items()}
    first = next(iter(columns.values()))
    for name, column in columns.items():
        if column.shape != (first.size,) or column.dtype.kind not in "biuf":
            raise SolutionsError(
                f"The trace's column {name!r} is {column.dtype} of shape {column.shape}. "
                "Columns must be real numbers, one-dimensional and of equal length."
            )
    dtype = [(name, column.dtype) for name, column in columns.items()]
    return np.asarray(np.rec.fromarrays(list(columns.values()), dtype=dtype))
