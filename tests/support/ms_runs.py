"""A run without a solver, through `Output`, and the kinds of set that it is tried on."""

import os
import shutil
import subprocess
import sys

import numpy as np
from casacore import tables

from stochcal.config import ApplySettings
from stochcal.ms.dataset import MeasurementSet
from stochcal.visibilities.output import Output
from support.ms_builder import (
    Band,
    add_column,
    all_sheets,
    build,
    cells,
    edit,
    grid,
    look,
    same_cells,
    take,
)

DYSCO = {
    "dataBitCount": 10,
    "weightBitCount": 12,
    "distribution": "TruncatedGaussian",
    "normalization": "AF",
    "distributionTruncation": 2.5,
    "studentTNu": 0.0,
}
LAYOUTS = (
    *("tiled", "standard", "mixed", "shuffled", "dysco", "no spectrum", "empty spectrum"),
    *("incremental", "multi", "part", "reference", "one file"),
)


def run(path, *, bad=0, factor=4, stop=False, **options):
    """Write −DATA with `factor` times the weights, flag antenna `bad`, and give a fingerprint."""
    asked = {"flag_unsolved": True, "update_weights": True, "output_column": "OUT"}
    settings = ApplySettings(output="corrected-data", **asked | options)
    output = Output.of(settings)
    with MeasurementSet(path, settings, writable=True) as ms:
        fingerprint = ms.fingerprint()
        output.create(ms, "run", True)
        for block in all_sheets(ms):
            values = ms.read(block, settings.data_column)
            weights = np.broadcast_to(ms.read_weights(block), values.shape)
            lost = ((block.antenna1 == bad) | (block.antenna2 == bad))[:, None, None]
            ms.write(block, output.column, -values)
            ms.write(block, output.weight_column, factor * weights)
            if settings.flag_unsolved:
                ms.write(block, output.flag_column, lost & ~ms.read_flags(block))
        ms.flush()
        if not stop:
            output.finish(ms, ["run"])
    return fingerprint


def state(path):
    """What an imager reads, in every row."""
    with look(path) as table:
        names = [name for name in table.colnames() if table.iscelldefined(name, 0)]
    wanted = ("DATA", "FLAG", "WEIGHT", "WEIGHT_SPECTRUM", "OUT")
    return {name: cells(path, name) for name in wanted if name in names}


def same(first, other):
    """Whether two results of `state` are equal."""
    return first.keys() == other.keys() and all(
        same_cells(first[name], other[name]) for name in first
    )


def make(folder, layout):
    """Build a set of four slots. Gives the path to run on, and the one that must stay usable."""
    folder.mkdir(exist_ok=True)
    path, rows, bands = folder / "set.ms", grid(4, 4), None
    if layout in ("multi", "part"):
        parts = [build(folder / f"{k}.ms", take(rows, slice(12 * k, 12 * k + 12))) for k in (0, 1)]
        with tables.table([str(part) for part in parts], ack=False) as joined:
            joined.rename(str(path))
        return parts[1] if layout == "part" else path, path
    if layout == "mixed":
        rows, bands = grid(2, 4, bands=(0, 1)), [Band(), Band(1e8 + 1e5 * np.arange(5))]
    if layout == "shuffled":
        rows = take(rows, np.random.default_rng(0).permutation(24))
    build(path, rows, bands, tiled=layout != "standard")
    with edit(path) as table:
        _store_as(table, layout)
    if layout == "reference":
        with look(path) as table, table.selectrows(list(range(23, 5, -1))) as some:
            some.rename(str(folder / "some.ms"))
        return folder / "some.ms", path
    if layout == "one file":
        (folder / "rc").write_text(
            "table.storage.option: multifile\ntable.storage.blocksize: 32768\n"
        )
        code = (
            "import sys; from casacore.tables import table\n"
            "table(sys.argv[1], ack=False).copy(sys.argv[2], deep=True, valuecopy=True).close()"
        )
        source, settings = path.rename(folder / "source.ms"), {"CASARCFILES": str(folder / "rc")}
        words = [sys.executable, "-c", code, source, path]
        subprocess.run(words, env=os.environ | settings, check=True)
        shutil.rmtree(source)
    return path, path


def _store_as(table, layout):
    """Give some columns the storage that the layout is named after."""
    found = {
        name: table.getcol(name)
        for name in ("FLAG", "WEIGHT", "WEIGHT_SPECTRUM")
        if layout != "mixed"
    }
    if layout in ("dysco", "no spectrum", "empty spectrum"):
        table.removecols("WEIGHT_SPECTRUM")
    if layout == "empty spectrum":
        add_column(table, "WEIGHT_SPECTRUM", "float", None)
    if layout == "dysco":
        name = "WEIGHT_SPECTRUM"
        column = tables.makearrcoldesc(name, 0.0, shape=[8, 4], options=5, valuetype="float")
        table.addcols(column, {"TYPE": "DyscoStMan", "NAME": "dysco", "SPEC": DYSCO})
        table.putcol(name, found[name])
    if layout == "tiled":
        table.removecols("FLAG")
        add_column(table, "FLAG", "boolean")
        table.putcol("FLAG", found["FLAG"])
    if layout == "incremental":
        table.removecols(["WEIGHT", "SIGMA"])
        both = [
            tables.makearrcoldesc(n, 0.0, ndim=1, valuetype="float") for n in ("WEIGHT", "SIGMA")
        ]
        table.addcols(tables.maketabdesc(both), {"TYPE": "IncrementalStMan", "NAME": "slow"})
        table.putcol("WEIGHT", found["WEIGHT"])
