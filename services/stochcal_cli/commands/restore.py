"""`stochcal restore`."""

from pathlib import Path
from typing import Annotated

import typer

from stochcal.config import DataSettings
from stochcal_cli.console import printable
from stochcal_cli.options import with_settings

app = typer.Typer()

_FOR_READING = [name for name in DataSettings.model_fields if not name.startswith("lock")]


@app.command()
@with_settings(DataSettings, exclude=_FOR_READING)
def restore(
    ms: Annotated[list[Path], typer.Argument(metavar="MS...", help="The Measurement Sets.")],
    settings: DataSettings,
) -> None:
    """Undo --flag-unsolved and --update-weights, for every run and field.

    Flags and weights that other programs have changed since are kept, with a warning.
    """
    from stochcal.ms.restore import restore

    for path in ms:
        restored = restore(path, settings)
        said = f"restored {', '.join(restored)}" if restored else "there is nothing to undo"
        print(printable(f"{path}: {said}."), flush=True)
