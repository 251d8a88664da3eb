"""`stochcal calibrate`."""

import os
from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from stochcal.config import Settings
from stochcal_cli.console import printable
from stochcal_cli.options import with_settings

app = typer.Typer()


@app.command()
@with_settings(Settings)
def calibrate(
    ms: Annotated[list[Path], typer.Argument(metavar="MS...", help="The Measurement Sets.")],
    settings: Settings,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Check everything and print the plan, but do nothing.")
    ] = False,
    aggregator: Annotated[
        str | None,
        typer.Option(
            metavar="HOST:PORT",
            help="Run as one centre of a federation, with this aggregator. Needs --certs, "
            "--federation, and --transport grpc or slurm.",
        ),
    ] = None,
    certs: Annotated[
        Path | None, typer.Option(help="Folder of the site's fusion certificate, for --aggregator.")
    ] = None,
    federation: Annotated[
        str | None, typer.Option(metavar="NAME", help="The federation to join at --aggregator.")
    ] = None,
) -> None:
    """Solve for direction-dependent gains, and write an H5parm and the residual or another output.

    The same command resumes a run that was interrupted.
    """
    from stochcal.planning.arguments import selected_columns, sky_of
    from stochcal.protocol.output_summary import calibration_lines
    from stochcal.visibilities.source import open_ms, open_to_look
    from stochcal.workflows.calibrate import embedded_job
    from stochcal_cli.launch.site import site_of
    from stochcal_cli.progress import show_progress

    find_site = partial(site_of, aggregator, certs, federation, settings)
    if settings.transport == "slurm":
        if not dry_run:
            from stochcal_cli.launch.slurm import calibrate_in_step

            if outcome := calibrate_in_step(ms, settings, find_site):
                print(printable("\n".join(calibration_lines(outcome, settings.output))))
            return
        if os.environ.get("SLURM_PROCID", "0") != "0":
            return
    site = find_site()
    sky, settings = sky_of(settings), selected_columns(settings)
    with show_progress() as on_progress:
        if settings.transport == "grpc" and not dry_run:
            from stochcal_cli.launch.loopback import calibrate_over_grpc

            summary = calibrate_over_grpc(ms, settings, sky, on_progress, site=site)
            lines = calibration_lines(summary, settings.output)
        else:
            opener = open_to_look if dry_run else open_ms
            with embedded_job(ms, settings, sky, on_progress, opener, dry_run=dry_run) as job:
                lines = job.dry_run() if dry_run else calibration_lines(job.run(), settings.output)
    print(printable("\n".join(lines)))
