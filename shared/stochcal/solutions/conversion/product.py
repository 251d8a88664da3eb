"""Gains of one term that are about to be written as an H5parm."""

import logging
import os
import shutil
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from stochcal.arrays import C64, Int
from stochcal.config.quantities import format_bytes
from stochcal.errors import SolutionsError
from stochcal.solutions.grid import axis_values
from stochcal.solutions.h5parm.bands import StoredBands, misread_warnings
from stochcal.solutions.h5parm.reader import SolutionFile
from stochcal.solutions.h5parm.writer import ONE_TERM, write_chain
from stochcal.solutions.inputs import Header, SolvedWindow
from stochcal.solutions.model import Axes
from stochcal.terms.term import Term, natural_values
from stochcal.terms.types import TYPES

_VALUE_BYTES, _WEIGHT_BYTES = 8, 4

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Product:
    """The product of a file's terms. See `Term` for the cells."""

    axes: Axes
    blocks: Iterable[C64]  # (freq, station, direction, 2, 2) for each interval
    direction_independent: bool = False  # the one direction gets no axis, so that it serves all
    windows: Sequence[SolvedWindow] = ()
    channel_cells: Int = field(default_factory=lambda: np.zeros(0, int))

    @property
    def term(self) -> Term:
        """Its type and its cells."""
        axes = self.axes
        cells = axes.time_edges, axes.freq_edges
        return Term(
            axes.gains, *cells, self.direction_independent, self.channel_cells, axes.freq_hz
        )

    def misread_warnings(self) -> list[str]:
        """Say where other tools would take other solutions from it than we do."""
        return misread_warnings(Header.of(self.axes, self.windows), [self.term])

    def stored_bytes(self) -> int:
        """The size of its soltabs."""
        axes, bands = self.axes, StoredBands.of(self.term, self.windows)
        times = len(axis_values(axes.time_edges, axes.times)[0])
        freqs = len(axis_values(bands.edges, bands.freq_hz)[0])
        cells = times * freqs * (_VALUE_BYTES + _WEIGHT_BYTES)
        cells += len(axes.times) * len(bands.repeats) * _VALUE_BYTES
        kind = TYPES[axes.gains]
        return cells * int(np.prod(axes.shape[2:4])) * kind.elements * len(kind.soltabs)

    def write(
        self, target: Path, file: SolutionFile, notes: Mapping[str, str], *, overwrite: bool
    ) -> None:
        """Tell its size, and write it with the records of the `file` and further `notes`."""
        self.axes.check()
        size = self.stored_bytes()
        outline = "{} interval(s) × {} band(s) × {} stations × {} direction(s)".format(
            *self.axes.shape
        )
        if size > (free := shutil.disk_usage(Path(os.path.realpath(target)).parent).free):
            raise SolutionsError(
                f"{target} would take {format_bytes(size)} for {outline}, but its disk has "
                f"{format_bytes(free)} free. Use another disk, or a larger --grid-tolerance, "
                "--time-step or --freq-step."
            )
        log.info("%s will take %s for %s.", target, format_bytes(size), outline)
        provenance = {key: text for key, text in file.provenance.items() if key != "warning"}
        write_chain(
            target,
            Header.of(self.axes, self.windows),
            [(self.term, (natural_values(self.axes.gains, block) for block in self.blocks))],
            provenance={**provenance, "converted_from": str(file.path), **notes},
            trace=file.trace,
            overwrite=overwrite,
            version=ONE_TERM,
        )
