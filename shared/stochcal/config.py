"""The one schema behind the command line, the TOML file, job messages and the reference page."""

from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, model_validator

GainType = Literal["full", "diagonal", "scalar", "diagonal-phase", "scalar-phase"]
Product = Literal["residual", "corrected-residual", "corrected-data", "model"]
Count = Annotated[int, Field(ge=1)]
Positive = Annotated[float, Field(gt=0, allow_inf_nan=False)]
NonNegative = Annotated[float, Field(ge=0, allow_inf_nan=False)]

_OUTPUT_COLUMNS = {
    "corrected-residual": "CORRECTED_RESIDUAL_DATA",
    "corrected-data": "CORRECTED_DATA",
    "model": "MODEL_DATA",
}
NOT_FOR_PREDICT = ("data_column", "weight_column", "keep", "subtract", "output", "correct_towards")


class _Group(BaseModel):
    model_config = ConfigDict(
        extra="forbid",
        frozen=True,
        defer_build=True,
        protected_namespaces=(),
    )


class DataSettings(_Group):
    """Which data are read."""

    data_column: str = Field(default="DATA", description="Column to read. It is never modified.")
    weight_column: str | None = Field(
        default=None,
        description="Column of weights, or 'none' for equal weights. "
        "By default WEIGHT_SPECTRUM where it is filled, otherwise WEIGHT.",
    )
    field: str | None = Field(
        default=None, description="Name or id of the field, needed if an MS has several."
    )
    lock_timeout: NonNegative = Field(
        default=10.0, description="Seconds to wait for another process's lock on an MS."
    )
    locking: bool = Field(
        default=True, description="Use table locks. Turn off where the file system has none."
    )


class SkySettings(_Group):
    """The model and its directions."""

    sky: Path | None = Field(default=None, description="Sky model; the format is detected.")
    clusters: Path | None = Field(default=None, description="SAGECal cluster file.")
    facets: Path | None = Field(default=None, description="DS9 file with one polygon a direction.")
    auto_directions: Count | None = Field(
        default=None, description="Cluster the sources into this many directions."
    )
    direction: tuple[str, ...] = Field(default=(), description="Use only these directions.")
    merge: tuple[str, ...] = Field(
        default=(), description="Directions to solve as one, as 'A+B' or 'NAME=A+B'."
    )
    keep: tuple[str, ...] = Field(default=(), description="Directions that are not subtracted.")
    subtract: tuple[str, ...] = Field(default=(), description="Subtract only these directions.")
    model_column: tuple[str, ...] = Field(
        default=(), description="Columns that each hold the model of one direction."
    )
    smearing: Literal["none", "time", "frequency", "both"] = Field(
        default="none", description="Smear the model as the correlator's averaging did."
    )
    beam: Literal["none", "full", "array-factor", "element"] = Field(
        default="none", description="Station beam to apply to the sky model, from EveryBeam."
    )
    beam_seconds: Positive = Field(default=120.0, description="Time between beam evaluations.")


class SolveSettings(_Group):
    """What is solved."""

    interval_slots: Count = Field(default=10, description="Slots that share one solution.")
    band_channels: Count = Field(default=4, description="Channels that share one solution.")
    gains: GainType | None = Field(
        default=None, description="Gain type. By default the fullest that the data support."
    )
    uv_min: str | None = Field(
        default=None, description="Shortest baseline in the solve, with a unit: 250lambda, 1km."
    )
    uv_max: str | None = Field(default=None, description="Longest baseline in the solve, likewise.")
    direction_chunks: tuple[str, ...] = Field(
        default=(), description="NAME=N gives a direction N solutions in each interval."
    )
    initial_solutions: Path | None = Field(
        default=None, description="H5parm to start each interval from."
    )


