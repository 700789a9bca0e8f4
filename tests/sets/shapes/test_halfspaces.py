"""Polyhedra against closed forms, in awkward units and places."""

import itertools
import math
import pickle
import subprocess
import sys

import numpy as np
import pytest
from scipy.spatial import ConvexHull

from ftcopt.errors import DesignError, InputError
from ftcopt.sets.shapes.halfspaces import Halfspaces

TRIANGLE = Halfspaces([[-1, 0], [0, -1], [3, 4]], [0, 0, 12])


def diamond(size):
    return Halfspaces(list(itertools.product([-1, 1], repeat=size)), np.ones(2**size))


def disguised(region, seed):
    """The set in other units, 1000 of its own from the origin, with rescaled rows."""
    rng = np.random.default_rng(seed)
    units = 10 ** rng.uniform(-6, 6, region.dimension)
    weights = rng.choice([1e-6, 1e6], len(region.b))
    b = (region.b + 1000 * region.A.sum(axis=1)) * weights
    return Halfspaces(region.A / units * weights[:, None], b), units


def test_triangle():
    assert TRIANGLE.volume() == pytest.approx(6)
    assert TRIANGLE.centre(scale=[1, 1]) == pytest.approx([1, 1])
    assert TRIANGLE.support([[1, 1], [-1, 2]]) == pytest.approx([4, 6])
    assert TRIANGLE.vertices() == pytest.approx(np.array([[4, 0], [0, 3], [0, 0]]))
    assert TRIANGLE.margin([[1, 1], [-2, 1], [4, 3]]) == pytest.approx([1, -2, -2.4])
    assert TRIANGLE.margin([0.5, 1], scale=[2, 1]) == pytest.approx(0.25)
    points = [[4, 0], [4.000001, 0], [np.nan, 1], [np.inf, 1]]
    assert TRIANGLE.contains(points).tolist() == [True, False, False, False]
    assert pickle.loads(pickle.dumps(TRIANGLE)).status == "ok"


@pytest.mark.parametrize(
    ("A", "b", "status", "volume"),
    [
        ([[1, 1], [-1, -1]], [1, -1.000001], "empty", 0),
        ([[1, 1], [-1, -1]], [1, -1], "flat", 0),
        ([[1, 1], [-1, -1]], [1, -0.999999], "unbounded", None),
        ([[1, 0], [-1, 0], [0, 1]], [0, 0, 0], "flat", 0),
        ([[1, 0], [0, 1]], [0, 0], "unbounded", None),
        ([[0, 0]], [-1], "empty", 0),
        (np.empty((0, 2)), [], "unbounded", None),
    ],
)
def test_status(A, b, status, volume):
    for region in (Halfspaces(A, b), disguised(Halfspaces(A, b), 0)[0]):
        assert (region.status, region.volume()) == (status, volume)


@pytest.mark.parametrize("size", range(2, 7))
def test_diamond_in_disguise(size):
    plain = diamond(size)
    # The box only touches the diamond, and the first face comes twice.
    A = np.vstack([plain.A, np.eye(size), plain.A[:1]])
    region, units = disguised(Halfspaces(A, np.ones(len(A))), size)
    assert len(region.reduced().b) == 2**size
    assert len(region.vertices()) == 2 * size
    assert region.volume() / units.prod() == pytest.approx(2**size / math.factorial(size))
    assert region.bounds()[1] / units - 1000 == pytest.approx(np.ones(size))
    assert region.centre() / units - 1000 == pytest.approx(np.zeros(size), abs=1e-9)
    corners = region.outline(1, 0) / units[[1, 0]] - 1000
    assert corners == pytest.approx(np.array([[1, 0], [0, 1], [-1, 0], [0, -1]]), abs=1e-9)


@pytest.mark.parametrize("size", [3, 4, 5])
def test_volume_and_shadows_of_a_hull(size):
    points = np.random.default_rng(size).normal(size=(size + 5, size))
    hull = ConvexHull(points)
    region = Halfspaces(hull.equations[:, :-1], -hull.equations[:, -1])
    assert region.volume() == pytest.approx(hull.volume)
    assert region.project([1]).volume() == pytest.approx(np.ptp(points[:, 1]))
    for keep in ([2, 0], [2, 0, 1]):
        shadow = region.project(keep)
        assert shadow.volume() == pytest.approx(ConvexHull(points[:, keep]).volume)
        assert shadow.bounds()[1] == pytest.approx(points[:, keep].max(axis=0))


def test_high_dimension_is_refused_but_still_has_an_outline():
    box = Halfspaces.box(-np.ones(40), np.ones(40))
    assert box.volume() is None
    assert np.abs(box.outline(3, 17)) == pytest.approx(np.ones((4, 2)))
    with pytest.raises(DesignError, match="too many vertices"):
        box.vertices()


def test_flat_and_unbounded_geometry():
    sheet = Halfspaces.box([0, 2, 0], [1, 2, 3])
    assert sorted(sheet.vertices().round(9).tolist()) == [
        [0, 2, 0],
        [0, 2, 3],
        [1, 2, 0],
        [1, 2, 3],
    ]
    assert len(sheet.outline(0, 1)) == 2
    assert sheet.project([0, 1]).status == "flat"
    pillar = Halfspaces.box([0, 0, 0], [1, 2, np.inf])
    assert pillar.project([0, 1]).volume() == pytest.approx(2)
    assert pillar.project([2, 0]).bounds()[1] == pytest.approx([np.inf, 1])
    with pytest.raises(DesignError, match="unbounded shadow"):
        pillar.outline(0, 2)


@pytest.mark.parametrize("far", [1e6, 1e12, 1e20])
def test_a_far_limit_hides_no_near_face(far):
    region = Halfspaces.box([0, 0], [far, 1]).intersect(Halfspaces([[-1, -1]], [-0.5]))
    assert len(region.b) == 5
    assert region.volume() == pytest.approx(far)


def test_a_limit_that_is_rounding_error():
    wedge = Halfspaces([[1, 0], [1, 1], [1, -1]], [0.1 + 0.2 - 0.3, 1, 1])
    assert len(wedge.reduced().b) == 3
    assert wedge.support([1, 0.5]) == pytest.approx(0.5)


def test_polytope_round_trip():
    assert Halfspaces.from_polytope(TRIANGLE.to_polytope()).volume() == pytest.approx(6)
    tiny = Halfspaces(TRIANGLE.A * 1e-12, TRIANGLE.b * 1e-12)
    assert len(tiny.to_polytope().b) == 3


def test_polytope_is_imported_silently():
    code = "from ftcopt.sets.shapes.halfspaces import Halfspaces as H; H([[1]], [1]).to_polytope()"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, check=True)
    assert done.stdout + done.stderr == b""


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Halfspaces([[1, 0]], [1, 2]), "b: must have shape 1, not 2"),
        (lambda: Halfspaces([[np.nan]], [1]), "A: must hold finite"),
        (lambda: TRIANGLE.margin([1, 2, 3]), "points: must be 2 numbers"),
        (lambda: TRIANGLE.margin([1, 1], [1, 0]), "scale: must be positive"),
        (lambda: TRIANGLE.project([0, 0]), "indices: must be different"),
        (lambda: TRIANGLE.intersect(diamond(3)), "must have 2 variables"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(InputError, match=message):
        call()
