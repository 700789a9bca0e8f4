"""The T2 reactor's model and sets, after Ranjan and Kravaris, J. Process Control (2024) 103329.

The expected values were recomputed independently; docs/studies/t2.md has the printed ones.
"""

import numpy as np
import pytest
from pytest import approx

import ftcopt
from ftcopt.plant.steady import find_steady_state

CENTRE = np.array([0.163983, 468.0065])


@pytest.fixture(scope="module")
def study(built_in):
    return built_in("t2-reactor")


@pytest.fixture(scope="module")
def sos(study):
    return study.design().sets["sos"]


@pytest.fixture(scope="module")
def set_with(study):
    bare = study.with_overrides({"supervisor": False, "observers.overheat": False})

    def design(f, **settings):
        changes = {"sets.sos": {"faults": {"f": f}, **settings}}
        return bare.with_overrides(changes).design().sets["sos"]

    return design


def steady(plant, U, CA, T):
    tables = {"plant": plant, "parameters": {"Us": U}}
    states = {"CA": {"guess": CA}, "T": {"guess": T, "max": 1000}}
    if T > 700:
        states["CS"] = {"guess": 1e-28, "scale": 1e-28}
    return find_steady_state(ftcopt.Study(tables | {"states": states}).plant).x[:2]


@pytest.mark.parametrize(
    "plant, U, CA, T, within",
    [
        ("t2-two-state", 11000, 0.163983, 468.0065, (1e-5, 1e-3)),
        ("t2-two-state", 25000, 0.36352, 452.998, (1e-4, 0.01)),
        ("t2-two-state", 0, 0.0802, 480.555, (1e-4, 0.01)),
        ("t2-three-state", 0, 7e-7, 759.612, (1e-5, 0.01)),
    ],
)
def test_steady_states(plant, U, CA, T, within):
    assert (np.abs(steady(plant, U, CA, T + 0.3) - [CA, T]) <= within).all()


def test_the_side_reaction_adds_two_steady_states():
    found = [steady("t2-three-state", 11000, *guess)[1] for guess in ((0.16, 468), (0.07, 483))]
    assert found == approx([468.03, 483.03], abs=0.01)
    assert steady("t2-three-state", 11000, 2e-6, 730)[1] == approx(730.5, abs=0.05)


def test_the_heat_of_the_side_reaction(study):
    three = ftcopt.Plant(ftcopt.Study({"plant": "t2-three-state"}).plant.tables)
    u, CS = study.plant.operating_point.u, three.parameters["CS0"]
    extra = [
        three.derivative([0.16, T, CS], u)[1] - study.plant.derivative([0.16, T], u)[1]
        for T in (468, 480, 485, 490)
    ]
    assert extra == approx([0.0014, 0.24, 1.9, 14], rel=0.04)


def test_poles(study):
    linear = study.plant.linearise()

    def poles(cooling, feed):
        return np.sort_complex(np.linalg.eigvals(linear.A + linear.B @ np.array([cooling, feed])))

    assert poles([0, 11000 * 5.3], [0, 0]) == approx([-1.6187, -0.0591], abs=1e-3)
    assert poles([1e6, 7e6], [0, 0]) == approx([-1.5133, -0.6053], abs=1e-3)
    both = [-0.7033 - 0.7681j, -0.7033 + 0.7681j]
    assert poles([1e6, 7e6], [100, -60]) == approx(both, abs=1e-3)
    assert poles([-1e6, -7e6], [0, 0])[-1] == approx(0.44, abs=0.005)


def test_the_safe_operating_set(study, sos):
    assert (sos.status, sos.evidence, len(sos.b), sos.details["steps"]) == ("ok", "linear", 44, 34)
    assert sos.volume == approx(0.51702, abs=1e-5)
    centre = study.plant.operating_point.x
    extent = np.array([[-0.16398, -1.4059], [0.04760, 1.8391]])
    assert sos.halfspaces.bounds() - centre == approx(extent, abs=1e-3)
    assert sos.margin(study.plant, centre) == approx(0.2626, abs=1e-4)
    assert sos.margin(study.plant, centre + [0, 0.770]) == approx(0, abs=1e-3)


def test_the_step_hardly_matters(set_with):
    assert set_with(18, time_step=0.01).volume == approx(0.51675, abs=1e-5)


