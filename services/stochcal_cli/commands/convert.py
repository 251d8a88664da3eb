"""`stochcal convert`."""

from pathlib import Path
from typing import Annotated

import typer

from stochcal.config.stored import ConvertSettings
from stochcal_cli.console import printable
from stochcal_cli.options import with_settings

app = typer.Typer()


@app.command()
@with_settings(ConvertSettings, exclude=("data_column", "weight_column"))
def convert(
    source: Annotated[Path, typer.Argument(metavar="SOURCE", help="The solution file to read.")],
    target: Annotated[Path, typer.Argument(metavar="TARGET", help="The file to write.")],
    settings: ConvertSettings,
) -> None:
    """Convert solutions between H5parm and SAGECal's text, or multiply an H5parm's terms out.

    From one H5parm to another, they become one amplitude and one phase soltab. For WSClean,
    add --regions, which writes facets and solutions that go together.

    The text names no stations, times or directions, so reading it needs --ms, --sky and --clusters.
    When writing it, they put stations and directions in SAGECal's order.
    """
    from stochcal.workflows.apply.convert import convert_file

    written = convert_file(source, target, settings)
    print(printable(f"Wrote {', '.join(map(str, written))}."))
