"""The batched simplex method against SciPy's interior-point method."""

import numpy as np
from pytest import approx
from scipy.optimize import linprog

from ftcopt.solvers.optimise.lp_batch import maximise_each

RANDOM = np.random.default_rng(0)
A, B, OBJECTIVES = RANDOM.normal(size=(60, 6)), RANDOM.uniform(1, 2, 60), RANDOM.normal(size=(8, 6))


def best(objective, A=A, b=B):
    return -linprog(-objective, A, b, bounds=(None, None), method="highs-ipm").fun


def test_each_program_may_have_its_own_bounds():
    bounds = B * np.random.default_rng(1).uniform(0.5, 1, (8, 60))
    found = maximise_each(A, bounds, OBJECTIVES, "trial")
    expected = [best(c, b=b) for c, b in zip(OBJECTIVES, bounds, strict=True)]
    assert found.solved.all() and found.record.solves == 8
    assert found.lower == approx(expected) and found.upper == approx(expected)


def test_a_goal_stops_it_early_with_bounds_that_hold():
    expected = np.array([best(c) for c in OBJECTIVES])
    goals = expected * np.resize([0.5, 2.0], 8)
    found = maximise_each(A, B, OBJECTIVES, "trial", goals=goals)
    assert (found.lower <= expected + 1e-9).all() and (found.upper >= expected - 1e-9).all()
    assert (found.lower > goals)[::2].all() and not (found.lower > goals)[1::2].any()
    assert found.record.iterations < maximise_each(A, B, OBJECTIVES, "trial").record.iterations


def test_a_row_can_be_left_out():
    found = maximise_each(A, B, A[:8], "trial", without=np.arange(8))
    assert found.upper == approx(
        [best(A[k], np.delete(A, k, 0), np.delete(B, k)) for k in range(8)]
    )


def test_an_unbounded_or_infeasible_program_is_left_unsolved():
    bounds = np.array([[1.0, 1.0], [1.0, 1.0], [-2.0, 1.0]])
    found = maximise_each(np.array([[1.0, 0], [-1, 0]]), bounds, np.eye(2)[[0, 1, 0]], "trial")
    assert found.solved.tolist() == [True, False, False]
    assert (found.upper[1], found.lower[2]) == (np.inf, -np.inf)
