"""Settings that say what is solved, and how."""

from pathlib import Path
from typing import Annotated, Literal

from pydantic import Field

from stochcal.config.fields import Count, GainType, Group, NonNegative, Positive


class SolveSettings(Group):
    """What is solved."""

    interval_slots: Count = Field(default=10, description="Slots that share one solution.")
    split_scans: bool = Field(default=False, description="Start a new interval with each scan.")
    band_channels: Count = Field(default=4, description="Channels that share one solution.")
    gains: GainType | None = Field(
        default=None, description="Gain type. By default the fullest that the data support."
    )
    term: tuple[str, ...] = Field(
        default=(),
        description="A term of a chain of gains, the one nearest the receiver first, such as "
        "tec:time=1slot:smooth=time. The manual's page on terms has the types and settings.",
    )
    auto: bool = Field(
        default=False,
        description="Choose the terms and their resolutions from the data, and print the choice.",
    )
    uv_min: str | None = Field(
        default=None, description="Shortest baseline in the solve, with a unit: 250lambda, 1km."
    )
    uv_max: str | None = Field(default=None, description="Longest baseline in the solve, likewise.")
    direction_chunks: tuple[str, ...] = Field(
        default=(), description="NAME=N gives a direction N solutions in each interval."
    )
    initial_solutions: Path | None = Field(
        default=None,
        description="H5parm to start each interval from, or that holds the fixed terms of a chain.",
    )


class MethodSettings(Group):
    """How it is solved. The defaults need no tuning."""

    scheme: Literal["adaptive", "paper"] = Field(
        default="adaptive",
        description="'paper' is the published algorithm: fixed absolute ρ and α, and no test of "
        "smoothness. Only its first guess uses a noise scale and a preconditioner.",
    )
    rounds: Count = Field(default=4, description="Rounds in an interval, A.")
    epochs: Count = Field(
        default=2,
        description="Epochs in a round, E. The adaptive scheme skips those it does not need. "
        "A chain makes so many in all if its interval does not fit in memory, and otherwise one.",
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