def test_the_seven_corners_at_one_hour(set_with):
    found = set_with(18, time_step=1)
    corners = [
        (-0.06023, 1.8240), (-0.16398, 1.8391), (-0.16398, -0.6495), (-0.10928, -1.3836),
        (0.05379, -1.4069), (0.03213, 0.0389), (-0.02607, 1.3655),
    ]  # fmt: skip
    vertices = sorted((found.halfspaces.vertices() - CENTRE).tolist(), key=lambda v: v[1])
    assert np.array(vertices) == approx(np.array(sorted(corners, key=lambda v: v[1])), abs=1e-4)
    assert found.volume == approx(0.55370, abs=1e-5)


@pytest.mark.parametrize(
    "controllers, areas",
    [
        (["cooling"], {0: 0.9956, 10: 0.8733, 15: 0.7644}),
        (["cooling", "feed"], {0: 0.8378, 10: 0.7267, 19: 0.2734, 20: 0.0216}),
    ],
)
def test_areas(set_with, controllers, areas):
    found = {f: set_with(f, controllers=controllers).volume for f in areas}
    assert found == approx(areas, abs=1e-4)


@pytest.mark.parametrize(
    "controllers, w, largest",
    [
        (["cooling"], 0, 16.29),
        (["cooling", "feed"], 0, 20.33),
        (["cooling"], [-0.05, 0.05], 15.23),
        (["cooling", "feed"], [-0.05, 0.05], 18.52),
    ],
)
def test_where_the_sets_become_empty(set_with, controllers, w, largest):
    found = set_with(25, controllers=controllers, disturbances={"w": w})
    assert found.status == "empty" and "Q max" in found.reason
    assert found.details["widest_ranges"]["f"][1] == approx(largest, abs=0.02)


def test_the_largest_fault_does_not_give_the_intersection(sos, set_with):
    both, varying = (set_with([0, 18], over_faults=way) for way in ("intersection", "varying"))
    assert (both.volume, varying.volume) == approx((0.42330, 0.42321), abs=1e-5)
    assert (len(both.b), len(varying.b)) == (49, 51)
    after = [found.details["margin_after_a_step"] for found in (sos, both, varying)]
    assert after == approx([-0.100, -0.005, 0], abs=5e-4)
    assert "not invariant" in sos.reason and "not invariant" not in varying.reason


def test_where_the_design_point_drops_out(set_with):
    assert "outside" not in set_with(18.9).reason
    assert "the operating point is outside" in set_with(18.96).reason
    disturbed = set_with(18, disturbances={"w": [-0.05, 0.05]})
    assert disturbed.volume == approx(0.089, abs=1e-3) and "outside" in disturbed.reason


def test_the_nominal_set_does_not_hold_all_of_it(sos, set_with):
    common = sos.halfspaces.intersect(set_with(0, controllers=["cooling"]).halfspaces)
    assert common.volume() / sos.volume == approx(0.91, abs=0.005)


def test_cooling_capacity_shapes_the_set(study):
    unlimited = {"controllers": ["cooling"], "input_limits": False, "faults": {"f": 20}}
    changes = {"sets.sos": unlimited, "states.T.min": 400, "states.CA.max": 5, "supervisor": False}
    assert study.with_overrides(changes).design().sets["sos"].volume > 20 * 0.517


def test_on_the_nonlinear_plant_it_is_safe_but_not_invariant(study, sos):
    loop = study.parts.closed_loop(["cooling", "feed"], {})
    points = np.random.default_rng(0).uniform(*sos.halfspaces.bounds(), (1500, 2))
    x = points[sos.halfspaces.contains(points)].T
    rate, left, hottest = loop.function(loop.rate()).map(x.shape[1]), False, 0
    for _ in range(150):
        x = x + 0.04 * rate(x + 0.02 * rate(x, 0).full(), 0).full()
        left, hottest = left | ~sos.halfspaces.contains(x.T), max(hottest, x[1].max())
    assert left.mean() == approx(0.17, abs=0.035)
    assert hottest < 469.85


@pytest.mark.parametrize(
    "controllers, beta1", [([], [14.4145, 1]), (["cooling"], [15.5724, 9.10541])]
)
def test_parity_vectors(study, controllers, beta1):
    table = {"form": "constant", "controllers": controllers}
    design = study.with_overrides({"observers.overheat": table, "supervisor": False}).design()
    beta = np.array(design.data["observers"]["overheat"]["faults"]["f"]["beta"])
    assert beta == approx(np.array([[262.847, 18.2349], beta1]), rel=1e-5)


def test_no_constant_pair_fits_the_backup(study):
    table = {"form": "constant", "controllers": ["cooling", "feed"]}
    with pytest.raises(ftcopt.DesignError, match='no constant vectors fit.*form = "applied"'):
        study.with_overrides({"observers.overheat": table}).design()
