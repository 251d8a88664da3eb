import numpy as np
import pytest
from numpy.testing import assert_allclose

from stochcal.errors import SettingsError, SkyModelError

SKY = """\
format = Name, Patch, Ra, Dec, I
, B, 20deg, 1deg
, A, 00:00:00, +00.00.00
, Empty, 1deg, 1deg
, 0002+31, nan, nan
a1, A, 359deg, 0deg, 3
b, B, 20deg, 0deg, 5
a2, A, 1deg, 0deg, -1
c, 0002+31, 40deg, 0deg, 0
d, D, 170deg, 0deg, 1
"""


def groups(sky):
    names = np.array(sky.components.names)
    return [(d.name, *names[sky.membership == k]) for k, d in enumerate(sky.directions)]


def places(sky):
    return np.degrees([(d.ra, d.dec) for d in sky.directions])


def table(radec, flux=None):
    rows = zip(radec, np.ones(len(radec)) if flux is None else flux, strict=True)
    lines = (f"s{k} {ra} {dec} {i}" for k, ((ra, dec), i) in enumerate(rows))
    return ["#format: name ra_d dec_d i", *lines]


def test_patches_in_file_order_with_real_or_weighted_positions(load, caplog):
    sky = load(SKY + "loose, , 5deg, 0deg, 1")
    assert groups(sky) == [
        ("B", "b"),
        ("A", "a1", "a2"),
        ("0002+31", "c"),
        ("D", "d"),
        ("field", "loose"),
    ]
    assert_allclose(places(sky), [[20, 1], [359.5, 0], [40, 0], [170, 0], [5, 0]], atol=1e-3)
    assert "left out: Empty" in caplog.text
    assert "field: loose" in caplog.text


def test_clusters_and_regularisation(load, caplog):
    sky = load(SKY, "# id\n7 1 b\n-1 2 a2 a1 c\n", regularisation="-1 2 4 0.1\n7 1 0.5")
    assert groups(sky) == [("7", "b"), ("-1", "a1", "a2", "c")]
    assert [(d.subtract, d.chunks, d.rho) for d in sky.directions] == [
        (True, 1, 0.5),
        (False, 2, 4),
    ]
    assert "left out (1 of 5, 1 Jy): d" in caplog.text
    sky = load(SKY, "7 1 b\n-1 2 c", subtract=["-1"])
    assert [d.subtract for d in sky.directions] == [False, True]


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({"clusters": "1 1 b\n2 1 x"}, "clusters.txt, line 2, field name: 'x' is not in sky.txt"),
        ({"clusters": "1 1 b\n2 1 b"}, "subtracted twice"),
        ({"clusters": "1 1 b\n1 1 c"}, "line 2, field id"),
        ({"clusters": "1 b c"}, "field chunks: 'b'"),
        ({"clusters": "1 0 c"}, "field chunks: 0"),
        ({"clusters": "# none"}, "names no source"),
        ({"regularisation": "1 1 2"}, "'1' is not a direction.*B, A"),
        ({"regularisation": "A 1 -2"}, "field rho"),
        ({"facets": "fk5\npoint(1,2)"}, "facets.txt, line 2, field point"),
        ({"facets": "image\npolygon(1,2,3,4,5,9)"}, "image is not supported"),
        ({"facets": "polygon(1,2,3,4,5,9)"}, "field frame"),
        ({"facets": "fk5\ncircle(1,2,3)"}, "'circle' is not supported"),
        ({"facets": "fk5\n-polygon(1,2,3,4,5,9)"}, "'-polygon' is not supported"),
        ({"facets": "fk5\npolygon(1,2,3,4,5)"}, "5 numbers"),
        ({"facets": "fk5\npolygon(1,2,3,4,5,9"}, "brackets"),
        ({"facets": "fk5\npolygon(1,2,3,4,5,9)"}, "no source lies in any polygon"),
        ({"facets": "fk5\npolygon(0,0,120,0,240,0)"}, "90°"),
        ({"facets": "fk5" + "\npolygon(1,2,3,4,5,9) # text=A" * 2}, "line 3, field text"),
    ],
)
def test_bad_direction_files(load, files, message):
    with pytest.raises(SkyModelError, match=message):
        load(SKY, **files)


