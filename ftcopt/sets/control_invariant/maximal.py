"""The largest control-invariant set from bare matrices and polytopes, without a plant."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ftcopt.arrays import Array, checked_array
from ftcopt.errors import DesignError, InputError
from ftcopt.sets.admissible.maximal import checked_matrices, halfspaces_of, mode_of
from ftcopt.sets.admissible.mode import checked_modes
from ftcopt.sets.admissible.recursion import AdmissibleSet, check_counts
from ftcopt.sets.admissible.settings import MAX_STEPS
from ftcopt.sets.control_invariant import structure
from ftcopt.sets.control_invariant.equations import Step, System, Unbounded, scaled_system
from ftcopt.sets.control_invariant.iteration import Iteration, Vanished
from ftcopt.sets.control_invariant.settings import MAX_FACES, MAX_STATES, TOLERANCE
from ftcopt.sets.shapes.frame import Frame, chord_scale, unit_rows
from ftcopt.sets.shapes.halfspaces import Halfspaces
from ftcopt.solvers.optimise.lp import merge_records
from ftcopt.solvers.record import SolverRecord

# The steps ahead whose limits may bound a state that has none of its own.
LOOK_AHEAD = (*range(1, 2 * MAX_STATES), *(2**k for k in range(4, 13)))


def control_invariant_set(
    A: ArrayLike,
    B: ArrayLike,
    constraints: Any,
    inputs: Any,
    disturbance: Any = None,
    *,
    tolerance: float = TOLERANCE,
    max_steps: int = MAX_STEPS,
    max_faces: int = MAX_FACES,
) -> AdmissibleSet:
    """Find the states from which some input keeps x+ = A x + B u + w in ``constraints`` for ever.

    The input is chosen from the state, before w is known. The result is certified to be invariant.
    Where the largest such set is only reached in the limit, the result lies inside it.

    Parameters
    ----------
    A, B
        Matrices, or lists of vertex matrices whose mixture may change at every step.
    constraints, inputs
        The allowed x and the bounded set of u, each a ``polytope.Polytope`` or ``Halfspaces``.
    disturbance
        The bounded set of w, of either type. It may be flat, and need not hold the origin.
    tolerance
        The share of the largest set's volume that the result may lack.
    max_steps, max_faces
        Past either, ConvergenceError is raised.

    Examples
    --------
    >>> limits, inputs = Halfspaces.box([-5], [5]), Halfspaces.box([-1], [1])
    >>> result = control_invariant_set([[2.0]], [[1.0]], limits, inputs)
    >>> bool(0.999 <= result.halfspaces.support([1.0]) <= 1)
    True
    """
    limits, allowed = halfspaces_of(constraints, "constraints"), halfspaces_of(inputs, "inputs")
    spread = None if disturbance is None else halfspaces_of(disturbance, "disturbance")
    size = limits.dimension
    modes = checked_modes([mode_of(matrix, spread) for matrix in checked_matrices(A, "A")], size)
    gains = [checked_array(one, "B", (size, allowed.dimension)) for one in checked_matrices(B, "B")]
    count = max(len(modes), len(gains))
    if {len(modes), len(gains)} - {1, count}:
        raise InputError(f"must be one matrix, or {len(modes)} as in A, not {len(gains)}", "B")
    if allowed.status == "empty":
        raise InputError("is empty; give a lost actuator its value as both limits", "inputs")
    if not np.isfinite(allowed.bounds()).all():
        raise InputError("is unbounded; limit every input from both sides", "inputs")
    if isinstance(tolerance, bool) or not isinstance(tolerance, float) or not 0 < tolerance < 1:
        raise InputError(f"must be a number between 0 and 1, not {tolerance!r}", "tolerance")
    check_counts(max_steps=max_steps, max_faces=max_faces)
    steps = [Step.of(modes[k % len(modes)], gains[k % len(gains)]) for k in range(count)]
    joint = Halfspaces(np.hstack([np.zeros((len(allowed.b), size)), allowed.A]), allowed.b)
    system = scaled_system(steps, joint, *allowed.bounds())
    return largest_set(system, limits, tolerance, max_steps, max_faces)


def largest_set(
    system: System, limits: Halfspaces, tolerance: float, max_steps: int, max_faces: int
) -> AdmissibleSet:
    """The same for a :class:`System`."""
    size = limits.dimension
    if limits.status == "empty":
        return empty_set(size, "the constraints contradict each other")
    limits = _looking_ahead(system, limits)
    if limits.status == "empty":
        return empty_set(size, _LOST)
    if limits.status == "flat":
        raise DesignError("the limits leave no interior to stay in; widen them, or the inputs'")
    frame = _fitted(limits)
    A, b = frame.rows(limits.A[limits.A.any(axis=1)], limits.b[limits.A.any(axis=1)])
    system = system.seen(frame.origin, np.diag(frame.scale), np.diag(1 / frame.scale))

    # The search runs on y, with x = origin + axes y, and leaves out what no limit ever sees.
    axes = structure.spanned([step.A.T for step in system.steps], np.vstack([A, system.C]).T)
    axes = np.eye(size) if axes.shape[1] == size else axes
    seen, free, origin = axes, axes.shape[1] < size, np.zeros(size)
    if not axes.size or (limits.status != "ok" and Halfspaces(A @ axes, b).status != "ok"):
        raise Unbounded(
            "the control-invariant set is unbounded, or empty: the limits and the dynamics leave a "
            "state free to one side; limit every state from both sides"
        )
    visible = system.seen(origin, seen, seen.T)
    pinned = structure.unstable_rows(visible)
    if len(pinned):
        if (rest := _rest(visible, pinned, frame.noise)) is None:
            return empty_set(size, "a disturbance drives an unstable mode that no input can move")
        origin, axes = seen @ pinned.T @ rest, seen @ structure.complement(pinned)
    if axes.shape[1] > MAX_STATES:
        raise DesignError(
            f"the control-invariant set is too large to compute: it has {axes.shape[1]} states, "
            f"and at most {MAX_STATES} are possible; use a smaller model, or an admissible set"
        )
    system, A, b = system.seen(origin, axes, axes.T), A @ axes, b - A @ origin
    A[np.abs(A).max(axis=1, initial=0.0) < 1e-13] = 0.0
    if not axes.size:
        # Only a point is left. A dummy state that stays within |y| <= 1 lets the inputs be checked.
        system, A, b = _dummy(system, b)

    search = Iteration(system, frame.noise, max_steps, max_faces)
    try:
        body, gap = search.run(A, b, tolerance)
    except Vanished as end:
        if end.empty:
            return empty_set(size, _LOST, search.steps, search.records)
        raise DesignError(
            "the control-invariant set has no interior, or is a speck within its limits; widen "
            "the inputs' limits, narrow the disturbance, or remove limits that are very far away"
        ) from None
    certificate = search.certificate(body, A, b)
    if not certificate.holds:
        raise DesignError(
            f"the set failed its invariance certificate (residual {certificate.residual:.1e}); "
            "use a longer time step"
        )
    A, b = body.rows()
    A, equal = A @ axes.T if axes.size else np.empty((0, size)), pinned @ seen.T
    A, b = np.vstack([A, equal, -equal]), np.append(b[: len(A)], np.zeros(2 * len(equal)))
    found = Halfspaces(*frame.plain_rows(A, b + A @ origin))
    reason = "it is the largest such set"
    if gap:
        reason = f"it lies within the largest such set and lacks at most {gap:.3%} of its volume"
    status = "flat" if len(pinned) else "unbounded" if free else "ok"
    reason += _REMARKS[status]
    records = (*merge_records(search.records), certificate.record)
    return AdmissibleSet(found, status, body.steps, records, reason, certificate)


_LOST = "from every state a constraint can be broken sooner or later, whatever the input does"
_REMARKS = {
    "ok": "",
    "flat": "; it has no interior, as an unstable mode that no input can move must stay at rest",
    "unbounded": "; the constraints and the dynamics leave some direction without a limit",
}


def empty_set(
    size: int, why: str, steps: int = 0, records: Sequence[SolverRecord] = ()
) -> AdmissibleSet:
    """The result that says ``why`` no state is safe."""
    return AdmissibleSet(Halfspaces.empty(size), "empty", steps, merge_records([*records]), why)


def _looking_ahead(system: System, limits: Halfspaces) -> Halfspaces:
    """The limits, and as far as they are unbounded, what they ask of earlier states."""
    step, (H, b) = system.steps[0], unit_rows(limits.A, limits.b)
    for ahead in range(1, LOOK_AHEAD[-1] + 1):
        if limits.status != "unbounded":
            break
        b = b - step.reach(H) + np.abs(H @ step.B).sum(axis=1)
        H = H @ step.A
        # A row that has faded, or overflows, says nothing more.
        kept = np.abs(H * limits.frame.scale).max(axis=1) > 1e-6 * np.abs(b)
        H, b = unit_rows(H[kept], b[kept])
        if ahead in LOOK_AHEAD:
            limits = Halfspaces(np.vstack([limits.A, H]), np.append(limits.b, b))
    return limits


def _fitted(limits: Halfspaces) -> Frame:
    """A frame that spans the limits as far as they are bounded."""
    if limits.status == "ok":
        lower, upper = limits.bounds()
        return Frame(limits.centre(), (upper - lower) / 2)
    frame = limits.frame
    return Frame(
        frame.origin, chord_scale(limits.A, limits.b - limits.A @ frame.origin, frame.scale)
    )


def _rest(system: System, rows: Array, noise: float) -> Array | None:
    """The only value at which ``rows`` x can stay bounded, if the disturbance leaves one."""
    first, one = system.steps[0], np.eye(len(rows))
    rest = np.linalg.solve(one - rows @ first.A @ rows.T, rows @ first.points[0])
    for step in system.steps:
        if np.abs(rows @ step.A @ structure.complement(rows)).max(initial=0.0) > 1e-9:
            raise DesignError("no input can move an unstable mode, so the set has no interior")
        moved = step.points @ rows.T + (rows @ step.A @ rows.T - one) @ rest
        if np.abs(np.hstack([moved.T, rows @ step.generators])).max() > 100 * noise:
            return None
    return rest


def _dummy(system: System, b: Array) -> tuple[System, Array, Array]:
    still = Step(np.zeros((1, 1)), np.zeros((1, system.D.shape[1])), *np.zeros((2, 1, 1)))
    A = np.append(np.zeros(len(b)), [1.0, -1.0])[:, None]
    limits = np.zeros((len(system.e), 1)), system.D, system.e
    return System([still], *limits), A, np.append(b, [1.0, 1.0])
