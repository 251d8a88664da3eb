"""What fitting needs of the data, and the Student's t cost at one noise scale."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from stochcal.arrays import C64, F64
from stochcal.config.chain_tuning import FIT
from stochcal.jones.noise import robust_moments
from stochcal.terms.term import Chain, Term

Span = tuple[float, float]


@dataclass(frozen=True)
class NoiseLevel:
    """The residuals' size."""

    variance: F64  # (channel, 4) σ² of this centre's channels; NaN without data
    level: float  # the mean of log σ² over all centres' channels
    worst: float  # the worst station's σ² over the usual one
    excess: float  # the data's power over the model's


class Objective(Protocol):
    """Sums over an interval's data, of which other centres may hold parts.

    Every centre must make the same calls, in the same order. What is returned is the same at all
    of them, unless it is said to be this centre's own. A `scale` is ν σ², (channel, 4).
    """

    span: Span  # MJD s
    used: Span  # the part of the span that `noise` and `derivatives` look at
    centres: int

    def noise(self, chain: Chain) -> NoiseLevel:
        """The size of the residuals under a chain."""

    def derivatives(
        self, chain: Chain, wanted: Sequence[int], scale: F64, curved: bool = False, own: float = 0
    ) -> tuple[float, list[F64]]:
        """The cost, and the gradients of the `wanted` terms, ascending; then any curvatures.

        Those of a term that is not shared are this centre's own. Its `own` cost is added in.
        """

    def search(self, chain: Chain, index: int, scale: F64, trials: F64, span: Span) -> C64:
        """(time, direction, parameter, station, trial) how well each value of one angle fits.

        With one station's value changed, the cost is a constant less the real part.
        """

    def score(self, chain: Chain, scale: F64, span: Span) -> list[F64]:
        """The cost of each group of held-out samples; their residual and data power, and floor."""

    def total(self, *arrays: Any) -> list[F64]:
        """The sums of real arrays, or numbers, over the centres."""

    def agreed(self, *arrays: Any) -> list[F64]:
        """The centres' mean of what each has worked out, so that rounding cannot part them."""
        return [summed / self.centres for summed in self.total(*arrays)]


@dataclass(frozen=True)
class Cost:
    """The Student's t cost at one noise scale."""

    variance: F64  # (channel, 4) σ²
    nu: float  # with any widening of the scale

    @classmethod
    def least_squares(cls, data: Objective, chain: Chain, noise: NoiseLevel) -> "Cost":
        """On the scale of the data themselves, so that no gain's misfit can pass for outliers.

        The channels are weighted as the data's power has it. A wrong slope leaves no misfit in
        the middle of the band, which would take all the weight, and cannot tell aliases apart.
        """
        whole = data.noise(no_model(chain))
        widening = float(np.exp(whole.level - noise.level))
        return cls(whole.variance / widening, FIT.least_squares_nu * max(1.0, widening))

    @property
    def scale(self) -> F64:
        """ν σ², (channel, 4)."""
        return self.nu * self.variance

    @cached_property
    def newton(self) -> float:
        """The cost's curvature over that with the robust weights held fixed."""
        return robust_moments(self.nu)[0]

    @cached_property
    def noise(self) -> float:
        """A parameter's variance times its curvature. Fitting it to noise gains half of this."""
        return robust_moments(self.nu)[1] / self.newton


def no_model(chain: Chain) -> Chain:
    """Gains of zero, on the cells of a chain's first term."""
    values = np.zeros_like(chain[0].values[:, :, :1, :1]).repeat(2, 3)
    return (replace(chain[0], kind="scalar", common=True, values=values),)


def across_band(kind: str, like: Term) -> Term:
    """A term at the identity, with another's times and directions and one cell in frequency."""
    cells, (_, _, directions, _, stations) = np.zeros_like(like.channel_cells), like.values.shape
    term = Term(kind, like.time_edges, np.ones((1, 2)), like.common, cells, shared=True)
    return term.at_identity(directions, stations)
