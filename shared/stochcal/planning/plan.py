"""From settings, sky and datasets to the plan of a job."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from stochcal.arrays import F64, Int
from stochcal.config import GainType, Settings, SkySettings
from stochcal.config.quantities import parse_distance, parse_range_hz
from stochcal.consensus.basis import Basis
from stochcal.errors import MeasurementSetError, SettingsError
from stochcal.jones.gauge import ambiguities
from stochcal.ms.intervals import intervals
from stochcal.planning.arguments import find_direction, model_positions, parse_assignments
from stochcal.planning.grid import bands_of, chunk_parents, scan_starts
from stochcal.planning.schemes import scheme_of
from stochcal.planning.terms import check_chain, interval_shape
from stochcal.protocol.agent import Dataset, Plan, Spectrum
from stochcal.sky.model import Direction, Sky
from stochcal.sky.spectra import polarised, present
from stochcal.terms.types import TYPES

_RHO_SPREAD = 10.0  # the most that a regularisation file moves ρ, either way
_LIKE_FEEDS = 0.01  # rad between feeds, under which a change of gauge alters a model by under 1%


def ambiguity_of(plan: Plan) -> Int:
    """The ambiguity of each direction as solved."""
    return ambiguities(plan.gains, plan.polarised)[chunk_parents(plan.directions)]


def basis_of(settings: Settings, datasets: Sequence[Dataset]) -> Basis:
    """The basis over the range that the user gave, or else over the datasets' channels."""
    edges = np.concatenate([bands.edges_hz for bands in bands_of(datasets, settings)])
    span = (float(edges.min()), float(edges.max()))
    if settings.basis_range is not None:
        span = parse_range_hz(settings.basis_range)
    return Basis(settings.basis, settings.basis_terms, span)


def check_settings(settings: Settings) -> None:
    """Refuse options that are wrong whatever the data."""
    for option, text in (("--uv-min", settings.uv_min), ("--uv-max", settings.uv_max)):
        if text is not None:
            parse_distance(option, text)
    if settings.basis_range is not None:
        parse_range_hz(settings.basis_range)
    check_chain(settings)
    if settings.optimizer == "adam" and not scheme_of(settings).steps_on_data:
        raise SettingsError("--optimizer adam works on the data directly; add --scheme paper.")
    if settings.data_column in settings.model_column:
        raise SettingsError(
            f"{settings.data_column} is both the data and a model; name another --model-column."
        )


def model_directions(
    settings: SkySettings, sky: Sky | None, phase_centre: tuple[float, float]
) -> tuple[Direction, ...]:
    """The sky's directions, then one for each model column, by default at the phase centre."""
    places = model_positions(settings)
    columns = [Direction(name, *places.get(name, phase_centre)) for name in settings.model_column]
    directions = [*(sky.directions if sky else ()), *columns]
    names = [direction.name for direction in directions]
    if not names:
        raise SettingsError("There is no model; give --sky FILE or --model-column NAME.")
    if repeated := sorted({name for name in names if names.count(name) > 1}):
        raise SettingsError(f"Two directions are called {repeated[0]!r}; give each column once.")
    if sky is None:
        for option in ("keep", "subtract", "direction"):
            for name in getattr(settings, option):
                find_direction(f"--{option}", name, names)
    for index in range(len(directions) - len(columns), len(directions)):
        spellings = {names[index], f"[{names[index]}]"}
        wanted = not settings.subtract or spellings & set(settings.subtract)
        subtract = bool(wanted and not spellings & set(settings.keep))
        directions[index] = replace(directions[index], subtract=subtract)
    return tuple(directions)


def make_plan(settings: Settings, sky: Sky | None, datasets: Sequence[Dataset]) -> Plan:
    """Match the datasets by station name and time, and settle directions and gain type."""
    directions = list(model_directions(settings, sky, datasets[0].phase_centre))
    names = [direction.name for direction in directions]
    if sky is not None and not settings.model_column and not present(sky.components).any():
        raise SettingsError(
            "The directions to be solved have no flux at all; check the sky model and --direction."
        )
    if sky is not None and scheme_of(settings).rho_is_relative:
        for k, rho in _relative_rho(sky, settings.rho).items():
            directions[k] = replace(directions[k], rho=rho)
    for k, rho in parse_assignments("--direction-rho", settings.direction_rho, names).items():
        directions[k] = replace(directions[k], rho=rho)
    for k, count in parse_assignments(
        "--direction-chunks", settings.direction_chunks, names
    ).items():
        if count < 1 or count != int(count):
            raise SettingsError(f"--direction-chunks gives {names[k]} {count:g}; give 1, 2, 3...")
        directions[k] = replace(directions[k], chunks=int(count))
    mixing = settings.beam in ("full", "element")
    of_sky = [bool(flag or mixing) for flag in polarised(sky)] if sky and sky.directions else []
    of_columns = zip(*(dataset.polarised_columns for dataset in datasets), strict=True)
    slots, gains = settings.interval_slots, _gain_type(settings.gains, datasets)
    unlike = _unlike_feeds(datasets, gains)
    length, split_scans = interval_shape(settings, datasets)
    return Plan(
        stations=tuple(sorted_stations(datasets)),
        directions=tuple(
            replace(direction, chunks=min(direction.chunks, slots)) for direction in directions
        ),
        polarised=tuple(unlike or flag for flag in (*of_sky, *map(any, of_columns))),
        gains=gains,
        intervals=intervals_of(datasets, length, split_scans=split_scans),
    )


