"""The format line of a makesourcedb file, and how it splits the other lines."""

import re
from dataclasses import dataclass

from stochcal.sky.formats.fields import FieldError, shown, without_comment

_FIELDS = (
    "Name Type Patch Ra Dec I Q U V ReferenceFrequency SpectralIndex SpectralIndexDegree "
    "LogarithmicSI MajorAxis MinorAxis Orientation OrientationIsAbsolute RotationMeasure "
    "PolarizedFraction PolarizationAngle ReferenceWavelength RefType Category "
    "Rah Rad Ram Ras Dech Decd Decm Decs IShapelet QShapelet UShapelet VShapelet"
)
KNOWN = {name.lower(): name for name in _FIELDS.split()} | {
    "major": "MajorAxis",
    "minor": "MinorAxis",
    "phi": "Orientation",
    "polarisedfraction": "PolarizedFraction",
    "polarisationangle": "PolarizationAngle",
    "rahh": "Rah",
    "ramm": "Ram",
    "rass": "Ras",
    "decdd": "Decd",
    "decmm": "Decm",
    "decss": "Decs",
}
TERM = "SpectralIndex:"

_MAX_FIELDS = 500
_GROUP = r"""'[^']*+'|"[^"]*+"|\[[^\[\]]*+\]"""
_BEFORE = re.compile(r"#*+\s*+format\s*+=(.*)", re.IGNORECASE)
_AFTER = re.compile(r"#*+\s*+\((.*)\)\s*+=\s*+format[\s,]*+", re.IGNORECASE)
_ENTRY = re.compile(
    rf"""\s*+([\w:]++)(?:\s*+=\s*+(fixed)?\s*+({_GROUP}|[^\s,;|'"]*+))?\s*+([,;|]?)""",
    re.IGNORECASE,
)
_VALUES = {
    mark: re.compile(rf"\s*+((?:{_GROUP})?+[^{mark}]*+){re.escape(mark)}?") for mark in ",;|"
} | {"": re.compile(rf"\s*+((?:{_GROUP})?+\S*+)")}


@dataclass(frozen=True)
class Header:
    """The fields of each line."""

    names: list[str]
    separators: list[str]  # what follows each field; "" is white space
    defaults: dict[str, str]

    def split(self, line: str) -> dict[str, str]:
        """Return a line's values that are not empty, with the defaults filled in."""
        if self.separators.count(self.separators[0]) == len(self.separators):
            values = _VALUES[self.separators[0]].findall(line)
        else:
            values, start = [], 0
            for separator in self.separators:
                if found := _VALUES[separator].match(line, start):
                    values.append(found[1])
                    start = found.end()
            values.append(line[start:].strip(",;| \t"))
        values = list(map(str.strip, values))
        if "'" in line or '"' in line:
            values = list(map(_unquoted, values))
        for extra in values[len(self.names) :]:
            if extra.strip(","):
                raise FieldError(
                    f"after {self.names[-1]}",
                    f"{shown(extra)} is beyond the {len(self.names)} fields of the format line. "
                    "Name its field there, or remove a stray comma.",
                )
        return self.defaults | {n: v for n, v in zip(self.names, values, strict=False) if v}


def format_of(line: str) -> str | None:
    """Return the list of fields if this is a format line."""
    if "=" not in line:
        return None
    mark = len(line) - len(line.lstrip("# \t"))
    bare = without_comment(line[mark:]).strip()
    found = _BEFORE.fullmatch(bare) or _AFTER.fullmatch(bare)
    if found is None or (mark and not re.search(r"\b(ra|rah+|rad)\b", found[1], re.IGNORECASE)):
        return None
    fields = found[1].strip().rstrip(",; \t")
    return fields[1:-1] if fields.startswith("(") and fields.endswith(")") else _unquoted(fields)


def read_header(fields: str) -> Header:
    """Read the list of fields, each with any default."""
    header = Header([], [], {})
    fields, start, seen = fields.strip(), 0, set()
    while start < len(fields):
        found = _ENTRY.match(fields, start)
        if found is None:
            raise FieldError(
                str(len(header.names) + 1),
                f"the format line has {shown(fields[start:])} where a field's name should be.",
            )
        start = found.end()
        name = KNOWN.get(found[1].lower(), found[1])
        if term := re.fullmatch(r"spectralindex:(\d{1,2})", name.lower()):
            name = f"{TERM}{int(term[1])}"
        if name in seen and not name.lower().startswith("dummy"):
            raise FieldError(name, "the format line names it twice. Remove one.")
        seen.add(name)
        if not found[2]:  # A fixed value has no place in the lines.
            header.names.append(name)
            header.separators.append(found[4])
        if default := _unquoted(found[3] or ""):
            header.defaults[name] = default
    if not header.names or len(header.names) + len(header.defaults) > _MAX_FIELDS:
        raise FieldError("list", f"the format line must name from 1 to {_MAX_FIELDS} fields.")
    if len(header.names) > 1:
        header.separators[-1] = header.separators[-2]
    for needed in (("Ra", "Rah", "Rad"), ("Dec", "Decd", "Dech"), ("I",)):
        if seen.isdisjoint(needed):
            raise FieldError(needed[0], "the format line lacks it. Add it.")
    return header


def _unquoted(value: str) -> str:
    if value[:1] in "'\"" and len(value) > 1 and value[-1] == value[0]:
        return value[1:-1].strip()
    return value
