import casadi as ca
import cvxpy as cp
import numpy as np
import pytest

from ftcopt.solvers.optimise import penalty_qp
from ftcopt.solvers.optimise.penalty_qp import Penalties, PenaltyQp

SIZE, ROWS, STIFFNESS = 5, 24, 1e5


def solver(ceiling):
    """Minimises |x - goal|² / 2 and the prices of values + J x."""
    weights, forces = ca.MX.sym("weights", ROWS), ca.MX.sym("forces", ROWS)
    J, goal = ca.MX.sym("J", ROWS, SIZE), ca.MX.sym("goal", SIZE)
    x = ca.solve(ca.DM.eye(SIZE) + J.T @ ca.diag(weights) @ J, goal - J.T @ forces, "qr")
    newton = ca.Function("newton", [weights, forces, J, goal], [x, J @ x])
    prices = Penalties(*(np.full(ROWS, value) for value in (STIFFNESS, ceiling, 1e-9)))
    return PenaltyQp(newton, prices).solve


def problems(room):
    random = np.random.default_rng(0)
    for _ in range(6):
        yield (
            random.normal(size=ROWS) - room,
            random.normal(size=(ROWS, SIZE)),
            5 * random.normal(size=SIZE),
        )


@pytest.mark.parametrize("guesses", [penalty_qp.ACTIVE_SET_ITERATIONS, 1])
@pytest.mark.parametrize("room", [0, 3])
def test_it_agrees_with_clarabel_whether_or_not_the_rows_can_hold(guesses, room, monkeypatch):
    monkeypatch.setattr(penalty_qp, "ACTIVE_SET_ITERATIONS", guesses)
    solve = solver(0.0)
    for values, J, goal in problems(room):
        x = cp.Variable(SIZE)
        cost = cp.sum_squares(x - goal) / STIFFNESS + cp.sum_squares(cp.pos(values + J @ x))
        tight = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), 1e-12)
        cp.Problem(cp.Minimize(cost)).solve("CLARABEL", **tight)
        found, rows, multipliers, _, solved = solve(values, 0, 0, 100, J, goal)
        assert solved and found.full().ravel() == pytest.approx(x.value, abs=1e-4)
        assert solve(values, multipliers > 0, 0, 100, J, goal)[3] == 1
        assert rows.full().ravel() == pytest.approx(values + J @ x.value, abs=1e-3)


def test_a_cheap_row_holds_exactly():
    values, J = np.append(-1, np.full(ROWS - 1, -9)), np.eye(ROWS, SIZE)
    x, _, multipliers, *_ = solver(100.0)(values, 0, 0, 100, J, 3 * np.eye(SIZE)[0])
    assert float(x[0]) == pytest.approx(1, abs=1e-9) and float(multipliers[0]) == pytest.approx(2)


def test_it_stops_when_its_iterations_or_its_numbers_give_out():
    solve, (values, J, goal) = solver(0.0), next(problems(0))
    assert list(map(float, solve(values, 0, 0, 2, J, goal)[3:])) == [2, 0]
    assert list(map(float, solve(values, 0, 0, 100, J, goal * np.nan)[3:])) == [1, 0]
