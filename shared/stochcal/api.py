"""The functions that `stochcal` exports. Each loads the roles it needs on first use."""

import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Literal, TypeAlias, TypeVar

from numpy.typing import ArrayLike
from pydantic import BaseModel

from stochcal.arrays import C64, F32
from stochcal.config import ApplySettings, PredictSettings, Settings
from stochcal.config.loading import validate
from stochcal.errors import SettingsError
from stochcal.protocol.output_summary import OutputSummary
from stochcal.protocol.summary import Progress, Summary
from stochcal.solutions.model import Solutions

Paths: TypeAlias = str | os.PathLike[str] | Iterable[str | os.PathLike[str]]
Listener: TypeAlias = Callable[[Progress], None]
Model = TypeVar("Model", bound=BaseModel)

_ONLY_FOR_SETS = (
    *("data_column", "weight_column", "model_column", "output_column", "field", "beam"),
    *("solutions", "centres", "transport"),
)


@dataclass(frozen=True, eq=False)
class Solved:
    """The result of `solve`."""

    solutions: Solutions
    output: C64 | None
    """(row, channel, correlation): by default the residual. None with `solutions_only`."""
    weights: F32 | None
    """(row, channel, correlation) of a corrected output; otherwise None."""
    counts: Mapping[str, float]
    """As in `Summary`."""
    warnings: tuple[str, ...]


def calibrate(
    ms: Paths,
    settings: Settings | None = None,
    *,
    on_progress: Listener | None = None,
    **options: object,
) -> Summary:
    """Do what `stochcal calibrate` does, in this process.

    `options` are the command's, with underscores, and win over `settings`.
    """
    from stochcal.planning.arguments import sky_of
    from stochcal.workflows.calibrate import embedded_job

    settings = _settings(Settings, settings, options)
    if settings.transport != "embedded":
        raise SettingsError(
            "stochcal.calibrate runs in this process; for services use the command, or "
            "stochcal.client."
        )
    with embedded_job(_paths(ms), settings, sky_of(settings), on_progress or _ignore) as job:
        return job.run()


def predict(ms: Paths, *, on_progress: Listener | None = None, **options: object) -> OutputSummary:
    """Do what `stochcal predict` does. `options` are the command's, with underscores."""
    from stochcal.workflows.apply.run import write_output

    return write_output(_paths(ms), validate(PredictSettings, options), on_progress or _ignore)


def apply(ms: Paths, *, on_progress: Listener | None = None, **options: object) -> OutputSummary:
    """Do what `stochcal apply` does. `options` are the command's, with underscores."""
    from stochcal.workflows.apply.run import write_output

    return write_output(_paths(ms), validate(ApplySettings, options), on_progress or _ignore)


def solve(
    data: ArrayLike,
    model: ArrayLike | Mapping[str, ArrayLike] | None = None,
    *,
    antenna1: ArrayLike,
    antenna2: ArrayLike,
    time: ArrayLike,
    freq_hz: ArrayLike,
    weights: ArrayLike | None = None,
    flags: ArrayLike | None = None,
    uvw: ArrayLike | None = None,
    phase_centre: tuple[float, float] | None = None,
    stations: Sequence[str] | None = None,
    feeds: Literal["linear", "circular"] = "linear",
    settings: Settings | None = None,
    on_progress: Listener | None = None,
    **options: object,
) -> Solved:
    """Calibrate arrays as `calibrate` does an MS. The arrays are not changed.

    `data` is (row, channel, correlation), with correlations XX XY YX YY, or XX YY, or XX. `model`
    has the same shape: one array, or one for each direction by name. `weights` and `flags` may
    have length 1 along any axis. `antenna1`, `antenna2` and `time` (s) are (row,); rows of one slot
    have the same time. `freq_hz` is (channel,). `stations` names the antennas. The option `sky`
    needs `uvw` (row, 3) in metres and the `phase_centre` in J2000 radians.
    """
    from stochcal.planning.arguments import sky_of
    from stochcal.solutions.h5parm import read_solutions
    from stochcal.visibilities.in_memory import ArraySet
    from stochcal.visibilities.writer import Output
    from stochcal.workflows.calibrate import embedded_job

    settings = _settings(Settings, settings, options)
    usual = Settings(output=settings.output)
    if unfit := [n for n in _ONLY_FOR_SETS if getattr(settings, n) != getattr(usual, n)]:
        raise SettingsError(f"{unfit[0]} is for Measurement Sets; leave it out.")
    if uvw is None and (settings.sky or settings.uv_min or settings.uv_max):
        raise SettingsError("sky, uv_min and uv_max need the baselines' coordinates; give uvw.")
    if phase_centre is None and settings.sky:
        raise SettingsError("sky needs to know where the array points; give phase_centre.")
    models = model if isinstance(model, Mapping) else {} if model is None else {"model": model}
    if not models and settings.sky is None:
        raise SettingsError("There is no model; give model or sky.")
    if settings.data_column in models:
        raise SettingsError(f"{settings.data_column!r} names the data; rename that model.")
    with TemporaryDirectory(prefix="stochcal-") as folder:
        arrays = ArraySet(
            Path(folder, "arrays"),
            {settings.data_column: data, **models},
            antenna1=antenna1,
            antenna2=antenna2,
            time=time,
            freq_hz=freq_hz,
            uvw=uvw,
            weights=weights,
            flags=flags,
            stations=stations,
            phase_centre=(0.0, 0.0) if phase_centre is None else phase_centre,
            feeds=feeds,
        )
        settings = _settings(Settings, settings, {"model_column": list(models)})
        given = ([arrays.path], settings, sky_of(settings), on_progress or _ignore)
        with embedded_job(*given, opener=lambda *_: arrays) as job:
            summary = job.run()
        solutions = read_solutions(summary.solutions)
    output = Output.of(settings)
    written = {} if settings.solutions_only else {n: arrays.columns[n] for n in output.columns}
    values, new_weights = written.get(output.column), written.get(output.weight_column)
    return Solved(solutions, values, new_weights, summary.counts, summary.warnings)


def _settings(kind: type[Model], base: Model | None, options: Mapping[str, object]) -> Model:
    if base is not None and not isinstance(base, kind):
        raise SettingsError(f"settings is {base!r:.80}; give a Settings, or options by keyword.")
    given = {} if base is None else base.model_dump(exclude_unset=True)
    return validate(kind, given | dict(options))


def _paths(ms: Paths) -> list[Path]:
    return [Path(ms)] if isinstance(ms, str | os.PathLike) else [Path(ms) for ms in ms]


def _ignore(_: Progress) -> None:
    """Stands in for a listener."""
