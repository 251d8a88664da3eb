"""What `apply` and `predict` share: running, showing progress and printing the summary."""

import logging
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated

import typer

from stochcal.config import ApplySettings
from stochcal.protocol.summary import Progress
from stochcal_cli.console import printable

Solutions = Annotated[
    list[Path] | None,
    typer.Option(
        metavar="FILE",
        help=f"{ApplySettings.model_fields['solutions'].description} Can be repeated.",
    ),
]
"""Declared apart from the other settings, since here the file is no record for --config."""

_QUIET_SECONDS = 10.0  # between log lines

log = logging.getLogger(__name__)


def write_and_report(
    paths: Sequence[Path], settings: ApplySettings, solutions: Sequence[Path] | None
) -> None:
    """Write the output, and say what it holds."""
    from stochcal.workflows.apply.run import write_output

    if solutions:
        settings = settings.model_copy(update={"solutions": tuple(solutions)})
    terminal = sys.stderr.isatty() and log.isEnabledFor(logging.INFO)
    with _bar() if terminal else _lines() as on_progress:
        summary = write_output(paths, settings, on_progress)
    print(printable("\n".join(summary.lines())))


@contextmanager
def _bar() -> Iterator[Callable[[Progress], None]]:
    from rich.console import Console
    from rich.progress import Progress as Bar

    with Bar(console=Console(stderr=True, markup=False, highlight=False)) as bar:
        task = bar.add_task("Slots", total=None)
        yield lambda event: bar.update(task, completed=event.done, total=event.total)


@contextmanager
def _lines() -> Iterator[Callable[[Progress], None]]:
    started = said = time.monotonic()

    def update(event: Progress) -> None:
        nonlocal said
        if event.done and (now := time.monotonic()) - said >= _QUIET_SECONDS:
            said, left = now, (now - started) * (event.total / event.done - 1)
            log.info("Wrote %d of %d slots, %.0f s left", event.done, event.total, left)

    yield update
