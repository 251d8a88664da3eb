import numpy as np
import pytest

from stochcal.solutions.model import Axes, Solutions


@pytest.fixture
def make_solutions():
    """Random solutions of a gain type, on default axes or those given."""

    def make(gains="full", seed=0, **given):
        rng = np.random.default_rng(seed)
        fields = {
            "time_edges": 5e9 + np.array([[0.0, 10], [10, 20], [60, 70]]),
            "freq_edges": 1e8 + 1e6 * np.array([[0.0, 4], [4, 8], [8, 9]]),
            "stations": ("A", "B", "a station with a long name, é"),
            "directions": ("CasA", "3C 196"),
            "feeds": "linear",
        } | given
        fields.setdefault("freq_hz", fields["freq_edges"].mean(axis=1))
        fields.setdefault("positions", rng.normal(size=(len(fields["stations"]), 3)) * 6e6)
        fields.setdefault("radec", rng.uniform(size=(len(fields["directions"]), 2)))
        axes = Axes(gains=gains, **fields)
        jones = np.eye(2) + 0.2 * (rng.normal(size=axes.shape) + 1j * rng.normal(size=axes.shape))
        if gains.endswith("phase"):
            jones /= abs(jones)
        if gains != "full":
            jones = (jones[..., :1, :1] if gains.startswith("scalar") else jones) * np.eye(2)
        return Solutions(axes, jones.astype(np.complex64))

    return make
