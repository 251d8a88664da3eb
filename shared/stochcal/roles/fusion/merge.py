"""Joining the summaries and the solution files of centres that ran as separate services."""

import json
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stochcal._version import __version__
from stochcal.config import Settings
from stochcal.config.loading import to_toml
from stochcal.jones.gauge import ambiguities, continuous
from stochcal.protocol.agent import Dataset, Plan
from stochcal.protocol.summary import Summary, alarms, unfederated_warning
from stochcal.protocol.warnings import once_each
from stochcal.solutions.h5parm import SolutionFile, write_chain
from stochcal.solutions.h5parm.bands import misread_warnings
from stochcal.solutions.h5parm.join import join_terms
from stochcal.terms.term import Term, natural_values, product
from stochcal.terms.types import Values


def add_up(summaries: Sequence[Summary]) -> Summary:
    """The summary of all centres together."""
    counts: Counter[str] = Counter()
    for summary in summaries:
        counts.update(summary.counts)
    unfederated = tuple(sorted({index for summary in summaries for index in summary.unfederated}))
    replaced = {unfederated_warning(summary.unfederated) for summary in summaries}
    replaced |= {text for summary in summaries for text in alarms(summary.counts)}
    warnings = alarms(counts) + [
        text for summary in summaries for text in summary.warnings if text not in replaced
    ]
    warnings += [unfederated_warning(unfederated)] * bool(unfederated)
    return replace(
        summaries[0],
        resumed=min(summary.resumed for summary in summaries),
        measurement_sets=tuple(
            sorted(n for summary in summaries for n in summary.measurement_sets)
        ),
        counts=dict(counts),
        unfederated=unfederated,
        warnings=tuple(once_each(warnings)),
    )


def merge(
    parts: Sequence[Path],
    target: Path,
    plan: Plan,
    datasets: Sequence[Dataset],
    settings: Settings,
    summary: Summary,
    notes: Mapping[str, str] | None = None,
) -> Summary:
    """Stream the centres' H5parms into one, with `notes` as further provenance.

    Gives the summary with that file's warnings.
    """
    with ExitStack() as stack:
        files = [stack.enter_context(SolutionFile(path)) for path in parts]
        header, terms = join_terms(files)
        of_parts = {line for f in files for line in f.provenance.get("warning", "").splitlines()}
        warnings = [text for text in summary.warnings if text not in of_parts]
        warnings += misread_warnings(header, [term.term for term in terms])
        if split := [term.term.name or term.term.kind for term in terms if term.split]:
            warnings.append(
                f"The centres have different values for {', '.join(split)}, as when one is cut off "
                "from the federation or lacks some data. The file keeps each centre's own, at its "
                "frequencies."
            )
        summary = replace(summary, warnings=tuple(warnings))
        provenance = {key: text for key, text in files[0].provenance.items() if key != "warning"}
        provenance |= {
            "version": __version__,
            "inputs": json.dumps(sorted(dataset.path for dataset in datasets)),
            "settings": to_toml(settings),
            "summary": json.dumps(asdict(summary)),
            **(notes or {}),
        }
        chain, version = [(own.term, own.blocks()) for own in terms], files[0].version
        # Corrected data depend on the gauge, and initial solutions have already set a common one.
        fixed = settings.output.startswith("corrected") or settings.initial_solutions is not None
        if not (fixed or len(files) == 1 or files[0].is_chain):  # whose centres share one already
            chain = [(term, _in_one_gauge(term, blocks, plan)) for term, blocks in chain]
        trace = _joined_trace(files)
        write_chain(
            target,
            header,
            chain,
            provenance=provenance,
            trace=trace,
            overwrite=True,
            version=version,
        )
    return summary


def _in_one_gauge(term: Term, blocks: Iterable[Values], plan: Plan) -> Iterator[Values]:
    """A free term's blocks (band, station, direction, element), running on in time and band."""
    order, last = np.argsort(term.centres_hz, kind="stable"), None
    for block in blocks:
        matrices = product([(term.kind, block)], term.centres_hz, "linear")
        jones = matrices[order].swapaxes(1, 2).astype(complex)
        last = np.full_like(jones, np.nan) if last is None else last
        # The gauge acts on each row alone, so a bad row can wait as zeros.
        bad = np.isnan(jones).any(-1, keepdims=True)
        known = np.where(bad & ~bad.all(-2, keepdims=True), 0, jones)
        jones = np.where(
            bad, np.nan, continuous(known, last, ambiguities(term.kind, plan.polarised))
        )
        last = np.where(bad, last, jones)
        matrices[order] = jones.swapaxes(1, 2)
        yield natural_values(term.kind, matrices)


def _joined_trace(files: Sequence[SolutionFile]) -> dict[str, NDArray[Any]]:
    traces = {index: file.trace for index, file in enumerate(files) if file.trace}
    if not traces:
        return {}
    names = list(next(iter(traces.values())))
    trace = {name: np.concatenate([trace[name] for trace in traces.values()]) for name in names}
    trace["centre"] = np.repeat(list(traces), [len(trace[names[0]]) for trace in traces.values()])
    rows = np.argsort(trace.get("interval", trace["centre"]), kind="stable")
    return {name: column[rows] for name, column in trace.items()}
