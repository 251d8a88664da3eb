"""The one schema behind the command line, the TOML file, job messages and the reference page."""

from pathlib import Path
from typing import Literal, Self

from pydantic import Field, field_serializer, model_validator

from stochcal.config.data import DataSettings
from stochcal.config.federation import FederationSettings
from stochcal.config.fields import Count, Group
from stochcal.config.output import OutputSettings
from stochcal.config.sky import SkySettings
from stochcal.config.solve import MethodSettings, SolveSettings
from stochcal.config.stored import InterpolationSettings, SoltabSettings

NOT_FOR_PREDICT = (
    "data_column",
    "weight_column",
    "keep",
    "subtract",
    "output",
    "correct_towards",
    "update_weights",
)


class ResourceSettings(Group):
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
    FederationSettings,
    ResourceSettings,
    OutputSettings,
    MethodSettings,
    SolveSettings,
    SkySettings,
    DataSettings,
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
    transport: Literal["embedded", "grpc", "slurm"] = Field(
        default="embedded",
        description="Run the roles in this process, as services on loopback, or as services in "
        "the tasks that Slurm's srun starts.",
    )


class ApplySettings(
    ResourceSettings,
    OutputSettings,
    InterpolationSettings,
    SoltabSettings,
    SkySettings,
    DataSettings,
):
    """Every setting for writing an output from stored solutions."""

    solutions: tuple[Path, ...] | None = Field(
        default=None,
        description="H5parm to apply, or SAGECal's solution text. Of several, give the one "
        "nearest the receiver first.",
    )

    @field_serializer("solutions", when_used="json")
    def _one_as_released(self, paths: tuple[Path, ...] | None) -> Path | tuple[Path, ...] | None:
        """An interrupted run is known by its settings, in which earlier releases have one path."""
        return paths[0] if paths and len(paths) == 1 else paths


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
