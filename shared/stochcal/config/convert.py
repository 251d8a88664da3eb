"""Settings of a conversion for an imager."""

from pathlib import Path
from typing import Annotated

from pydantic import Field

from stochcal.config.stored import ConvertSettings

GRID_TOLERANCE = 0.03
"""Of the gains, rms. It costs a source about 0.1% of its flux, and errs by −27 dB in the data."""


class ImagingConvertSettings(ConvertSettings):
    """Every setting of `stochcal convert`."""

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
