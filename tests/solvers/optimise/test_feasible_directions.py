import numpy as np
import pytest

from ftcopt.solvers.optimise.feasible_directions import feasible_directions
from tests.solvers.optimise.daqp import solve_qp


def test_known_answer_and_the_sign_of_its_multiplier():
    found = feasible_directions(2 * np.eye(2), [-2, -5], [[1, 1]], [1], [0, 0])
    assert found.record.status == "optimal"
    assert found.x == pytest.approx([-0.25, 1.25], abs=1e-8)
    assert found.multipliers == pytest.approx([-2.5], abs=1e-8)


def test_a_row_that_blocked_the_way_is_released():
    # From the corner of x >= 0 and y <= x + 1, the first row met is not active at the optimum.
    found = feasible_directions(np.diag([1, 10]), [-4, -30], [[-1, 0], [-1, 1]], [0, 1], [0, 0])
    assert found.x == pytest.approx([4, 3], abs=1e-8)
    assert not found.multipliers.any()


@pytest.mark.parametrize("seed", range(4))
def test_agrees_with_daqp_on_random_polytopes(seed):
    rng = np.random.default_rng(seed)
    for _ in range(15):
        n, m = rng.integers(1, 7), rng.integers(0, 14)
        root, A = rng.normal(size=(n, n)), rng.normal(size=(m, n))
        H, E, b = root @ root.T / n + np.eye(n), 5 * rng.normal(size=n), rng.uniform(0, 1, m)
        sizes = 10.0 ** rng.integers(-6, 6, m)
        found = feasible_directions(H, E, A * sizes[:, None], b * sizes, np.zeros(n))
        other = solve_qp(H, E, A, uba=b)
        assert found.record.status == other["status"] == "optimal"
        assert found.x == pytest.approx(other["x"], abs=1e-8)
        assert -found.multipliers * sizes == pytest.approx(other["lam_a"], abs=1e-6)


def test_repeated_opposite_and_open_rows():
    A, b = [[1, 1], [2, 2], [-1, -1], [0, 0], [1, 0]], [1, 2, -1, 0, np.inf]
    found = feasible_directions(np.eye(2), [3, 1], A, b, [1, 0])
    assert found.record.status == "optimal"
    assert found.x == pytest.approx([-0.5, 1.5], abs=1e-9)


def test_effort_grows_with_the_condition_number_as_in_steepest_descent():
    # From the worst start the gradient shrinks by (c - 1) / (c + 1) in each iteration.
    for c in (10, 100):
        H, start = np.diag([1.0, c]), [1 + c, 2]
        record = feasible_directions(H, -H @ [1, 1], [], [], start, iterations=5000).record
        assert record.status == "optimal"
        assert record.iterations == pytest.approx(np.log(1e-11) / np.log((c - 1) / (c + 1)), abs=2)
    assert feasible_directions(H, -H @ [1, 1], [], [], start, iterations=9).record.status == "limit"


@pytest.mark.parametrize(
    ("H", "E", "b", "status"),
    [
        (1, 0, -1, "infeasible"),
        (1, np.nan, 1, "failed"),
        (1, 0, np.nan, "failed"),
        (0, 1, 1, "failed"),
    ],
)
def test_no_bad_problem_passes_for_solved(H, E, b, status):
    assert feasible_directions([[H]], [E], [[1]], [b], [0]).record.status == status