def intervals_of(
    datasets: Sequence[Dataset],
    slots: int | None = None,
    *,
    seconds: float | None = None,
    split_scans: bool = False,
) -> F64:
    """(interval, 2) start and end, MJD s, of blocks of `slots` or of about `seconds`.

    With neither, an interval is all the data, or with `split_scans` a whole scan.
    """
    times, lengths = (
        [dataset.slot_times for dataset in datasets],
        [dataset.slot_seconds for dataset in datasets],
    )
    breaks = scan_starts(datasets).tolist() if split_scans else []
    return intervals(times, lengths, slots, seconds=seconds, breaks=breaks)


def _unlike_feeds(datasets: Sequence[Dataset], gains: GainType) -> bool:
    """Whether the feeds' rotation makes even an unpolarised direction a polarised one.

    Its model is then P_p P_qᴴ, which only gains that commute with the rotation leave unchanged.
    """
    return any(
        dataset.feed_spread > _LIKE_FEEDS
        and (spectrum.feeds == "linear" or TYPES[gains].elements == 4)
        for dataset in datasets
        for spectrum in dataset.spectra
        if _fullest(spectrum) == 2
    )


def _relative_rho(sky: Sky, usual: float) -> dict[int, float]:
    """A regularisation file's absolute ρ as ρ relative to curvature, by direction.

    Such files grow with flux, which the curvature does already; what is left is the user's wish.
    """
    given = {k: direction.rho for k, direction in enumerate(sky.directions) if direction.rho}
    if not given:
        return {}
    flux = np.bincount(sky.membership, np.abs(sky.components.stokes[:, 0]))
    logs = {k: np.log(rho) - np.log(flux[k]) for k, rho in given.items() if 0 < flux[k] < np.inf}
    middle, reach = np.median(list(logs.values()) or [0.0]), np.log(_RHO_SPREAD)
    return {
        k: usual * float(np.exp(np.clip(logs.get(k, middle) - middle, -reach, reach)))
        for k in given
    }


def sorted_stations(datasets: Sequence[Dataset]) -> dict[str, F64]:
    """Every station's position, in the order of the dataset with the most, then as they come."""
    stations: dict[str, F64] = {}
    for dataset in sorted(datasets, key=lambda dataset: (-len(dataset.stations), dataset.stations)):
        for name, position in zip(dataset.stations, dataset.positions, strict=True):
            stations.setdefault(name, position)
    return stations


def _fullest(spectrum: Spectrum) -> int:
    """2 if the correlations support full gains, 1 if diagonal ones, 0 if scalar ones only."""
    return 2 if len(set(spectrum.products)) == 4 else int({0, 3} <= set(spectrum.products))


def _gain_type(asked: GainType | None, datasets: Sequence[Dataset]) -> GainType:
    windows = [(dataset.path, spectrum) for dataset in datasets for spectrum in dataset.spectra]
    feeds = {spectrum.feeds: path for path, spectrum in windows}
    if {"linear", "circular"} <= set(feeds):
        raise MeasurementSetError(
            f"{feeds['linear']} has linear feeds and {feeds['circular']} circular ones; "
            "calibrate them apart."
        )
    path, poorest = min(windows, key=lambda window: _fullest(window[1]))
    kinds: tuple[GainType, ...] = ("scalar", "diagonal", "full")
    fullest = kinds[_fullest(poorest)]
    if asked is None:
        return fullest
    if TYPES[asked].elements > TYPES[fullest].elements:
        raise SettingsError(
            f"--gains {asked} needs more than the {len(poorest.products)} correlation(s) of "
            f"{path}; use --gains {fullest}."
        )
    return asked
