"""A slow, plain NumPy twin of the predictor, and skies to try it on."""

import numpy as np
from scipy.special import j0, j1

from stochcal.sky.model import Components, Direction, Shape, Sky

LIGHT = 299_792_458.0
ARCSEC = np.pi / 180 / 3600


def make_sky(radec, membership=None, **fields):
    """A sky of flat 1 Jy points at `radec`, but for the fields given. Values broadcast."""
    radec = np.atleast_2d(np.asarray(radec, dtype=float))
    count = len(radec)
    defaults = {
        "shape": 0,
        "stokes": [1.0, 0.0, 0.0, 0.0],
        "reference_hz": 150e6,
        "spectrum": np.zeros(np.shape(fields.get("spectrum", [0]))[-1]),
        "logarithmic": True,
        "flat_polarisation": False,
        "rotated": False,
        "rotation_measure": 0.0,
        "polarised_fraction": 0.0,
        "polarisation_angle": 0.0,
        "extent": [0.0, 0.0],
        "orientation": 0.0,
        "absolute": False,
    }
    arrays = {}
    for name, default in defaults.items():
        default = np.asarray(default)
        value = np.broadcast_to(fields.pop(name, default), (count, *default.shape))
        arrays[name] = value.astype(default.dtype)
    components = Components(tuple(f"s{k}" for k in range(count)), radec=radec, **arrays, **fields)
    membership = np.zeros(count, int) if membership is None else np.asarray(membership)
    directions = tuple(
        Direction(f"d{k}", *radec[membership == k][0]) for k in range(membership.max() + 1)
    )
    return Sky(components, directions, membership)


def random_sky(rng, centre, count, directions=1, shapes=(0, 1), polarised=True, spread=0.05):
    """Components of every spectral kind and either sign, scattered about `centre`."""
    stokes = rng.normal(size=(count, 4)) * [1, 0.2, 0.2, 0.2]
    stokes[:, 1:] *= polarised * (rng.random((count, 3)) < 0.5)
    return make_sky(
        centre + spread * rng.uniform(-1, 1, (count, 2)),
        rng.permutation(np.arange(count) % directions),
        shape=rng.choice(shapes, count),
        stokes=stokes,
        reference_hz=rng.uniform(120e6, 180e6, count),
        spectrum=rng.normal(size=(count, 3)) * [0.7, 0.2, 0.1],
        logarithmic=rng.random(count) < 0.5,
        rotated=polarised & (rng.random(count) < 0.3),
        rotation_measure=rng.normal(size=count),
        polarised_fraction=rng.uniform(0, 0.3, count),
        polarisation_angle=rng.uniform(0, np.pi, count),
        extent=rng.uniform(1, 100, (count, 2)) * ARCSEC,
        orientation=rng.uniform(0, np.pi, count),
        absolute=rng.random(count) < 0.5,
        flat_polarisation=np.arange(count) % 3 == 0,
    )


def frame(ra, dec):
    """Rows: the unit vectors east, north and towards a direction."""
    return np.array(
        [
            [-np.sin(ra), np.cos(ra), 0],
            [-np.sin(dec) * np.cos(ra), -np.sin(dec) * np.sin(ra), np.cos(dec)],
            [np.cos(dec) * np.cos(ra), np.cos(dec) * np.sin(ra), np.sin(dec)],
        ]
    )


def twin_stokes(c, k, freq):
    """I, Q, U, V of component k, each (channel,)."""
    x = freq / c.reference_hz[k]
    i, q, u, v = c.stokes[k][:, None] * np.ones_like(x)
    if c.logarithmic[k]:
        factor = x ** sum(term * np.log10(x) ** n for n, term in enumerate(c.spectrum[k]))
        i = i * factor
        if not c.flat_polarisation[k]:
            q, u, v = q * factor, u * factor, v * factor
    else:
        i = i + sum(term * (x - 1) ** (n + 1) for n, term in enumerate(c.spectrum[k]))
    if c.rotated[k]:
        angle = c.polarisation_angle[k] + c.rotation_measure[k] * (LIGHT / freq) ** 2
        linear = c.polarised_fraction[k] * i * np.exp(2j * angle)
        q, u = linear.real, linear.imag
    return i, q, u, v


def twin_predict(sky, centre, feeds, uvw, freq):
    """Coherencies, (direction, row, channel, 2, 2), without smearing or a beam."""
    c = sky.components
    result = np.zeros((len(sky.directions), len(uvw), len(freq), 2, 2), complex)
    waves = uvw[:, None, :] * freq[None, :, None] / LIGHT
    for k, direction in enumerate(sky.membership):
        i, q, u, v = twin_stokes(c, k, freq)
        brightness = {
            "linear": [[i + q, u + 1j * v], [u - 1j * v, i - q]],
            "circular": [[i + v, q + 1j * u], [q - 1j * u, i - v]],
            "stokes": [[i, 0 * i], [0 * i, i]],
        }[feeds]
        local = waves @ frame(*centre) @ frame(*c.radec[k]).T
        fringe = np.exp(2j * np.pi * (local[..., 2] - waves[..., 2]))
        if c.shape[k] == Shape.GAUSSIAN:
            east, north, _ = np.moveaxis(local if c.absolute[k] else waves, -1, 0)
            sin, cos = np.sin(c.orientation[k]), np.cos(c.orientation[k])
            along, across = east * sin + north * cos, east * cos - north * sin
            size = (c.extent[k, 0] * along) ** 2 + (c.extent[k, 1] * across) ** 2
            fringe *= np.exp(-(np.pi**2) / (4 * np.log(2)) * size)
        elif c.shape[k] != Shape.POINT:
            x = 2 * np.pi * c.extent[k, 0] * np.hypot(local[..., 0], local[..., 1]) + 1e-30
            fringe *= 2 * j1(x) / x if c.shape[k] == Shape.DISK else j0(x)
        result[direction] += fringe[..., None, None] * np.moveaxis(np.array(brightness), -1, 0)
    return result
