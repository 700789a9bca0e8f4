import numpy as np
import pytest
from scipy.linalg import solve_continuous_are

from ftcopt.solvers.optimise import sdp, sdp_design
from ftcopt.solvers.optimise.sdp import Lmis, Unknown, solve_lmis
from ftcopt.solvers.optimise.sdp_design import Region, feedback_gain, observer_gain
from ftcopt.solvers.optimise.sdp_norms import h2_norm, l2_gain

EYE = np.eye(2)
# Each is stable, but switching between them spirals outwards.
SWITCHING = np.array([[[-0.1, 1], [-10, -0.1]], [[-0.1, 10], [-1, -0.1]]])
DOUBLE = np.array([[[0.0, 1], [0, 0]]])


def certify(A, records):
    B = np.zeros((len(A), 2, 1))
    return feedback_gain(A, B, Region(), records.append, EYE, K=np.zeros((1, 2)))


@pytest.mark.parametrize("solver", ["CLARABEL", "SCS"])
def test_stable_vertices_without_a_common_lyapunov_matrix_get_no_certificate(solver, monkeypatch):
    monkeypatch.setattr(sdp, "SOLVER", solver)
    monkeypatch.setitem(sdp.OPTIONS, "SCS", {"max_iters": 1000})
    # Negative real eigenvalues of the product rule a common matrix out (Shorten and Narendra).
    assert np.linalg.eigvals(SWITCHING).real.max() < 0
    product = np.linalg.eigvals(SWITCHING[0] @ SWITCHING[1])
    assert np.isreal(product).all() and (product.real < 0).all()
    assert certify(SWITCHING, []) is None


def test_a_solver_that_calls_a_wrong_point_optimal_is_not_believed(monkeypatch):
    answers, solve = [], sdp._solve
    monkeypatch.setattr(sdp, "_solve", lambda *a: answers.append(solve(*a)) or answers[-1])
    assert certify(SWITCHING[:1], []) is not None
    point, figures = answers[-1]
    monkeypatch.setattr(sdp, "_solve", lambda *_: (point, figures | {"status": "optimal"}))
    records = []
    assert certify(SWITCHING, records) is None
    assert {record.status for record in records} == {"inaccurate"}
    assert all(record.residual > 0 for record in records)


def test_vertices_that_the_solver_was_not_shown_at_first_still_bind():
    sizes = np.linspace(0, 1, 1000).reshape(-1, 1, 1)
    problem = Lmis(
        "largest",
        {"t": Unknown(1)},
        lambda v: {},
        lambda v, i: {"above": [[sizes[i] - v["t"]]]},
        1000,
        lambda v: v["t"],
    )
    records = []
    assert 1 < solve_lmis(problem, records.append).values["t"].item() < 1.0001
    assert len(records) > 1 and records[-1].constraints < 100


def test_one_vertex_gives_the_regulator_and_the_kalman_filter():
    B, C = np.array([[[0.0], [1]]]), np.array([[[1.0, 0]]])
    found = feedback_gain(DOUBLE, B, Region(), [].append, EYE, np.eye(1))
    assert found.gain == pytest.approx(np.array([[1, 3**0.5]]), rel=1e-3)
    assert found.attained <= found.bound <= 1.001 * found.attained
    drift = np.diag([0.3, 2.0])
    found = observer_gain(
        DOUBLE, C, [0], Region(), [].append, drift=drift, error=EYE, direct=np.zeros((2, 1))
    )
    kalman = solve_continuous_are(DOUBLE[0].T, C[0].T, drift**2, np.eye(1)) @ C[0].T
    assert found.gain[0] == pytest.approx(kalman, rel=1e-3)


def test_poles_lie_in_the_region_between_the_vertices_too():
    A, B = np.array([[[0, 1], [k, 0]] for k in (-2.0, 3.0)]), np.array([[[0], [1]], [[0], [1.3]]])
    found = feedback_gain(A, B, Region(1, 12), [].append, EYE)
    for share in np.linspace(0, 1, 11):
        poles = np.linalg.eigvals(np.tensordot([share, 1 - share], A - B @ found.gain, 1))
        assert poles.real.max() < -1 and abs(poles).max() < 12


def test_norms_of_a_resonance():
    damping = 0.01
    A, B, C = np.array([[[0, 1], [-1, -2 * damping]]]), np.array([[0.0], [1]]), np.array([[1.0, 0]])
    assert l2_gain(A, B, C) == pytest.approx(1 / (2 * damping * np.sqrt(1 - damping**2)), rel=1e-8)
    assert h2_norm(A, B[None], C) == pytest.approx((4 * damping) ** -0.5)
    assert l2_gain(-A, B, C) == h2_norm(-A, B[None], C) == np.inf


def test_a_claimed_gain_below_that_of_a_vertex_is_refused(monkeypatch):
    monkeypatch.setattr(sdp_design, "l2_gain", lambda *given: 1.01 * l2_gain(*given))
    assert certify(SWITCHING[:1], []) is None


def test_gamma_is_still_bounded_when_its_own_solve_fails(monkeypatch):
    def only_the_gain(problem, records):
        return solve_lmis(problem, records) if problem.purpose == "tracking gain" else None

    monkeypatch.setattr(sdp_design, "solve_lmis", only_the_gain)
    one = np.eye(1)
    # x' = u with unit weights has K = 1, so the gain from δ is 1 / (s + 1).
    found = feedback_gain(0 * one[None], one[None], Region(), [].append, one, one)
    assert found.bound == pytest.approx(1, rel=1e-3)
