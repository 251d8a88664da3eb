"""Settings that say how stored solutions are read."""

from pathlib import Path
from typing import Annotated, Literal

from pydantic import Field

from stochcal.config.data import DataSettings
from stochcal.config.fields import Group

GRID_TOLERANCE = 0.03
"""Of the gains, rms. It costs a source about 0.1% of its flux, and errs by −27 dB in the data."""


class SoltabSettings(Group):
    """Which part of an H5parm is read."""

    solset: str | None = Field(default=None, description="Solset, needed if there are several.")
    soltab: tuple[str, ...] = Field(
        default=(),
        description="Soltabs to multiply, nearest the receiver first. By default the terms that "
        "stochcal wrote, the amplitude and the phase, or the only soltab.",
    )


class InterpolationSettings(Group):
    """How solutions reach other times and frequencies."""

    interpolation: Literal["nearest", "linear"] = Field(
        default="nearest",
        description="Take the nearest good solution, or interpolate amplitude and unwrapped phase "
        "in time and frequency.",
    )
    max_time_gap: str | None = Field(
        default=None, description="Use no solution further away than this, such as 30min."
    )
    max_freq_gap: str | None = Field(
        default=None, description="Use no solution further away than this, such as 2MHz."
    )
    replace_bad: bool = Field(
        default=False,
        description="On the data that were solved, too, replace a bad solution from good ones.",
    )
    solved_as: str | None = Field(
        default=None,
        description="Use the solutions of this MS, if several were solved at the same times and "
        "frequencies and the data are none of them.",
    )


class ConvertSettings(InterpolationSettings, SoltabSettings, DataSettings):
    """Every setting of a conversion."""

    to: Literal["h5parm", "sagecal"] | None = Field(
        default=None,
        description="Format to write. By default text becomes an H5parm, and an H5parm becomes "
        "text unless TARGET ends in .h5.",
    )
    ms: Path | None = Field(
        default=None,
        description="MS that the solutions are for. It gives the text its stations and times, "
        "and a product its channels and slots.",
    )
    sky: Path | None = Field(default=None, description="Sky model that the text is for.")
    clusters: Path | None = Field(
        default=None, description="SAGECal cluster file: it gives the directions and their chunks."
    )
    time_step: str | None = Field(
        default=None,
        description="Length of the product's intervals, such as 30s. By default the longest "
        "within --grid-tolerance.",
    )
    freq_step: str | None = Field(
        default=None,
        description="Width of the product's bands, such as 200kHz, rounded to whole channels. By "
        "default the widest within --grid-tolerance.",
    )
    grid_tolerance: Annotated[float, Field(ge=0, le=1)] = Field(
        default=GRID_TOLERANCE,
        description="A chain's product gets the coarsest grid on which its gains err by less than "
        "this share, rms. With 0 it is exact. --time-step and --freq-step override it.",
    )
    regions: Path | None = Field(
        default=None,
        description="DS9 file of facets to write. TARGET then has the form that WSClean needs "
        "with it.",
    )
    facets: Path | None = Field(
        default=None,
        description="DS9 file whose polygons --regions uses. By default those that were solved "
        "with, or else Voronoi cells.",
    )
    image_width: str | None = Field(
        default=None,
        description="Width of WSClean's image, such as 5deg. --regions leaves out the facets "
        "beyond it, which WSClean 3.1 refuses.",
    )
    overwrite: bool = Field(default=False, description="Replace TARGET if it exists.")
