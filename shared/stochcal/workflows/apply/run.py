"""Writing an output without solving: what `apply` and `predict` do."""

import hashlib
import logging
import time
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from stochcal._version import __version__
from stochcal.config import ApplySettings, PredictSettings, SkySettings
from stochcal.config.loading import to_toml
from stochcal.config.resources import memory_budget, thread_count
from stochcal.config.stored import InterpolationSettings, SoltabSettings
from stochcal.config.versions import unused_additions
from stochcal.errors import SettingsError
from stochcal.ms.dataset import MeasurementSet
from stochcal.planning.arguments import check_paths, positions_of, selected_columns, sky_of
from stochcal.planning.plan import model_directions
from stochcal.protocol.output_summary import OutputSummary
from stochcal.protocol.summary import Progress, alarms
from stochcal.protocol.warnings import located, once_each
from stochcal.sky.model import Direction, Sky
from stochcal.util.thread_pool import Pool
from stochcal.visibilities.checks import check_metadata
from stochcal.visibilities.model import WindowModel, station_beam
from stochcal.visibilities.writer import Output
from stochcal.workflows.apply.window import WindowApplier

_SLOTS_AT_ONCE = 32  # for each thread, between reports of progress
_OF_SOLUTIONS = SoltabSettings.model_fields | InterpolationSettings.model_fields
_REPORTS = 50  # at most, for a window

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class _Model:
    """The directions that enter the output."""

    sky: Sky | None
    directions: tuple[Direction, ...]  # the sky's, then the columns'
    settings: SkySettings
    whole: tuple[Direction, ...] = ()  # with those that do not enter it


