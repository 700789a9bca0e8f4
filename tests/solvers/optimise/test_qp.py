import casadi as ca
import numpy as np
import pytest

from ftcopt.solvers.optimise.qp import OPTIMAL, _verdict, qp_function
from tests.solvers.optimise.daqp import solve_qp


def test_known_answer():
    found = solve_qp(2 * np.eye(2), [-2, -5], [[1, 1]], uba=1)
    assert found["x"] == pytest.approx([-0.25, 1.25])
    assert found["lam_a"] == pytest.approx([2.5])
    assert found["status"] == "optimal" and found["residual"] < 1e-12


@pytest.mark.parametrize(
    ("changes", "status"),
    [
        ({"lbx": 1}, "infeasible"),
        ({"lbx": 1, "ubx": 0}, "infeasible"),
        ({"g": [np.nan, 1]}, "failed"),
        ({"uba": np.nan}, "failed"),
    ],
)
def test_bad_data_give_a_status_and_no_output(changes, status, capfd):
    given = {"H": 2 * np.eye(2), "g": [-2, -5], "A": [[1, 1]], "uba": 1} | changes
    assert solve_qp(**given)["status"] == status
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(("x", "lam"), [(0.5, 0), (0.5, 0.5), (0, 1), (2, -1)])
def test_the_verdict_refuses_points_that_are_not_optimal(x, lam):
    # The least of (x - 1)² / 2 on 0..2 is at 1; each pair breaks another condition.
    status, residual = _verdict(1, 0)(ca.DM([[x, -1, 0, lam]]), x, lam, 0, 2)
    assert status != OPTIMAL and residual > 0.1


def test_it_is_one_node_of_a_scalar_graph():
    g = ca.SX.sym("g", 2)
    x, *_, status, _ = qp_function(2, 0)(np.eye(2), g, ca.DM(0, 2), [], [], -1, 1)
    x, status = ca.Function("clip", [g], [x, status])([-3, 0.5])
    assert x.full().ravel() == pytest.approx([1, -0.5]) and status == OPTIMAL
