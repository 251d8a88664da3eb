"""`stochcal predict`."""

from pathlib import Path
from typing import Annotated

import typer

from stochcal.config import NOT_FOR_PREDICT, PredictSettings
from stochcal_cli.options import with_settings
from stochcal_cli.writing import Solutions, write_and_report

app = typer.Typer()


@app.command()
@with_settings(PredictSettings, exclude=("solutions", *NOT_FOR_PREDICT))
def predict(
    ms: Annotated[list[Path], typer.Argument(metavar="MS...", help="The Measurement Sets.")],
    settings: PredictSettings,
    solutions: Solutions = None,
) -> None:
    """Write the visibilities of a sky model to a new column.

    With --solutions, each direction is corrupted by its gains.
    """
    write_and_report(ms, settings, solutions)
