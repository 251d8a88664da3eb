"""Voronoi cells, and the record of a run's facets."""

import json

import numpy as np
import pytest

from stochcal.config import SkySettings
from stochcal.errors import SkyModelError
from stochcal.sky import facet_geometry as geometry
from stochcal.sky.facet_record import facet_record, recorded_facets
from stochcal.sky.load import NamedBytes, sky_from_texts
from stochcal.sky.pack import from_bytes, to_bytes


@pytest.mark.parametrize(("count", "spread"), [(1, 0.1), (2, 1e-5), (7, 1e-3), (200, 0.1)])
def test_voronoi_cells_hold_what_is_nearest(count, spread):
    rng = np.random.default_rng(count)
    points = rng.uniform(-spread, spread, (count, 2))
    probes = np.concatenate([rng.uniform(-half, half, (300, 2)) for half in (spread, 0.6)])
    nearest = np.linalg.norm(probes[:, None] - points, axis=2).argmin(axis=1)
    for index, cell in enumerate(geometry.voronoi_cells(points)):
        inside, _ = geometry.locate(probes, geometry.subdivided(cell, spread))
        assert np.array_equal(inside, nearest == index)


def test_the_square_that_reaches_a_polygon():
    slanted = np.array([[4.0, 0.0], [0.0, 4.0], [5.0, 5.0]])
    assert geometry.half_width_to_reach(slanted) == pytest.approx(2)
    assert geometry.half_width_to_reach(slanted + np.array([3, -4])) == pytest.approx(3)
    assert geometry.half_width_to_reach(slanted - 3) == 0


def test_facets_travel_with_a_sky_and_leave_its_identity_alone():
    sources = b"FORMAT = Name, Type, Ra, Dec, I\na, POINT, 1deg, 1deg, 1\nb, POINT, 3deg, 1deg, 1"
    polygons = "".join(f"polygon({x},0,{x + 2},0,{x + 2},2,{x},2)\n" for x in (0, 2, 4))
    sky = sky_from_texts(
        SkySettings(merge=("both=facet_0+facet_1",)),
        NamedBytes("sky", sources),
        facets=NamedBytes("facets", f"fk5\n{polygons}".encode()),
    )
    sent = from_bytes(to_bytes(sky, with_facets=True))
    assert [facet.direction for facet in sent.facets] == ["both", "both", "facet_2"]
    np.testing.assert_allclose(np.degrees(sent.facets[2].vertices[2]), [6, 2])
    assert to_bytes(sent) == to_bytes(sky) and b"vertices" not in to_bytes(sky)
    later = json.loads(facet_record(sky.facets)["facets"]) | {"version": 2}
    with pytest.raises(SkyModelError, match="has format 2"):
        recorded_facets(json.dumps(later), "a.h5")
