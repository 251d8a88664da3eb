"""The angles of feeds against casacore's measures."""

import numpy as np
import pytest

from stochcal.sky.predict.feed_rotation import MOUNTS, FeedRotation
from support.geometry import feed_angle, horizontal, site


@pytest.mark.parametrize("seed", range(20))
def test_every_mount_anywhere(seed):
    random = np.random.default_rng(seed)
    positions = site(len(MOUNTS), 2e6, random.uniform(-1.3, 1.3), seed)
    direction, time = (random.uniform(0, 6.28), random.uniform(-1.3, 1.3)), random.uniform(4e9, 5e9)
    receptors = random.uniform(-3, 3, len(MOUNTS))
    ours = FeedRotation(positions, MOUNTS, receptors, direction, "linear").angles(time)
    for position, mount, angle in zip(positions, MOUNTS, ours - receptors, strict=True):
        azimuth, elevation = horizontal(position, time, direction)
        along = np.cos(elevation) * np.sin(azimuth) if mount == "X-Y" else np.sin(elevation)
        error = np.angle(np.exp(1j * (angle - feed_angle(position, time, direction, mount))))
        assert abs(error) / (1 + ("BWG" in mount)) < np.radians(2 / 60) / np.sqrt(1 - along**2)


def test_spread_ignores_a_common_angle_and_half_turns():
    def spread(*angles):
        rotation = FeedRotation(site(3), ["EQUATORIAL"] * 3, np.array(angles), (0, 0), "linear")
        return rotation.spread(5e9 + np.arange(100.0))

    assert spread(1.5, 1.5 + np.pi, 1.5) < 1e-9
    assert spread(1.5, 1.7, 1.4 - np.pi) == pytest.approx(0.3)


def test_spread_counts_skewed_and_mirrored_receptors():
    def spread(*degrees):
        rotation = FeedRotation(site(2), ["EQUATORIAL"] * 2, np.zeros(2), (0, 0), "linear")
        return np.degrees(rotation.with_separations(np.radians(degrees)).spread(np.array([5e9])))

    assert [spread(270, 270), spread(90, 270), spread(85, 85)] == pytest.approx([0, 90, 5])
