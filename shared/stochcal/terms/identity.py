"""The text by which the sites of a federation find that they solve the same chain.

The aggregator compares it letter by letter with what version 0.2.0 sends, so it is spelled out
here and follows no class. A new setting of a term may appear in it only where it is used.
"""

from collections.abc import Iterable

from stochcal.terms.spec import Resolution, TermSpec


def chain_identity(terms: Iterable[TermSpec]) -> str:
    """The text for these terms, whose default resolutions have been filled in."""
    texts = [
        f"TermSpec(kind={term.kind!r}, common={term.common}, time={_extent(term.time)}, "
        f"freq={_extent(term.freq)}, smooth_time={term.smooth_time}, "
        f"smooth_freq={term.smooth_freq}, ties={term.ties!r}, fixed={term.fixed!r})"
        for term in terms
    ]
    return f"({', '.join(texts)}{',' * (len(texts) == 1)})"


def _extent(cells: Resolution | None) -> str:
    return "None" if cells is None else f"Resolution(unit={cells.unit!r}, size={cells.size})"
