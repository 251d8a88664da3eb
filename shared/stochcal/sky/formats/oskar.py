"""OSKAR's sky files: its dialect of makesourcedb, and its older table of fixed columns."""

import re

from stochcal.sky.flux_lists import Interpolation
from stochcal.sky.formats.catalogue import (
    LOWEST_HZ,
    Catalogue,
    Collector,
    Source,
    natural_to_decimal,
)
from stochcal.sky.formats.fields import (
    ARCSEC,
    DEGREE,
    Document,
    FieldError,
    number,
    numbers,
    without_comment,
)

Row = dict[str, str]

LISTED_I = "I@"
"""The start of the field for I at one frequency, which follows in MHz."""

# For each field, the starts of OSKAR's names for it, and the endings that keep its meaning. OSKAR
# itself takes any ending, and so reads maj_deg as arcseconds and i_err as a flux.
_JY, _AXIS, _ANGLE = "(_?pol)?(_?jy)?", "(or)?(_?ax(is)?)?(_?fwhm)?(_?arcsec)?", "(le)?(_?deg)?"
_SPELLINGS = {
    "Rad": ("ra_deg", "(rees)?"),
    "Decd": ("dec_deg", "(rees)?"),
    "I": ("i(?=_)|stokes_?i|int_flux|fint", _JY),
    **{key: (f"{key}(?=_)|stokes_?{key}".lower(), _JY) for key in "QUV"},
    "ReferenceFrequency": ("ref(erence)?_?freq", "(uency)?(_?hz)?"),
    "FrequencyIncrement": ("freq(uency)?_?inc", "(rement)?(_?hz)?"),
    "SpectralIndex": ("spectral_index|spec_idx|alpha|spinx|spidx|spix", ""),
    "LogarithmicSI": ("log_spec_idx", ""),
    "MajorAxis": ("maj", _AXIS),
    "MinorAxis": ("min", _AXIS),
    "SemiMajorAxis": ("semi_?maj|a(?![a-z])", _AXIS),
    "SemiMinorAxis": ("semi_?min|b(?![a-z])", _AXIS),
    "Orientation": ("pos(ition)?_?ang|pa(?![a-z])", _ANGLE),
    "RotationMeasure": ("rot(ation)?_meas|rm(?![a-z])", "(ure)?"),
    "PolarizationAngle": ("pol(ari[sz]ation)?_ang|polari[sz]ationang(?!le)|pola(?![a-z])", _ANGLE),
    "PolarizedFraction": ("pol(ari[sz]ed)?_frac|polari[sz]edfrac(?!tion)|polf(?![a-z])", "(tion)?"),
    "ReferenceWavelength": ("reference_wave|ref_?wave", "(length)?(_m)?"),
    "SpectralCurvature": ("spec(tral)?_?curv", "(ature)?"),
    "LineWidth": ("line_?width", "(_?hz)?"),
}
_LISTED = re.compile(r"(?:i@|i_|stokes_?i_?|int_flux_?|fint)(\d{2,6})(?:_?mhz)?")
_TWO_ANGLES = re.compile(r"\d(deg|rad)\s++[+-]?[\d.]++(deg|rad)\b")
_COLUMNS = ("RA", "Dec", "I", "Q", "U", "V", "frequency", "index", "RM", "major", "minor", "angle")
_WITHOUT_RM = 11  # columns, in files older than OSKAR 2.3
_WIDTHS = (*range(3, 10), _WITHOUT_RM, len(_COLUMNS))


def field_named(name: str) -> str | None:
    """The field that one of OSKAR's column names stands for."""
    lower = name.lower()[:80]
    if listed := _LISTED.fullmatch(lower):
        return f"{LISTED_I}{int(listed[1]):02}"
    pairs = _SPELLINGS.items()
    return next((key for key, (a, b) in pairs if re.fullmatch(f"({a}){b}", lower)), None)


def field_starting(name: str) -> str | None:
    """The field for which OSKAR would take a lower-case name, whatever its ending means."""
    pairs = _SPELLINGS.items()
    found = next((key for key, (start, _) in pairs if re.match(start, name)), None)
    return None if "err" in name else found


def wrote(document: Document) -> bool:
    """Whether a file starts as those that OSKAR saves do."""
    return document.text.startswith("# Number of sources: ")


def spaces_part_angles(line: str, separators: list[str]) -> bool:
    """Whether a line has only spaces between RA and Dec, though its format line has commas."""
    return "" not in separators and _TWO_ANGLES.search(line) is not None


def double_semi_axes(row: Row, name: str, collector: Collector) -> None:
    """Turn a row's semi-axes into its MajorAxis and MinorAxis."""
    for axis in ("MajorAxis", "MinorAxis"):
        if axis not in row and (text := row.get(f"Semi{axis}")):
            row[axis] = repr(2 * number(text, f"Semi{axis}"))
            collector.note(
                "semi-axes are doubled, as in OSKAR (if they are FWHM, as GLEAM's a and b are, "
                "name them MajorAxis and MinorAxis)",
                name,
            )


