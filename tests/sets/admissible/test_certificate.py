"""The invariance certificate holds up to the exact limit, and fails past it."""

from dataclasses import replace

import numpy as np
import pytest

from ftcopt.errors import InputError
from ftcopt.sets.admissible import certificate
from ftcopt.sets.admissible.certificate import certify_invariance
from ftcopt.sets.admissible.mode import Mode
from ftcopt.sets.shapes.halfspaces import Halfspaces
from ftcopt.solvers.optimise.lp_batch import maximise_each

SQUARE = Halfspaces.box([-1, -1], [1, 1])
HALF = np.eye(2) / 2


@pytest.mark.parametrize(
    "build",
    [
        lambda r: [Mode([[0.5, r], [0, 0.5]])],
        lambda r: [Mode(HALF, offset=[0, -r])],
        lambda r: [Mode(HALF, generators=[[r / 2, -r / 2], [0, 0]])],
        lambda r: [Mode(HALF, disturbance=Halfspaces([[-1, 0], [0, -1], [1, 1]], [0, 0, r]))],
        lambda r: [Mode(HALF), Mode(2 * r * np.eye(2))],
    ],
)
def test_limit_is_sharp(build):
    assert certify_invariance(SQUARE, build(0.5)).record.status == "proved"
    failed = certify_invariance(SQUARE, build(0.50001))
    assert (failed.holds, failed.record.status) == (False, "refuted")
    assert 0.99e-5 < failed.residual < 2.01e-5
    assert SQUARE.contains(failed.counterexample)


def test_a_short_step_does_not_hide_a_leak():
    mode = Mode([[1, 1e-8], [-1e-8, 1]])
    assert not certify_invariance(SQUARE, [mode]).holds


def test_unbounded_sets():
    strip = Halfspaces([[1, 0], [-1, 0]], [1, 1])
    assert certify_invariance(strip, [Mode([[0.5, 0], [7, 3]])]).holds
    mode = Mode([[0.5, 1e-3], [0, 0.5]])
    failed = certify_invariance(strip, [mode])
    assert (failed.holds, failed.residual) == (False, np.inf)
    assert not strip.contains(mode.A @ failed.counterexample)


def test_polygon_of_400_faces_needs_few_multipliers():
    angles = np.arange(400) * np.pi / 200
    polygon = Halfspaces(np.column_stack([np.cos(angles), np.sin(angles)]), np.ones(400))
    # Half a face's turn takes each corner, at 1 / cos, to the middle of a face.
    cos, sin = np.cos(np.pi / 400), np.sin(np.pi / 400)
    turn = np.array([[cos, -sin], [sin, cos]])
    passed = certify_invariance(polygon, [Mode(cos * turn)])
    assert passed.holds
    assert passed.record.variables <= 2 * 404
    assert certify_invariance(polygon, [Mode(turn)]).residual == pytest.approx(1 / cos - 1)


def test_the_solver_is_not_believed(monkeypatch):
    honest = certificate.solve_standard_form

    def lying(*arguments):
        weights, record = honest(*arguments)
        return weights / 2, record

    def lying_batch(*arguments, **options):
        found = maximise_each(*arguments, **options)
        return replace(found, weights=found.weights / 2, solved=found.solved | True)

    monkeypatch.setattr(certificate, "solve_standard_form", lying)
    monkeypatch.setattr(certificate, "maximise_each", lying_batch)
    assert not certify_invariance(SQUARE, [Mode(1.5 * np.eye(2))]).holds
    # No face of the square is the image of another, so these multipliers must come from a solver.
    turn = Mode([[0.4, 0.1], [-0.1, 0.4]])
    assert certify_invariance(SQUARE, [turn]).record.status == "undecided"
    monkeypatch.setattr(certificate, "ROOM", np.inf)
    assert certify_invariance(SQUARE, [turn]).record.status == "undecided"
    assert not certify_invariance(SQUARE, [Mode(1.5 * np.eye(2))]).holds
    monkeypatch.setattr(certificate, "solve_standard_form", honest)
    assert certify_invariance(SQUARE, [turn]).record.status == "proved"


def test_empty_set_is_refused():
    with pytest.raises(InputError, match="nothing to certify"):
        certify_invariance(Halfspaces.empty(2), [Mode(HALF)])
