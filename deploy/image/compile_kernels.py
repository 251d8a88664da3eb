"""Compile the kernels into the image, by calibrating tiny observations in several ways."""

import tempfile
from pathlib import Path

from stochcal.simulate import Scenario, simulate
from stochcal_cli.main import main

POLARISED_SKY = """\
FORMAT = Name, Type, Patch, Ra, Dec, I, Q, U, V, MajorAxis, MinorAxis, Orientation
, , A, 08:13:36, +48.12.00
a, GAUSSIAN, A, 08:13:36, +48.12.00, 3, 0.3, 0.1, 0, 60, 30, 10
"""


def run(*words: object) -> None:
    """Run a command, and fail the build if it fails."""
    if status := main([*map(str, words), "--quiet"]):
        raise SystemExit(status)


def compile_kernels(folder: Path) -> None:
    """Leave the kernels in their cache."""
    observation = simulate(Scenario(preset="micro", subbands=2, directions=2, slots=20), folder)
    (polarised := folder / "polarised.txt").write_text(POLARISED_SKY)
    sky = ("--sky", observation.sky)
    run("predict", *observation.ms, *sky, "--smearing", "both")
    for options in (
        (*sky, "--centres", 2),
        (*sky, "--scheme", "paper"),
        (*sky, "--scheme", "paper", "--optimizer", "adam"),
        (*sky, "--gains", "diagonal", "--uv-min", "10m", "--batch-slots", 3),
        ("--sky", polarised, "--output", "corrected-data"),
        (*sky, "--term", "tec:time=1slot"),
        ("--sky", polarised, "--term", "tec:time=1slot"),
        (*sky, "--auto"),
        (
            *sky,
            "--term",
            "faraday",
            "--output",
            "corrected-data",
            "--direction",
            observation.truth.direction_names[0],
        ),
        ("--model-column", "MODEL_DATA"),
        (*sky, "--centres", 2, "--transport", "grpc"),
    ):
        run("calibrate", *observation.ms, *options, "--overwrite")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        compile_kernels(Path(scratch))