def set_flux(source: Source, row: Row, collector: Collector) -> bool:
    """Give a source its flux and curvature, and leave the row's polarisation in DP3's terms.

    Returns False if the source is left out.
    """
    freq_hz = numbers(row.get("ReferenceFrequency", ""), "ReferenceFrequency")
    i, *others = (numbers(row.get(key, ""), key) for key in "IQUV")
    columns = [key for key in row if key.startswith(LISTED_I) and row[key].lower() != "nan"]
    if columns and not i:
        freq_hz = [1e6 * int(key.removeprefix(LISTED_I)) for key in columns]
        i = [number(row[key], key) for key in columns]
    elif columns:
        collector.note("I is used, and not the fluxes at single frequencies", source.name)
    if not i:
        raise FieldError("I", "the value is missing. Give a number.")
    if len(freq_hz) == 1 and (step_hz := _single(row, "FrequencyIncrement")):
        freq_hz = [freq_hz[0] + step_hz * index for index in range(len(i))]
    if len(i) > 1 or len(freq_hz) > 1:
        if len(freq_hz) != len(i) or any(len(values) not in (0, 1, len(i)) for values in others):
            raise FieldError(
                "ReferenceFrequency", "the lists of flux and frequency differ in size."
            )
        if any(source.spectrum):
            collector.note("a flux list is used, and not the spectral index", source.name)
        filled = (values if len(values) > 1 else (values or [0.0]) * len(i) for values in others)
        source.set_list(list(zip(freq_hz, i, *filled, strict=True)), Interpolation.NEAREST)
    else:
        source.stokes = (i[0], *(_single(row, key) for key in "QUV"))
        source.reference_hz = freq_hz[0] if freq_hz else 0.0
        if curvature := _single(row, "SpectralCurvature"):
            if any(source.spectrum[1:]):
                collector.note("SpectralCurvature replaces all but the first index", source.name)
            source.spectrum = natural_to_decimal([(source.spectrum or [0.0])[0], curvature])
            source.logarithmic = True
    if lacking := _lacking(source, row):
        collector.unsupported(lacking[0], source.name, lacking[1], source.stokes[0])
        return False
    _restate_polarisation(source, row)
    return True


def _single(row: Row, key: str) -> float:
    values = numbers(row.get(key, ""), key)
    if len(values) > 1:
        raise FieldError(key, "it is a list, though I is not. Give one number.")
    return values[0] if values else 0.0


def _lacking(source: Source, row: Row) -> tuple[str, str] | None:
    """The field that makes a source one that we cannot predict, and what it then is."""
    if any(numbers(row.get("LineWidth", ""), "LineWidth")):
        return "LineWidth", "a spectral line"
    for key in ("PolarizedFraction", "PolarizationAngle"):
        if len(numbers(row.get(key, ""), key)) > 1:
            return key, "a source with a list of polarised fractions or angles"
    turned = _single(row, "RotationMeasure") and not _single(row, "PolarizedFraction")
    if turned and source.entries is not None and source.entries[:, 2:4].any():
        return "RotationMeasure", "a list of Q and U under a rotation measure"
    if not source.logarithmic and any(source.spectrum) and source.stokes[3]:
        return "V", "circularly polarised with a polynomial spectrum"
    return None


def _restate_polarisation(source: Source, row: Row) -> None:
    if "Q" in row and "U" in row and "RotationMeasure" not in row:
        row.pop("PolarizedFraction", None)
    for key, unit in (("PolarizedFraction", 1.0), ("PolarizationAngle", DEGREE)):
        row[key] = repr(_single(row, key) * unit)
    if source.entries is not None and not _single(row, "RotationMeasure"):
        row.pop("RotationMeasure", None)
    elif not source.logarithmic:
        row.setdefault("RotationMeasure", "0")  # which makes Q and U follow I


def _values(line: str) -> list[str]:
    return without_comment(line).replace(",", " ").split()


def recognises(lines: list[str]) -> bool:
    """Whether the first lines of a file, without comments, can only be the fixed columns."""
    rows = [_values(line) for line in lines]
    try:
        if not rows or any(abs(number(row[1], "Dec")) > 90 for row in rows[:1] if len(row) > 2):
            return False
        first = [number(word, "") for word in rows[0]]
    except FieldError:
        return False
    # SAGECal's cluster, regularisation and solution files are rows of numbers too.
    numbered = all(len(r) > 1 and r[0].lstrip("-").isdigit() and r[1].isdigit() for r in rows)
    counted = [row[:1] for row in rows[1:4]] == [["0"], ["1"], ["2"]]
    return 3 <= len(first) <= len(_COLUMNS) and not numbered and not counted


def read(document: Document, collector: Collector) -> Catalogue:
    """Read the fixed columns. A line may end early."""
    collector.note(
        "there is no format line, so these are taken to be OSKAR's fixed columns (to be rid of "
        "this warning, name them in a line such as 'Format = RaD, DecD, I')",
        "RA and Dec in degrees, I in Jy, ...",
    )
    for count, line in document.lines():
        try:
            if values := _values(line):
                collector.add(_source(f"line{count}", values, collector))
        except FieldError as problem:
            raise document.error(count, problem) from None
    return collector.finish()


def _source(name: str, values: list[str], collector: Collector) -> Source:
    if len(values) not in _WIDTHS:
        raise FieldError(
            "count", f"OSKAR's lines have 3 to 9, 11 or 12 numbers, and this has {len(values)}."
        )
    if len(values) == _WITHOUT_RM:
        values = [*values[:8], "0", *values[8:]]
    padded = values + ["0"] * (len(_COLUMNS) - len(values))
    ra, dec, i, q, u, v, hz, index, measure, major, minor, angle = map(number, padded, _COLUMNS)
    if hz and hz < LOWEST_HZ:
        raise FieldError(
            "frequency", f"{hz:g} in column 7 is no frequency in Hz. Add a format line."
        )
    source = Source(name, (ra * DEGREE, dec * DEGREE), (i, q, u, v), "", hz, [index])
    if major and minor:
        source.set_gaussian(major * ARCSEC, minor * ARCSEC, angle * DEGREE)
        source.absolute = True
    elif major or minor:
        collector.note("an axis of zero makes a point of", name)
    if measure:
        source.rotate(measure, None)
    return source