def test_facets(load, caplog):
    facets = """\
global color=green
ICRS; polygon(355,-5, 5,-5, 5,5, 355,5) # text={Across zero}
polygon()
polygon 0:40:00 -5:00:00 2:40:00 -5:00:00 2:40:00 +5:00:00 0:40:00 +5:00:00
point(25, 1) # point=x text="east"
polygon(40d,-5d, 50d,-5d, 50d,5d, 40d,5d)
"""
    sky = load(SKY, facets=facets)
    assert groups(sky) == [("Across zero", "a1", "a2"), ("east", "b", "c")]  # c is on an edge
    assert_allclose(places(sky)[1], [25, 1])
    assert "left out: facet_1, facet_3" in caplog.text
    assert "1 Jy): d" in caplog.text
    assert "several polygons" not in caplog.text


def test_facets_around_the_pole_agree_with_half_spaces(load):
    radec = np.random.default_rng(3).uniform([0, 65], [360, 90], (400, 2))
    corners = np.array([[0, 70], [100, 75], [170, 72], [275, 80]])

    def vectors(degrees):
        ra, dec = np.radians(degrees).T
        return np.c_[np.cos(dec) * np.cos(ra), np.cos(dec) * np.sin(ra), np.sin(dec)]

    normals = np.cross(vectors(corners), np.roll(vectors(corners), -1, axis=0))
    expected = tuple(f"s{k}" for k in np.flatnonzero((vectors(radec) @ normals.T > 0).all(axis=1)))
    for order in (corners, corners[::-1]):
        sky = load("\n".join(table(radec)), facets=f"fk5\npolygon{tuple(order.ravel().tolist())}")
        assert sky.components.names == expected


@pytest.mark.parametrize("size", [1, 1e-5])
@pytest.mark.parametrize("seed", range(3))
def test_clustering_finds_groups_in_any_file_order(load, seed, size):
    rng = np.random.default_rng(seed)
    truth = np.repeat(np.arange(4), 25)
    middles = np.array([[0, 40], [8, 45], [-9, 38], [3, 30]])
    radec = (middles[truth] + rng.normal(0, 0.3, (100, 2))) * size
    header, *lines = table(radec, rng.uniform(0.9, 1.1, 100) * (4 - truth))
    sky = load("\n".join([header, *lines]), auto_directions=4)
    assert sky.membership.tolist() == truth.tolist()
    backwards = load("\n".join([header, *lines[::-1]]), auto_directions=4)
    assert backwards.membership.tolist() == truth[::-1].tolist()


def test_merge_then_select_then_keep(load):
    sky = load(
        SKY, merge=["0002+31+A", "far=[D]"], direction=["[far]", "0002+31+A"], keep=["[far]"]
    )
    assert groups(sky) == [("0002+31+A", "a1", "a2", "c"), ("far", "d")]
    assert [d.subtract for d in sky.directions] == [True, False]
    assert_allclose(places(sky), [[359.5, 0], [170, 0]], atol=1e-3)


def test_a_merge_with_a_kept_cluster_is_kept(load, caplog):
    (merged,) = load(SKY, "1 1 b\n-2 3 c", merge=["1+-2"]).directions
    assert (merged.name, merged.subtract, merged.chunks) == ("1+-2", False, 3)
    assert "not subtracted" in caplog.text


def test_model_columns_are_left_to_the_caller(load):
    sky = load(SKY, model_column=["MODEL"], subtract=["[MODEL]"])
    assert [d.subtract for d in sky.directions] == [False] * 4
    sky = load(SKY, model_column=["MODEL"], direction=["MODEL"])
    assert (sky.directions, sky.components.radec.shape, len(sky.membership)) == ((), (0, 2), 0)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"keep": ["b"]}, r"Did you mean 'B'\? The directions are: B, A, 0002\+31, D"),
        ({"direction": ["X"]}, "--direction names 'X'"),
        ({"merge": ["A+X"]}, "--merge names 'X'"),
        ({"merge": ["A+"]}, "--merge names ''"),
        ({"merge": ["A"]}, r"Write A\+B"),
        ({"merge": ["D=A+B"]}, "exists"),
        ({"merge": ["A+B=D", "D=0002+31", "A+B+D"]}, "two ways"),
        ({"keep": ["A"], "subtract": ["A"]}, "both name A"),
        ({"model_column": ["A"]}, "both a model column"),
        ({"auto_directions": 6}, "distinct positions in sky.txt is 5"),
        ({"auto_directions": 2, "clusters": "1 1 b"}, "only one"),
    ],
)
def test_bad_settings(load, settings, message):
    with pytest.raises(SettingsError, match=message):
        load(SKY, **settings)
