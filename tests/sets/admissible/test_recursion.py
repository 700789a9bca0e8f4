"""Admissible sets: published cases, and their defining property by simulation."""

import numpy as np
import pytest
from scipy.linalg import block_diag, solve_discrete_are

from ftcopt.errors import ConvergenceError, DesignError, InputError
from ftcopt.sets.admissible import recursion
from ftcopt.sets.admissible.maximal import maximal_admissible_set
from ftcopt.sets.admissible.recursion import Mode, admissible_set
from ftcopt.sets.shapes.halfspaces import Halfspaces

LINE = Halfspaces.box([-1], [1])
SQUARE = Halfspaces.box([-1, -1], [1, 1])
STRIP = Halfspaces([[1, 0], [-1, 0]], [1, 1])


def rotation(angle):
    return np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])


def random_problem(size, kind):
    rng = np.random.default_rng(size)
    basis = np.eye(size) + 0.25 * rng.normal(size=(size, size))
    blocks = block_diag(
        *[rotation(rng.uniform(0.3, 1)) for _ in range(size // 2)], *[1] * (size % 2)
    )
    A = basis @ blocks @ np.linalg.inv(basis) * (0.7 if kind == "uncertain" else 0.9)
    matrices = [A, A + 0.03 * rng.normal(size=A.shape)] if kind == "uncertain" else [A]
    offset, generators = 0.005 * rng.normal(size=size), 0.005 * rng.normal(size=(size, 2))
    rows = np.vstack([np.eye(size), -np.eye(size), rng.normal(size=(2, size))])
    if kind == "symmetric":
        return [Mode(A)], Halfspaces(rows[:-2], np.ones(2 * size))
    modes = [Mode(matrix, offset, generators) for matrix in matrices]
    return modes, Halfspaces(rows, rng.uniform(0.7, 1.5, len(rows)))


def worst_excess(modes, constraints, points, steps):
    """The most by which any sequence of modes and disturbances breaks a constraint."""
    rows, room = constraints.A, constraints.b
    worst = (points @ rows.T - room).max(axis=1)
    for _ in range(steps):
        forcings = [rows @ m.offset + np.abs(rows @ m.generators).sum(axis=1) for m in modes]
        room = np.concatenate([room - forcing for forcing in forcings])
        rows = np.vstack([rows @ mode.A for mode in modes])
        worst = np.maximum(worst, (points @ rows.T - room).max(axis=1))
    return worst


def assert_same(first, second):
    for one, other in ((first, second), (second, first)):
        assert len(one.b) == len(other.b)
        assert one.support(other.A) == pytest.approx(other.b, rel=1e-7, abs=1e-7)


@pytest.mark.parametrize("backend", ["highs", "cvxpy"])
def test_lqr_case_of_mpt3(backend):
    A, B = np.array([[1.0, 1.0], [0.0, 1.0]]), np.array([[1.0], [0.5]])
    P = solve_discrete_are(A, B, np.eye(2), np.eye(1))
    K = -B.T @ P @ A / (1 + B.T @ P @ B)
    limits = Halfspaces(np.vstack([np.eye(2), -np.eye(2), K, -K]), [5, 5, 5, 5, 1, 1])
    result = maximal_admissible_set(A + B @ K, limits.to_polytope(), backend=backend)
    assert (result.status, result.steps, len(result.polytope.b)) == ("ok", 2, 6)
    assert result.halfspaces.volume() == pytest.approx(13.740398, abs=1e-6)
    half = np.array([[1.519754, -1.904233], [3.404984, -1.923236], [4.473411, -1.409716]])
    found = np.array(sorted(result.halfspaces.vertices().tolist()))
    assert found == pytest.approx(np.vstack([-half[::-1], half]), abs=1e-6)
    assert result.records[-1].status == "proved"


@pytest.mark.parametrize("kind", ["symmetric", "disturbed", "uncertain"])
@pytest.mark.parametrize("size", range(2, 7))
def test_inside_stays_in_and_outside_gets_out(size, kind):
    modes, constraints = random_problem(size, kind)
    result = admissible_set(modes, constraints)
    region, centre = result.halfspaces, result.halfspaces.centre()
    rays = np.random.default_rng(0).normal(size=(300, size))
    edge = rays / (rays @ region.A.T / (region.b - region.A @ centre)).max(axis=1)[:, None]
    steps = 9 if kind == "uncertain" else 200
    assert worst_excess(modes, constraints, centre + 0.999999 * edge, steps).max() < 0
    assert worst_excess(modes, constraints, centre + 1.000001 * edge, result.steps).min() > 0
    assert len(Halfspaces(region.A, region.b).reduced().b) == len(region.b)


@pytest.mark.parametrize("kind", ["disturbed", "uncertain"])
@pytest.mark.parametrize("size", range(2, 7))
def test_row_scaling_units_and_origin_change_nothing(size, kind):
    modes, constraints = random_problem(size, kind)
    rng = np.random.default_rng(size)
    units = 10 ** rng.uniform(-6, 6, size)
    weights = rng.choice([1e-6, 1e6], len(constraints.b))
    moved = [
        Mode(
            mode.A * units[:, None] / units,
            units * (mode.offset + 1000 - 1000 * mode.A.sum(axis=1)),
            units[:, None] * mode.generators,
        )
        for mode in modes
    ]
    b = constraints.b + 1000 * constraints.A.sum(axis=1)
    result = admissible_set(
        moved, Halfspaces(constraints.A / units * weights[:, None], b * weights)
    )
    rows = result.halfspaces.A * units
    room = result.halfspaces.b - 1000 * rows.sum(axis=1)
    plain = admissible_set(modes, constraints)
    assert result.steps == plain.steps
    assert_same(Halfspaces(rows / room[:, None], np.ones(len(room))), plain.halfspaces)


@pytest.mark.parametrize(("size", "kind"), [(2, "uncertain"), (3, "disturbed"), (4, "symmetric")])
def test_backends_agree(size, kind):
    problem = random_problem(size, kind)
    first, second = (admissible_set(*problem, backend=name) for name in ("highs", "cvxpy"))
    assert first.steps == second.steps
    assert {record.solver for record in second.records if record.purpose == "admissible set"} == {
        "cvxpy/HiGHS"
    }
    assert_same(first.halfspaces, second.halfspaces)


@pytest.mark.parametrize(
    ("mode", "constraints", "reason"),
    [
        (Mode([[1]], [3]), LINE, "drifts"),  # MPT3's empty set
        (Mode([[1]], [1e-9]), LINE, "drifts"),
        (Mode([[0.99999]], [1.001e-5]), LINE, "steady state breaks"),
        (Mode([[0.5]], generators=[[0.51]]), LINE, "constant disturbance"),
        (Mode([[-0.5]], generators=[[0.51]]), LINE, "driven across"),
        (Mode([[2]], generators=[[0.01]]), LINE, "sooner or later"),
        (Mode([[2]], [-3]), LINE, "sooner or later"),
        (Mode([[0.5]]), Halfspaces.box([1], [0]), "contradict"),
    ],
)
def test_empty(mode, constraints, reason):
    result = admissible_set([mode], constraints)
    assert result.is_empty
    assert reason in result.reason
    assert not result.halfspaces.contains([0])
    assert result.polytope.A.size == 0


@pytest.mark.parametrize(
    ("mode", "constraints", "status", "lower", "upper"),
    [
        (Mode(np.diag([0.5, 1.001])), SQUARE, "flat", [-1, 0], [1, 0]),
        (Mode([[0.5, 1], [0, 2]], [0, -0.25]), SQUARE, "flat", [-1, 0.25], [1, 0.25]),
        (Mode(0.9 * rotation(1)), Halfspaces.box([0, -1], [1, 1]), "flat", [0, 0], [0, 0]),
        (Mode(np.diag([0.5, 3])), STRIP, "unbounded", [-1, -np.inf], [1, np.inf]),
        (Mode([[1.001]]), Halfspaces([[1]], [1]), "unbounded", [-np.inf], [0]),
        (Mode([[0, 1e-9], [0, 0]]), STRIP, "ok", [-1, -1e9], [1, 1e9]),
        (Mode(np.eye(2)), SQUARE, "ok", [-1, -1], [1, 1]),
        (Mode(rotation(np.pi / 2)), STRIP, "ok", [-1, -1], [1, 1]),
        (Mode([[0.5]]), Halfspaces.box([0], [1]), "ok", [0], [1]),
        (Mode([[0.5]], generators=[[0.5]]), LINE, "ok", [-1], [1]),
    ],
)
def test_closed_forms(mode, constraints, status, lower, upper):
    result = admissible_set([mode], constraints)
    assert result.status == status
    expected = pytest.approx(np.array([lower, upper]), rel=1e-12, abs=1e-9)
    assert np.array(result.halfspaces.bounds()) == expected


def test_short_step_approaches_the_continuous_set():
    # The spiral of x' = [-0.1 -1; 1 -0.1] x that touches the side x1 = 1 bounds the set.
    region = admissible_set([Mode(np.exp(-1e-3) * rotation(1e-2))], SQUARE).halfspaces
    point = np.exp(0.1 * 0.4) * rotation(-0.4) @ np.array([1, -0.1])
    assert region.margin(point) == pytest.approx(0, abs=1e-4)


def test_disturbance_polytope_matches_its_generators():
    A, generators = 0.8 * rotation(0.5), np.array([[0.03, 0.02], [-0.03, 0.04]])
    inverse = np.linalg.inv(generators)
    skew = Halfspaces(np.vstack([inverse, -inverse]), [2, 1, 0, 1])
    expected = admissible_set([Mode(A, generators[:, 0], generators)], SQUARE)
    assert_same(
        maximal_admissible_set([A], SQUARE, skew.to_polytope()).halfspaces, expected.halfspaces
    )
    flat = Halfspaces.box([0, -0.02], [0, 0.1])
    expected = admissible_set([Mode(A, [0, 0.04], [[0], [0.06]])], SQUARE)
    assert_same(maximal_admissible_set(A, SQUARE, flat).halfspaces, expected.halfspaces)


def test_unconverged_is_an_error():
    with pytest.raises(ConvergenceError, match="after 50 steps; the loop is not asymptotically"):
        maximal_admissible_set(rotation(1), SQUARE, max_steps=50)
    with pytest.raises(ConvergenceError, match="more than 100 faces; use a longer time step"):
        maximal_admissible_set(0.9999 * rotation(0.001), SQUARE, max_faces=100)


def test_max_steps_is_exact():
    problem = random_problem(6, "disturbed")
    steps = admissible_set(*problem).steps
    assert admissible_set(*problem, max_steps=steps).steps == steps
    with pytest.raises(ConvergenceError):
        admissible_set(*problem, max_steps=steps - 1)


def test_a_set_that_fails_its_certificate_is_an_error(monkeypatch):
    monkeypatch.setattr(recursion._Recursion, "run", lambda *_: None)  # Stops too early.
    with pytest.raises(DesignError, match="failed its invariance certificate"):
        maximal_admissible_set(0.9 * rotation(0.5), SQUARE)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"A": np.ones((2, 3))}, "A: must have shape 2 x 2, not 2 x 3"),
        ({"A": np.eye(3)}, "A: has 3 states, but the set has 2"),
        ({"A": [np.eye(2), np.eye(3)]}, "A: must be a square matrix, or a list"),
        ({"A": np.full((2, 2), np.nan)}, "A: must hold finite"),
        ({"constraints": np.eye(2)}, "constraints: must be a polytope.Polytope"),
        ({"disturbance": LINE}, "disturbance: must have 2 variables"),
        ({"disturbance": STRIP}, "disturbance: is unbounded"),
        ({"disturbance": Halfspaces.empty(2)}, "disturbance: is empty"),
        ({"backend": "cvx"}, "did you mean 'cvxpy'"),
        ({"max_steps": 0}, "max_steps: must be a whole number"),
    ],
)
def test_bad_arguments(change, message):
    with pytest.raises(InputError, match=message):
        maximal_admissible_set(**({"A": np.eye(2) / 2, "constraints": SQUARE} | change))
