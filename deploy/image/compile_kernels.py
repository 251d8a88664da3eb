"""Compile the kernels into the image, by calibrating tiny observations in several ways."""

import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from stochcal.simulate import Scenario, simulate
from stochcal_cli.main import main

POLARISED_SKY = """\
FORMAT = Name, Type, Patch, Ra, Dec, I, Q, U, V, MajorAxis, MinorAxis, Orientation
, , A, 08:13:36, +48.12.00
a, GAUSSIAN, A, 08:13:36, +48.12.00, 3, 0.3, 0.1, 0, 60, 30, 10
"""
PLAIN = (
    "calibrate --sky {sky} --centres 2",
    "calibrate --sky {sky} --scheme paper",
    "calibrate --sky {sky} --scheme paper --optimizer adam",
    "calibrate --sky {sky} --gains diagonal --uv-min 10m --batch-slots 3",
    "calibrate --sky {polarised} --output corrected-data",
    "predict --sky {sky} --smearing both",
    "calibrate --model-column MODEL_DATA",
    "calibrate --sky {sky} --centres 2 --transport grpc",
)
CHAINS = (
    "calibrate --sky {sky} --term tec:time=1slot",
    "calibrate --sky {polarised} --term tec:time=1slot",
    "calibrate --sky {sky} --term faraday --output corrected-data --direction D0",
    "calibrate --sky {sky} --auto",
)
COMPRESSED = ("calibrate --sky {sky} --term diagonal",)
MICRO = Scenario(preset="micro", subbands=2, directions=2, slots=20)
FINE = Scenario(preset="survey-fine", stations=8, subbands=2, directions=2, slots=8, unmodelled=0)


def compile_kernels(commands: tuple[str, ...], scenario: Scenario) -> None:
    """Leave the kernels of these commands in their cache, and fail the build if one fails."""
    with tempfile.TemporaryDirectory() as scratch:
        observation = simulate(scenario, Path(scratch))
        (polarised := Path(scratch, "polarised.txt")).write_text(POLARISED_SKY)
        for command in commands:
            words = [
                word.format(sky=observation.sky, polarised=polarised) for word in command.split()
            ]
            if main([*words, *map(str, observation.ms), "--overwrite", "--quiet"]):
                raise RuntimeError(f"stochcal {command} failed.")


if __name__ == "__main__":
    with ProcessPoolExecutor(2) as pool:  # The two kinds of solve share few kernels.
        list(pool.map(compile_kernels, (PLAIN, CHAINS, COMPRESSED), (MICRO, MICRO, FINE)))
