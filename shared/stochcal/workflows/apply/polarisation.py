"""Whether a correction by stored gains leaves the polarisation undetermined."""

from stochcal.config import ApplySettings
from stochcal.errors import InputError
from stochcal.planning.arguments import sky_of
from stochcal.planning.warnings import mixed_stokes
from stochcal.sky.spectra import polarised
from stochcal.solutions.h5parm.reader import SolutionFile
from stochcal.workflows.apply.inherit import solved_settings


def polarisation_warnings(file: SolutionFile, settings: ApplySettings) -> list[str]:
    """`mixed_stokes` for a file, if the sky model that it was solved with can still be read."""
    mixes = any(table.elements == 4 for table in file.terms)
    if not (
        mixes and settings.output.startswith("corrected") and (solved := solved_settings(file))
    ):
        return []
    try:
        sky = sky_of(solved)
    except InputError:
        return []
    if sky is None or not sky.directions:
        return []
    own = dict(zip((d.name for d in sky.directions), polarised(sky).tolist(), strict=True))
    # What `--auto` chose is known from the file alone.
    return mixed_stokes(settings, solved.model_copy(update={"auto": False}), "full", own)