def write_output(
    paths: Sequence[Path],
    settings: ApplySettings,
    on_progress: Callable[[Progress], None] = lambda _: None,
) -> OutputSummary:
    """Write the output that the settings ask for to each MS. Progress counts slots.

    Every refusal comes before the first change.
    """
    started, names = time.monotonic(), check_paths(paths)
    command = "predict" if isinstance(settings, PredictSettings) else "apply"
    budget, threads = memory_budget(settings), thread_count(settings)
    with ExitStack() as stack:
        files, warnings = [], list[str]()
        if settings.solutions:
            from stochcal.workflows.apply.files import open_solutions
            from stochcal.workflows.apply.inherit import inherit
            from stochcal.workflows.apply.polarisation import polarisation_warnings

            files = stack.enter_context(open_solutions(settings, Path(names[0])))
            settings, warnings = inherit(settings, files, names)
            warnings += [text for file in files for text in polarisation_warnings(file, settings)]
        elif command == "apply" or any(
            getattr(settings, n) != f.default for n, f in _OF_SOLUTIONS.items()
        ):
            raise SettingsError("There are no solutions to apply; give --solutions FILE.")
        output, model = Output.of(settings), _model_of(settings, bool(files))
        stored = None
        if files:
            from stochcal.workflows.apply.gains import StoredGains

            stored = StoredGains(files, settings, model.whole, [d.name for d in model.directions])
        sets, sweeps = [], []
        for name in names:
            ms = MeasurementSet(
                Path(name), settings, writable=True, needs_data=output.product != "model"
            )
            sets.append(stack.enter_context(ms))
            ms.limit_read_ahead(budget // 4 // len(names))
            warnings += located(name, check_metadata(ms, settings, model.sky))
            mixes = output.corrects or bool(model.settings.model_column)
            samplers = stored.samplers(ms, mixes) if stored else [None] * len(ms.windows)
            pairs = zip(_windows(ms, model), samplers, strict=True)
            sweeps.append([WindowApplier(w, output, own, budget, threads) for w, own in pairs])
        # A repeat of an interrupted command may take over the columns that it left.
        identity = settings.model_dump_json(
            exclude={"memory", "threads", "overwrite"} | unused_additions(settings)
        )
        owner = hashlib.sha256(identity.encode()).hexdigest()[:16]
        for ms in sets:
            output.check(ms, owner, settings.overwrite)

        pool = stack.enter_context(Pool(threads))
        total = sum(len(sweep.slots) for own in sweeps for sweep in own)
        tally, done = Counter[str](), 0
        on_progress(Progress(done, total))
        for ms in sets:
            output.create(ms, owner, settings.overwrite)
            own = sweeps.pop(0)
            while own:  # Each window's gains are let go as soon as it is written.
                sweep = own.pop(0)
                slots = range(len(sweep.slots))
                step = max(_SLOTS_AT_ONCE * threads, len(slots) // _REPORTS)
                for first in slots[::step]:
                    for part in pool.map(sweep.write, slots[first : first + step]):
                        tally.update(part)
                        done += 1
                    on_progress(Progress(done, total))
                if stored is not None and sweep.sampler is not None:
                    stored.record(sweep.sampler)
            ms.flush()
        history = [f"stochcal {__version__} {command}", *to_toml(settings).splitlines()]
        for ms in sets:
            output.finish(ms, history)
        warnings += stored.warnings(tally) if stored else alarms(tally)
        for note in dict.fromkeys(note for ms in sets for note in ms.notes):
            log.info("%s", note)
    weights = output.weight_column if output.corrects else None
    seconds, unique = time.monotonic() - started, tuple(once_each(warnings))
    return OutputSummary(
        output.product, output.column, weights, total, seconds, dict(tally), unique
    )


def _model_of(settings: ApplySettings, with_gains: bool) -> _Model:
    """The model of just the directions that are subtracted, or predicted."""
    if settings.output == "corrected-data":
        for option in ("keep", "subtract"):
            if getattr(settings, option):
                raise SettingsError(
                    f"--{option} has no effect on corrected data; use --output corrected-residual."
                )
        return _Model(None, (), SkySettings(parallactic_angle=settings.parallactic_angle))
    sky, settings = sky_of(settings), selected_columns(settings)
    everything = isinstance(settings, PredictSettings)
    if sky is None and not settings.model_column and not everything:
        raise SettingsError(
            f"--output {settings.output} needs a model; give --sky FILE or --model-column NAME. "
            "To correct the data alone, use --output corrected-data."
        )
    if settings.data_column in settings.model_column and settings.output != "model":
        raise SettingsError(
            f"{settings.data_column} is both the data and a model; name another --model-column."
        )
    directions = model_directions(settings, sky, (0.0, 0.0))
    used = np.array([everything or direction.subtract for direction in directions])
    if not used.any():
        raise SettingsError(
            f"Every direction is kept, so --output {settings.output} has no model to use; "
            "name some with --subtract, or use --output corrected-data."
        )
    chosen = [
        replace(direction, chunks=1) for direction, use in zip(directions, used, strict=True) if use
    ]
    columns = [direction for direction in chosen if direction.name in settings.model_column]
    if sky is not None:
        rows, patches = np.flatnonzero(used[sky.membership]), chosen[: len(chosen) - len(columns)]
        membership = (np.cumsum(used) - 1)[sky.membership[rows]]
        if not with_gains and settings.beam == "none":  # One sum is quicker than many.
            patches, membership = patches[:1], np.zeros_like(membership)
        sky, chosen = Sky(sky.components.take(rows), tuple(patches), membership), patches + columns
    names = tuple(column.name for column in columns)
    narrowed = {"model_column": names, "model_position": positions_of(settings, names)}
    return _Model(sky, tuple(chosen), settings.model_copy(update=narrowed), directions)


def _windows(ms: MeasurementSet, model: _Model) -> list[WindowModel]:
    for column in model.settings.model_column:
        ms.require_column(column)
    beam = station_beam(ms, model.sky, model.settings)
    shared = (ms.stations, model.directions, model.sky, model.settings, beam)
    return [WindowModel(ms, window, *shared) for window in range(len(ms.windows))]
