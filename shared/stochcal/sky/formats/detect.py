"""Tell the format of a sky model from its content."""

from collections.abc import Callable

from stochcal.errors import SkyModelError
from stochcal.sky.formats import makesourcedb, sagecal, tigger, tigger_html
from stochcal.sky.formats.catalogue import Catalogue
from stochcal.sky.formats.fields import Document, shown, without_comment, words
from stochcal.sky.formats.makesourcedb_header import format_of

Reader = Callable[[Document], Catalogue]

_LINES = 20  # how many lines that are not comments may come before a format line
_HINTS = {
    "# region file": "It is a DS9 region file; give it with --facets.",
    "skymodel fileformat": "It is an MWA or AO model; convert it to makesourcedb.",
}


def reader_for(document: Document) -> Reader | None:
    """Return the reader of this file's format. SAGECal's has no header, so it comes last."""
    if tigger_html.recognises(document):
        return tigger_html.read
    rows: list[list[str]] = []
    for _, line in document.lines():
        if format_of(line) is not None:
            return makesourcedb.read
        if tigger.columns_of(line) is not None:
            return tigger.read
        if row := words(without_comment(line[:2000])):
            rows.append(row)
        if len(rows) > _LINES:
            break
    return sagecal.read if any(map(sagecal.recognises, rows)) else None


def read_catalogue(document: Document) -> Catalogue:
    """Read a sky model in any supported format."""
    if reader := reader_for(document):
        return reader(document)
    content = ((count, line) for count, line in document.lines() if not line.startswith("#"))
    if (first := next(content, None)) is None:
        raise SkyModelError(f"{document.name} holds no source. Give a model with at least one.")
    start = document.text[:1000].lstrip().lower()
    hints = [hint for mark, hint in _HINTS.items() if start.startswith(mark)] or [
        "A makesourcedb or WSClean file needs a line such as 'format = Name, Type, Ra, Dec, I', "
        "a Tigger table one such as '#format: name ra_d dec_d i', and a SAGECal source 17 or 19 "
        "fields. A SAGECal cluster file goes with --clusters."
    ]
    raise document.error(
        first[0], f"{shown(first[1])}: this is not a sky model in a known format. {hints[0]}"
    )
