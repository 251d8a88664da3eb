"""CASA's virtual model, which its tasks use in place of MODEL_DATA. The caller holds `CASACORE`."""

from contextlib import suppress
from pathlib import Path

from stochcal.errors import MeasurementSetError
from stochcal.ms.tables.opening import Table, subtable


def has_virtual_model(path: Path, main: Table, field_id: int) -> bool:
    """CASA keeps the keyword in SOURCE, or in the main table if SOURCE has no rows."""
    keyword = f"definedmodel_field_{field_id}"
    with suppress(MeasurementSetError), subtable(path, main, "SOURCE") as source:
        if keyword in source.keywordnames():
            return True
    return keyword in main.keywordnames()
