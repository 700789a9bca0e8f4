"""One set of known-answer linear programs for both back ends."""

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import linprog

from ftcopt.errors import DesignError, InputError
from ftcopt.solvers.optimise.lp import LinearProgram, merge_records, solve_standard_form
from ftcopt.solvers.optimise.lp_backends import HighsBackend

both = pytest.mark.parametrize("backend", ["highs", "cvxpy"])
UP = np.array([1.0, 1.0])


def square(backend="highs"):
    return LinearProgram(np.vstack([np.eye(2), -np.eye(2)]), np.ones(4), backend)


@both
def test_rows_come_and_go(backend):
    program = square(backend)
    result = program.solve(np.array([2.0, 3.0]))
    assert (result.status, result.value) == ("optimal", pytest.approx(5))
    assert result.point == pytest.approx([1, 1])
    assert result.multipliers == pytest.approx([2, 3, 0, 0])
    program.add(UP[None], np.array([0.5]))
    assert program.solve(UP).value == pytest.approx(0.5)
    program.set_bound(4, 1.5)
    assert program.solve(UP).value == pytest.approx(1.5)
    program.drop(4)
    assert program.solve(UP).value == pytest.approx(2)


@both
def test_unbounded_and_infeasible_are_kept_apart(backend):
    program = LinearProgram(np.empty((0, 2)), np.empty(0), backend)
    assert program.solve(UP).status == "unbounded"
    program.add(np.array([[1.0, 0.0]]), np.array([1.0]))
    assert (program.solve(UP).status, program.solve(UP).value) == ("unbounded", np.inf)
    program.add(np.array([[-1.0, 0.0]]), np.array([-2.0]))
    assert (program.solve(UP).status, program.solve(UP).value) == ("infeasible", -np.inf)
    assert program.solve(np.array([1.0, 0.0])).status == "infeasible"


@both
def test_agrees_with_an_interior_point_method(backend):
    rng = np.random.default_rng(1)
    A, b = rng.normal(size=(60, 5)), rng.uniform(1, 2, 60)
    program = LinearProgram(A, b, backend)
    for objective in rng.normal(size=(5, 5)):
        expected = -linprog(-objective, A, b, bounds=(None, None), method="highs-ipm").fun
        assert program.maximise(objective).value == pytest.approx(expected, rel=1e-7)


def test_a_wrong_point_is_not_called_optimal(monkeypatch):
    answer = "optimal", np.array([1.25, 0.75]), np.array([1.0, 1.0, 0.0, 0.0]), 1
    monkeypatch.setattr(HighsBackend, "solve", lambda *_: answer)
    result = square().solve(UP)
    assert (result.status, result.residual) == ("inaccurate", pytest.approx(0.25 / 1.25))
    with pytest.raises(DesignError, match="ended as 'inaccurate'"):
        square().maximise(UP)


def test_records_sum_a_batch():
    program = square()
    program.solve(UP)
    program.solve(-UP)
    records = program.take_records("trial")
    assert program.take_records("trial") == []
    program.add(UP[None], np.array([-5.0]))
    program.solve(UP)
    (total,) = merge_records(records + program.take_records("trial"))
    assert (records[0].status, records[0].solves) == ("optimal", 2)
    assert (total.status, total.solves, total.constraints) == ("infeasible", 3, 5)


def test_standard_form():
    matrix, cost = sparse.csc_array([[1.0, 2.0]]), np.array([1.0, 1.0])
    point, record = solve_standard_form(cost, matrix, np.array([4.0]), "trial")
    assert point == pytest.approx([0, 2])
    assert record.residual < 1e-12
    point, record = solve_standard_form(cost, matrix, np.array([-4.0]), "trial")
    assert (point, record.status) == (None, "infeasible")


def test_unknown_backend():
    with pytest.raises(InputError, match="did you mean 'highs'"):
        square("hihgs")
