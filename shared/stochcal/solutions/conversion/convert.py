"""Convert between H5parm and SAGECal's solution text."""

import logging
from collections.abc import Sequence
from pathlib import Path
from typing import Literal

from stochcal.arrays import F64, Feeds
from stochcal.errors import SolutionsError
from stochcal.solutions.conversion.multiply import Grid, multiply_out
from stochcal.solutions.conversion.product import Product
from stochcal.solutions.conversion.wsclean import FacetDirections, for_facets, watched
from stochcal.solutions.h5parm import SolutionFile, check_target, write_solutions
from stochcal.solutions.sagecal.reader import parse_sagecal, read_sagecal
from stochcal.solutions.sagecal.writer import write_sagecal

Format = Literal["h5parm", "sagecal"]

_H5PARM_SUFFIXES = (".h5", ".h5parm", ".hdf5")
_TEXT_SUFFIXES = (".txt", ".solutions", ".sol")
_OTHER_FORMATS = {
    "a region file": ".reg .ds9 .crtf",
    "a FITS file": ".fits .fit .fts .uvfits .calfits",
    "a table of CASA or LOFAR": ".ms .tab .table .cal .gcal .bcal .caltable .parmdb",
    "a sky model": ".skymodel .lsm .sourcedb",
    "a picture or a page": ".png .jpg .jpeg .svg .pdf .html",
    "another format": ".hdf .he5 .h4 .nc .npy .npz .mat .pkl .zarr .bin .csv .json .toml .yaml "
    ".yml .xml .parset .gz .bz2 .xz .zip .tar",
}

log = logging.getLogger(__name__)


def detect_format(path: str | Path) -> Format:
    """Which reader a solution file needs, judged by its content."""
    import h5py

    try:
        Path(path).open("rb").close()
        return "h5parm" if h5py.is_hdf5(path) else "sagecal"
    except OSError as error:
        raise SolutionsError(
            f"Cannot read {path}: {error.strerror}. Give an H5parm or a SAGECal solution file."
        ) from None


def writes_text(target: Path, to: Format | None) -> bool:
    """Whether an H5parm is converted to SAGECal's text, and not to another H5parm."""
    return to == "sagecal" or (to is None and target.suffix.lower() not in _H5PARM_SUFFIXES)


def _check_ending(target: Path, found: Format, to: Format | None) -> None:
    """Refuse a name that promises another format than the one that would be written unasked."""
    ending = target.suffix.lower()
    promised = [name for name, endings in _OTHER_FORMATS.items() if ending in endings.split()]
    promised += ["text"] * (found == "sagecal" and ending in _TEXT_SUFFIXES)
    if not promised or to is not None:
        return
    held, endings = "an H5parm", ".h5"
    if found == "h5parm":
        held, endings = "SAGECal's text", ".solutions for that, or in .h5 for an H5parm"
    regions = " For facets, use `stochcal convert IN.h5 OUT.h5 --regions OUT.reg`."
    raise SolutionsError(
        f"{target} is named like {promised[0]}, but would hold {held}. End the name in {endings}, "
        f"or give --to.{regions * (promised[0] == 'a region file')}"
    )


def convert(
    source: str | Path,
    target: str | Path,
    *,
    to: Format | None = None,
    stations: Sequence[str] | None = None,
    positions: F64 | None = None,
    start_time: float | None = None,
    slot_seconds: float | None = None,
    descending: bool = False,
    feeds: Feeds = "linear",
    directions: Sequence[str] | None = None,
    radec: F64 | None = None,
    chunks: Sequence[int] | None = None,
    solset: str | None = None,
    soltabs: Sequence[str] | None = None,
    overwrite: bool = False,
    grid: Grid | None = None,
    facets: FacetDirections | None = None,
) -> list[Path]:
    """Convert a solution file, and return the paths written.

    Text becomes an H5parm, and needs at least `stations`, `start_time` and `directions`; see
    `read_sagecal`. An H5parm becomes text, ordered by `stations` and `directions` if they are
    given; or, if `target` ends as an H5parm does, a new one with the product of `soltabs` on a
    `grid`. `to` overrides the choice. With `facets` that file is for WSClean, and has all the
    `stations`.
    """
    source, target = Path(source), Path(target)
    found, grid = detect_format(source), grid or Grid()
    check_target(target, overwrite=overwrite)
    if target.exists() and target.samefile(source):
        raise SolutionsError(f"{target} is the file being converted. Give another name.")
    _check_ending(target, found, to)
    as_text = writes_text(target, to)
    if grid.chosen and (as_text or found == "sagecal"):
        raise SolutionsError(
            "A grid can be chosen only from one H5parm to another. Convert in two steps."
        )
    if found == "h5parm":
        with SolutionFile(source, solset=solset, soltabs=soltabs) as file:
            if as_text:
                file.warn_of_repeats()
                return write_sagecal(
                    target,
                    file,
                    stations=stations,
                    directions=directions,
                    chunks=chunks,
                    descending=descending,
                    overwrite=overwrite,
                )
            product, notes, problems = _product(file, grid), dict[str, str](), list[str]()
            if facets is None:
                product = watched(product, stations or (), problems)
            else:
                product, notes = for_facets(product, facets, stations or (), positions)
            product.write(target, file, notes, overwrite=overwrite)
        for warning in product.misread_warnings():
            log.warning("%s", warning)
        if problems:
            log.warning(
                "WSClean would misread %s: %s. Add --regions to write a file that suits it.",
                *(target, ", and ".join(problems)),
            )
        return [target]
    if to == "sagecal" or stations is None or start_time is None or directions is None:
        parse_sagecal(source)  # A file that is neither format is better told so.
        raise SolutionsError(
            f"{source} is SAGECal's text already."
            if to == "sagecal"
            else f"{source} is SAGECal's text, which has no station names, times or direction "
            "names. Give the Measurement Set, sky model and cluster file that SAGECal used."
        )
    solutions = read_sagecal(
        source,
        stations=stations,
        start_time=start_time,
        directions=directions,
        chunks=chunks,
        positions=positions,
        radec=radec,
        slot_seconds=slot_seconds,
        descending=descending,
        feeds=feeds,
    )
    write_solutions(target, solutions, overwrite=overwrite)
    return [target]


def _product(file: SolutionFile, grid: Grid) -> Product:
    if not (file.is_chain or file.dispersive or file.has_overlap or grid.chosen):
        grid = Grid()  # Such a file serves any data as it is.
    if file.windows or file.dispersive or grid.data or grid.chosen:
        return multiply_out(file, grid)
    file.check_blocks()
    blocks = map(file.block, range(len(file.axes.time_edges)))
    return Product(file.axes, blocks, file.direction_independent)
