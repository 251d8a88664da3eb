"""Checks on the columns that are read."""

from math import prod

from stochcal.errors import MeasurementSetError
from stochcal.ms.metadata.selection import Selection
from stochcal.ms.tables.cells import cell_shape
from stochcal.ms.tables.opening import reading

VISIBILITY_TYPES = ("complex", "dcomplex")
WEIGHT_TYPES = ("float", "double")


def array_columns(selection: Selection, types: tuple[str, ...]) -> list[str]:
    """The array columns with one of these value types."""
    table = selection.scan.table
    with reading(selection.scan.path, "the list of columns"):
        names = table.colnames()
        return [n for n in names if not table.isscalarcol(n) and table.coldatatype(n) in types]


def flaw(selection: Selection, column: str, *, per_row: bool = False) -> str | None:
    """What is wrong with a sample of a column's cells, if anything."""
    with reading(selection.scan.path, f"column {column}"):
        for key, description in selection.descriptions.items():
            expected = description.shape[1:] if per_row else description.shape
            for row in selection.index.samples(key):
                shape = cell_shape(selection.scan.table, column, row)
                if shape is None or not prod(shape):
                    return f"has undefined cells, as in row {row}"
                if shape != expected:
                    return (
                        f"has shape {shape} in row {row}, where the SPECTRAL_WINDOW and "
                        f"POLARIZATION tables call for {expected}"
                    )
    return None


def require_visibilities(selection: Selection, column: str) -> None:
    """Refuse anything but a filled column of visibilities."""
    candidates = array_columns(selection, VISIBILITY_TYPES)
    if column in candidates:
        problem = flaw(selection, column)
        if problem is None:
            return
    else:
        problem = absence(selection, column, "complex visibilities")
    usable = [name for name in candidates if flaw(selection, name) is None]
    if usable:
        remedy = f"Columns with visibilities: {', '.join(usable)}."
    elif "FLOAT_DATA" in array_columns(selection, WEIGHT_TYPES):
        remedy = "The set has only FLOAT_DATA, as single-dish data do, which cannot be calibrated."
    else:
        remedy = "The set has no usable column of visibilities."
    raise MeasurementSetError(f"{selection.scan.path}: column {column!r} {problem}. {remedy}")


def require_flags(selection: Selection) -> None:
    """Refuse a set whose flags are unknown."""
    present = "FLAG" in array_columns(selection, ("boolean",))
    if problem := flaw(selection, "FLAG") if present else "does not exist":
        raise MeasurementSetError(
            f"{selection.scan.path}: column FLAG {problem}. Fill it, with False for good data."
        )


def absence(selection: Selection, column: str, content: str) -> str:
    """Why a column is not one that holds `content`."""
    with reading(selection.scan.path, "the list of columns"):
        exists = column in selection.scan.table.colnames()
    return f"does not hold {content}" if exists else "does not exist"
