"""The page: its headline figures, its advice, its record of the run, and the order of its parts."""

import math
from collections.abc import Iterable, Iterator, Sequence
from importlib import resources
from pathlib import Path

import numpy as np

from stochcal._version import __version__
from stochcal.config import Settings
from stochcal.config.loading import option_name
from stochcal.report import canvas, chain_sections, sections
from stochcal.report.advice import advise
from stochcal.report.gains import Gains
from stochcal.report.markup import Html, table, tag
from stochcal.report.record import Record
from stochcal.report.statistics import DataStatistics
from stochcal.report.terms import TermSample
from stochcal.report.words import counted, moment, percent, position
from stochcal.solutions.model import Axes

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


def _extent(axes: Axes) -> str:
    times, freqs = axes.time_edges, axes.freq_edges / 1e6
    parts = [f"{axes.gains.capitalize()} gains"]
    if np.ptp(times):
        first, last = moment(times.min()), moment(times.max())
        parts.append(f"{first} to {last.removeprefix(first[:11])} UTC")
    elif times.any():
        parts.append(f"{moment(times.min())} UTC")
    if freqs.any():
        ends = dict.fromkeys(f"{value:.6g}" for value in (freqs.min(), freqs.max()))
        parts.append(f"{' to '.join(ends)} MHz")
    return " · ".join(parts)


def _cards(
    gains: Gains, terms: Sequence[TermSample], record: Record
) -> Iterator[tuple[str, str, str]]:
    intervals, bands, stations, directions = gains.axes.shape[:4]
    total = intervals * bands * stations * directions
    whole = "in the product of the terms" if terms else f"of {total:,}"
    yield "Good solutions", percent(1 - gains.failures.station.mean()), whole
    if record.summary and (ratio := record.summary.power_ratio):
        yield "Residual power", f"{10 * math.log10(ratio):.1f} dB", f"{ratio:.3g} of the data's"
    yield "Stations", f"{stations:,}", counted(directions, "direction")
    if terms:
        yield "Terms", str(len(terms)), " × ".join(term.term.kind for term in terms)
    else:
        yield "Intervals", f"{intervals:,}", counted(bands, "band")
    if record.summary:
        centres = len({solve.centre for solve in record.solves}) or 1
        yield "Run time", f"{record.summary.seconds:,.1f} s", counted(centres, "centre")


def _advice(gains: Gains, record: Record, statistics: DataStatistics | None) -> Iterator[Html]:
    advice = advise(gains, record, statistics)
    for item in advice:
        yield tag("p", tag("strong", item.finding), " ", item.remedy, class_="advice")
    if not advice:
        yield tag("p", "None of the report's checks found anything amiss.", class_="fine")


def _shown(value: object) -> str:
    if isinstance(value, list):
        return ", ".join(map(str, value)) or "none"
    return str(value).lower() if isinstance(value, bool) else str(value)


def _run(gains: Gains, record: Record) -> Iterator[Html]:
    if record.unreadable:
        yield sections.note(f"The file's record of its {', '.join(record.unreadable)} is damaged.")
    elif not record.settings:
        yield sections.note("This file holds no record of the run that made it.")
    if record.summary:
        yield from (tag("p", line) for line in record.summary.lines())
    axes, bad = gains.axes, gains.failures.station.mean(axis=0)
    yield table(
        ("Direction", "Position (J2000)", "Good solutions"),
        ((n, position(*axes.radec[k]), percent(1 - bad[k])) for k, n in enumerate(axes.directions)),
    )
    if record.settings:
        fields, heads = Settings.model_fields, ("Option", "Value", "Meaning")
        rows: dict[bool, list[tuple[str, ...]]] = {True: [], False: []}
        for name, value in record.settings.items():
            default = fields[name].default if name in fields else None
            meaning = (fields[name].description or "") if name in fields else ""
            changed = value != (list(default) if isinstance(default, tuple) else default)
            rows[changed].append((option_name(name), _shown(value), meaning))
        yield tag("h3", "Settings")
        yield table(heads, rows[True])
        yield tag(
            "details", tag("summary", "Settings at their defaults"), table(heads, rows[False])
        )
    if record.inputs:
        title = tag("summary", counted(len(record.inputs), "Measurement Set"))
        yield tag("details", title, table(["Path"], ([path] for path in record.inputs)))


def render(
    path: Path,
    gains: Gains,
    terms: Sequence[TermSample],
    record: Record,
    statistics: DataStatistics | None,
) -> str:
    """The whole page for the solution file at `path`."""
    parts: dict[str, Iterable[Html]] = {
        "Advice": _advice(gains, record, statistics),
        "Images": sections.images(statistics, gains),
        "Choice": chain_sections.choice(record.choice),
        "Terms": chain_sections.terms(terms, gains),
        "Visibilities": sections.visibilities(statistics),
        "Convergence": () if gains.chain else sections.convergence(record),
        "Gains": sections.gain_maps(gains),
        "Failures": sections.failures(gains),
        "Run": _run(gains, record),
    }
    with canvas.styled():
        filled = {title: content for title, part in parts.items() if (content := list(part))}
    cards = (
        tag("div", tag("span", title), tag("strong", value), tag("span", detail), class_="card")
        for title, value, detail in _cards(gains, terms, record)
    )
    head = tag(
        "head",
        tag("meta", charset="utf-8"),
        tag("meta", http_equiv="Content-Security-Policy", content=_POLICY),
        tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("title", f"{path.name}: calibration report"),
        tag("style", Html((resources.files("stochcal.report") / "style.css").read_text("utf-8"))),
    )
    solved = f" The solutions are from version {record.version}." if record.version else ""
    body = tag(
        "body",
        tag(
            "header",
            tag("p", "Calibration report"),
            tag("h1", path.name),
            tag("p", _extent(gains.axes)),
        ),
        tag("nav", *(tag("a", title, href=f"#{title.lower()}") for title in filled)),
        tag(
            "main",
            tag("div", *cards, class_="cards"),
            *(
                tag("section", tag("h2", t), *content, id=t.lower())
                for t, content in filled.items()
            ),
        ),
        tag("footer", f"Drawn by stochcal {__version__}.{solved}"),
    )
    return f"<!doctype html>\n{tag('html', head, body, lang='en')}\n"
