"""HTML that is safe by construction: whatever is not `Html` is escaped."""

import base64
import html
from collections.abc import Iterable, Sequence

from stochcal.report.words import visible

_VOID = ("img", "input", "meta")


class Html(str):
    """Markup that this package wrote."""


def _escape(content: object) -> str:
    return content if isinstance(content, Html) else html.escape(visible(content))


def tag(element: str, /, *children: object, **attributes: object) -> Html:
    """An element. None is left out, and `class_` or `http_equiv` get their HTML spelling."""
    written = "".join(
        f' {name.rstrip("_").replace("_", "-")}="{_escape(value)}"'
        for name, value in attributes.items()
        if value is not None
    )
    inner = "".join(_escape(child) for child in children if child is not None)
    return Html(f"<{element}{written}>" + ("" if element in _VOID else f"{inner}</{element}>"))


def picture(png: bytes, description: str) -> Html:
    """An image that is part of the page."""
    source = Html("data:image/png;base64," + base64.b64encode(png).decode())
    return tag("div", tag("img", alt=description, src=source), class_="picture")


def table(heads: Sequence[str], rows: Iterable[Sequence[object]]) -> Html:
    """A table that scrolls if it is long or wide."""
    head = tag("thead", tag("tr", *(tag("th", text, scope="col") for text in heads)))
    body = tag("tbody", *(tag("tr", *(tag("td", cell) for cell in row)) for row in rows))
    return tag("div", tag("table", head, body), class_="table")


def tabs(group: str, panels: Sequence[tuple[str, Html]]) -> Html:
    """Titled panels of which one shows at a time, without a script. `group` is unique."""
    parts = []
    for index, (title, panel) in enumerate(panels):
        key, checked = f"{group}-{index}", None if index else ""
        parts.append(tag("input", type="radio", name=group, id=key, checked=checked))
        parts += [tag("label", title, for_=key), tag("div", panel, class_="panel")]
    return tag("div", *parts, class_="tabs")