class MethodSettings(_Group):
    """How it is solved. The defaults need no tuning."""

    scheme: Literal["adaptive", "paper"] = Field(
        default="adaptive",
        description="'paper' is the published algorithm to the letter: no noise scale, no "
        "preconditioner, fixed absolute ρ and α, and no test of smoothness.",
    )
    rounds: Count = Field(default=4, description="Rounds in an interval, A.")
    epochs: Count = Field(
        default=2,
        description="Epochs in a round, E. The adaptive scheme skips those it does not need.",
    )
    batch_slots: Count | None = Field(
        default=None, description="Slots in a mini-batch. By default set by the memory budget."
    )
    rho: NonNegative = Field(
        default=1.0,
        description="Consensus penalty ρ, relative to the data's curvature (absolute in the paper "
        "scheme). 0 solves each band alone.",
    )
    direction_rho: tuple[str, ...] = Field(
        default=(), description="NAME=RHO gives a direction its own ρ."
    )
    regularisation: Path | None = Field(
        default=None, description="SAGECal regularisation file with ρ for each direction."
    )
    alpha: NonNegative = Field(
        default=1.0, description="Federation penalty α. 0 is plain consensus in each centre."
    )
    averaging: Literal["weighted", "plain"] | None = Field(
        default=None, description="Federated mean. By default weighted; plain in the paper scheme."
    )
    federation_cadence: Count = Field(default=1, description="Rounds between federated averages.")
    basis: Literal["bernstein", "polynomial"] = Field(
        default="bernstein", description="Basis of the gains in frequency."
    )
    basis_terms: Annotated[int, Field(ge=1, le=12)] = Field(
        default=3, description="Basis functions, F."
    )
    basis_range: str | None = Field(
        default=None,
        description="Frequencies the basis runs over, as 115MHz:185MHz. By default those of the "
        "data. Sites that average plainly must all give it.",
    )
    nu: Positive = Field(default=2.0, description="Degrees of freedom ν of the Student's t cost.")
    optimizer: Literal["lbfgs", "adam"] = Field(
        default="lbfgs", description="Optimiser of each band. Adam needs the paper scheme."
    )
    lbfgs_steps: Count = Field(default=4, description="Optimiser steps on each mini-batch.")
    lbfgs_history: Annotated[int, Field(ge=1, le=100)] = Field(
        default=7, description="Curvature pairs that LBFGS keeps."
    )
    learning_rate: Positive = Field(default=0.1, description="Adam's learning rate.")


class OutputSettings(_Group):
    """What is written."""

    output_column: str = Field(
        default="RESIDUAL_DATA",
        description="New column to write. For the other outputs the default is "
        f"{', '.join(_OUTPUT_COLUMNS.values())}.",
    )
    output: Product = Field(default="residual", description="What the output column holds.")
    correct_towards: str | None = Field(
        default=None, description="Direction to correct towards, needed if there are several."
    )
    overwrite: bool = Field(
        default=False, description="Replace an output column or solution file that exists."
    )

    @model_validator(mode="before")
    @classmethod
    def _name_column_after_output(cls, values: Any) -> Any:
        if isinstance(values, dict) and (name := _OUTPUT_COLUMNS.get(str(values.get("output")))):
            return {"output_column": name} | values
        return values


class ResourceSettings(_Group):
    """What a run may use."""

    memory: str | None = Field(
        default=None,
        description="Budget for data and solver arrays, such as 512MB. "
        "By default a quarter of what the machine or cgroup has.",
    )
    threads: Count | None = Field(
        default=None, description="Compute threads. By default one for each core available."
    )


class Settings(
    ResourceSettings, OutputSettings, MethodSettings, SolveSettings, SkySettings, DataSettings
):
    """Every setting of a calibration."""

    solutions: Path | None = Field(
        default=None,
        description="H5parm to write. By default NAME.solutions.h5 beside NAME.ms, the first MS.",
    )
    solutions_only: bool = Field(default=False, description="Write nothing to the MSs.")
    centres: Count = Field(
        default=1, description="Federated centres to split the MSs among, in frequency order."
    )
    transport: Literal["embedded", "grpc"] = Field(
        default="embedded", description="Run the roles in this process, or as services on loopback."
    )


class SoltabSettings(_Group):
    """Which part of an H5parm is read."""

    solset: str | None = Field(default=None, description="Solset, needed if there are several.")
    soltab: tuple[str, ...] = Field(
        default=(), description="Soltabs to multiply. By default the amplitude and the phase."
    )


class ApplySettings(ResourceSettings, OutputSettings, SoltabSettings, SkySettings, DataSettings):
    """Every setting for writing an output from stored solutions."""

    solutions: Path | None = Field(
        default=None, description="H5parm to apply, or SAGECal's solution text."
    )


class PredictSettings(ApplySettings):
    """Every setting of a prediction."""

    output: Literal["model"] = "model"
    output_column: str = Field(default="MODEL_DATA", description="New column to write.")

    @model_validator(mode="after")
    def _only_predict(self) -> Self:
        for name in NOT_FOR_PREDICT:
            if getattr(self, name) != type(self).model_fields[name].default:
                raise ValueError(f"predict has no --{name.replace('_', '-')}; apply has.")
        return self
