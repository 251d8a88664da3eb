"""Timing DP3 and QuartiCal. Each writes its residual to the column that stochcal does."""

import os
import shutil
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import casacore
from casacore import tables
from measure import COLUMN, CORES, STOCHCAL, Usage, reset, timed

from stochcal.simulate import Observation

_ITERATIVE = {"solveralgorithm": "directioniterative", "maxiter": 50}
_QUARTICAL_ITERATIONS = 10  # On `survey`, its default of 25 scores no better.


class Term(NamedTuple):
    """A term of QuartiCal's, solved for every direction."""

    kind: str
    slots: int
    channels: int  # 0 is all
    scalar: bool = False


def _program(name: str, variable: str) -> str:
    if (program := shutil.which(name, path=os.environ.get(variable))) is None:
        raise RuntimeError(f"{name} is not in {variable}; `make bench` installs it.")
    return program


def dp3(paths: Sequence[Path], *keys: str) -> Usage:
    """Time DP3 on each MS in turn."""
    program = _program("DP3.py", "STOCHCAL_PEERS")
    reset(paths)
    common = ("msout=.", f"msout.datacolumn={COLUMN}", f"numthreads={CORES}", *keys)
    with tempfile.NamedTemporaryFile("w") as casarc:  # DP3 has no measures tables of its own.
        print(
            f"measures.directory: {Path(casacore.__file__).parent / 'data'}",
            file=casarc,
            flush=True,
        )
        environment = {"OPENBLAS_NUM_THREADS": "1", "CASARCFILES": casarc.name}
        runs = [timed([program, f"msin={path}", *common], **environment) for path in paths]
    return Usage(sum(run.seconds for run in runs), max(run.peak_mb for run in runs))


def _solves(observation: Observation, **steps: dict[str, object]) -> Usage:
    """Time some DDECal steps, of which the first predicts the model and the last subtracts it."""
    keys = [f"steps=[{','.join(steps)}]", f"{next(iter(steps))}.sourcedb={observation.sky}"]
    for step, own in steps.items():
        usual = {
            "type": "ddecal",
            "propagatesolutions": "true",
            "h5parm": observation.sky.with_name(f"{step}.h5"),
        }
        keys += [f"{step}.{key}={value}" for key, value in (usual | own).items()]
    return dp3(observation.ms, *keys, f"{[*steps][-1]}.subtract=true")


def full_jones(observation: Observation, slots: int, solver: str) -> Usage:
    """DP3's full Jones gains in bands of 4 channels."""
    keys = {"mode": "fulljones", "solint": slots, "nchan": 4, "solveralgorithm": solver}
    own = {"maxiter": 10, "solverlbfgs.dof": 2} if solver == "lbfgs" else {"maxiter": 30}
    return _solves(observation, solve=keys | own)


def smoothed(
    observation: Observation, mode: str, slots: int, channels: int, width_hz: float
) -> Usage:
    """One of DP3's solves as LOFAR's pipelines set it, smoothed over `width_hz`."""
    grid = {"mode": mode, "solint": slots, "nchan": channels, "smoothnessconstraint": width_hz}
    return _solves(observation, solve=_ITERATIVE | grid)


def two_solves(observation: Observation, width_hz: float) -> Usage:
    """The recipe of those pipelines: a phase for each slot, and then slow diagonal gains."""
    fast = {
        "mode": "scalarphase",
        "solint": 1,
        "keepmodel": "true",
        "smoothnessconstraint": width_hz,
    }
    slow = {
        "mode": "diagonal",
        "solint": 60,
        "reusemodel": "[fast.*]",
        "smoothnessconstraint": 16e6,
    }
    both = _ITERATIVE | {"nchan": 4}
    return _solves(observation, fast=both | fast, slow=both | slow)


def model_columns(observation: Observation) -> list[str]:
    """A column for each direction's model, predicted unless it is there already."""
    (path,), names = observation.ms, observation.truth.direction_names
    with tables.table(str(path), ack=False) as ms:
        present = ms.colnames()
    columns = [f"MODEL_{k}" for k in range(len(names))]
    for name, column in zip(names, columns, strict=True):
        if column not in present:
            options = ("--sky", observation.sky, "--direction", name, "--output-column", column)
            timed([*STOCHCAL, "predict", path, *options])
    return columns


def quartical(observation: Observation, term: Term) -> Usage:
    """Time QuartiCal on one MS, without the prediction.

    It compiles its kernels for each type of term, so the first run of a type is slow.
    """
    program, (path,) = _program("goquartical", "STOCHCAL_QUARTICAL"), observation.ms
    keys: dict[str, dict[str, object]] = {
        "input_ms": {
            "path": path,
            "weight_column": "WEIGHT_SPECTRUM",
            "time_chunk": 4 * term.slots,
        },
        "input_model": {"recipe": ":".join(model_columns(observation)), "apply_p_jones": False},
        "solver": {
            "terms": "[G]",
            "iter_recipe": [_QUARTICAL_ITERATIONS],
            "propagate_flags": False,
            "threads": 1,
        },
        "dask": {"threads": CORES},
        "G": {
            "type": term.kind,
            "scalar": term.scalar,
            "direction_dependent": True,
            "pinned_directions": [],  # By default the first direction is not solved.
            "time_interval": term.slots,
            "freq_interval": term.channels,
        },
        "output": {
            "products": "[residual]",
            "columns": f"[{COLUMN}]",
            "flags": False,
            "overwrite": True,
            **{f"{what}_directory": path.with_name(what) for what in ("gain", "log")},
        },
    }
    reset(observation.ms)
    words = [f"{group}.{key}={value}" for group, own in keys.items() for key, value in own.items()]
    return timed([program, *words], OPENBLAS_NUM_THREADS="1")
