"""The maximal admissible set of a linear system, by the recursion of Gilbert and Tan.

O_0 is the constraint set, and O_k+1 holds the points of O_k that every step keeps in O_k. Only
the faces that the last step added can give new ones, so only they are carried back a step.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ftcopt.arrays import Array
from ftcopt.errors import ConvergenceError, DesignError, InputError
from ftcopt.sets.admissible import longrun
from ftcopt.sets.admissible.certificate import Certificate, certify_invariance
from ftcopt.sets.admissible.mode import Mode, checked_modes
from ftcopt.sets.admissible.settings import MAX_STEPS
from ftcopt.sets.shapes.frame import Frame, centred, largest_ball, locate
from ftcopt.sets.shapes.geometry import THIN
from ftcopt.sets.shapes.halfspaces import Halfspaces
from ftcopt.sets.shapes.redundancy import Indices, drop_redundant, mirror_rows, surely_cut
from ftcopt.solvers.optimise.lp import LinearProgram, check_backend, merge_records
from ftcopt.solvers.record import SolverRecord

# With several modes the faces can multiply at every step, and each costs LPs of its own.
MAX_FACES = 10_000
MAX_FACES_UNCERTAIN = 2000
# A new face must cut off this share of how far the step moved it.
NEW_FACE = 1e-10
# Beyond this distance, in a set of unit size, a face is too far off to compute with.
FAR = 1e13
_PARALLEL = "has faces too nearly parallel to tell apart"


@dataclass(frozen=True, eq=False)
class AdmissibleSet:
    """The states from which the constraints hold for ever.

    ``status`` is ``ok``, ``empty``, ``unbounded`` or ``flat``, and ``reason`` says why. ``steps``
    is the step that added the last face; for an empty set, the step that showed it to be empty.
    """

    halfspaces: Halfspaces
    status: str
    steps: int
    records: tuple[SolverRecord, ...]
    reason: str
    certificate: Certificate | None = None

    @property
    def is_empty(self) -> bool:
        """Whether no state is admissible."""
        return self.status == "empty"

    @property
    def polytope(self) -> Any:
        """The set as a ``polytope.Polytope``."""
        return self.halfspaces.to_polytope()


def admissible_set(
    modes: Mode | Sequence[Mode],
    constraints: Halfspaces,
    *,
    backend: str = "highs",
    max_steps: int = MAX_STEPS,
    max_faces: int | None = None,
    certify: bool = True,
) -> AdmissibleSet:
    """Find the largest set within ``constraints`` that no step of any mode can leave.

    Raises ConvergenceError if faces are still being added after ``max_steps``, or if more than
    ``max_faces`` are held (by default 10,000, or 2,000 with several modes), and DesignError if
    the set fails its invariance certificate.
    """
    if not isinstance(constraints, Halfspaces):
        raise InputError(f"must be Halfspaces, not {type(constraints).__name__}", "constraints")
    modes = checked_modes(modes, constraints.dimension)
    check_backend(backend)
    if max_faces is None:
        max_faces = MAX_FACES if len(modes) == 1 else MAX_FACES_UNCERTAIN
    check_counts(max_steps=max_steps, max_faces=max_faces)

    records: list[SolverRecord] = []
    kind, frame = locate(constraints.A, constraints.b, records, backend)
    if kind == "empty":
        return _empty(constraints, 0, records, "the constraints contradict each other")
    used = constraints.A.any(axis=1)
    A, b = constraints.A[used], constraints.b[used]
    frame = longrun.working_frame(modes, A, b, frame)
    recursion = _Recursion(modes, A, b, frame, backend, records)
    try:
        recursion.run(max_steps, max_faces)
        halfspaces, steps = recursion.result()
    except _Empty as empty:
        records += recursion.program.take_records("admissible set")
        return _empty(constraints, recursion.step, records, str(empty))

    certificate = certify_invariance(halfspaces, modes) if certify else None
    if certificate is not None:
        records += certificate.records[:-1]
        if not certificate.holds:
            raise DesignError(
                f"the set failed its invariance certificate (residual {certificate.residual:.1e}); "
                "use a longer time step, or limits that the steady state keeps with room to spare"
            )
    reason = {
        "ok": f"step {steps} added the last face" if steps else "the constraints are invariant",
        "unbounded": "the constraints and the dynamics leave some direction without a limit",
        "flat": "the set has no interior: the loop is unstable, or rests on a constraint",
    }[halfspaces.status]
    summed = merge_records(records) + ((certificate.record,) if certificate else ())
    return AdmissibleSet(halfspaces, halfspaces.status, steps, summed, reason, certificate)


def check_counts(**limits: int) -> None:
    """Refuse an argument that is not a positive whole number."""
    for name, limit in limits.items():
        if isinstance(limit, bool) or not isinstance(limit, int | np.integer) or limit < 1:
            raise InputError(f"must be a whole number of at least 1, not {limit!r}", name)


def _empty(like: Halfspaces, step: int, records: list[SolverRecord], why: str) -> AdmissibleSet:
    nothing = Halfspaces.empty(like.dimension)
    return AdmissibleSet(nothing, "empty", step, merge_records(records), why)


class _Empty(Exception):
    """Ends the recursion; the message is the reason."""


class _Recursion:
    """The faces found so far, as the rows of one LP in the coordinates of ``frame``."""

    def __init__(
        self,
        modes: list[Mode],
        A: Array,
        b: Array,
        frame: Frame,
        backend: str,
        records: list[SolverRecord],
    ) -> None:
        self.frame, self.backend, self.records = frame, backend, records
        self.noise = frame.noise
        self.modes = [mode.in_frame(frame) for mode in modes]
        A, b = frame.rows(A, b)
        if all(np.abs(mode.offset).max() <= 10 * self.noise for mode in self.modes):
            # A steady state on a constraint must stay exactly on it. Otherwise the steps magnify
            # rounding until it decides between an empty set and a flat one.
            self.modes = [
                replace(m, offset=0 * m.offset) if m.offset.any() else m for m in self.modes
            ]
            b[np.abs(b) <= 100 * self.noise] = 0.0
        self.rests = [rest for rest in map(longrun.resting_mode, self.modes) if rest is not None]
        self.program = LinearProgram(A, b, backend)
        self.symmetric = mirror_rows(A, b) is not None and not any(
            mode.offset.any() or mode.disturbance is not None for mode in self.modes
        )
        self.step = 0
        # For each row: its step, the row that it came from (or -1), the mode and its worst forcing.
        self.lineage: list[tuple[int, int, int, Array | float]] = [(0, -1, 0, 0.0)] * len(b)
        # Orthonormal W, and z, such that W x = z throughout the set.
        self.pinned: tuple[Array, Array] | None = None

    def run(self, max_steps: int, max_faces: int) -> None:
        """Add faces until a step adds none."""
        program, size = self.program, len(self.frame.scale)
        self._check_rest(program.A, program.b)
        next_test, next_sweep, frontier = 1, 100, 0
        while frontier < len(program.b):
            # Within as many steps as there are states, the set is as bounded as it will be.
            if self.step in (0, size):
                self._add_limits()
            rows = frontier + np.flatnonzero(program.enabled[frontier:])
            frontier = len(program.b)
            self.step += 1
            # With one mode a face has one successor. Testing each would cost more than to remove
            # the few too many that testing now and then lets in.
            test = len(self.modes) > 1 or self.step >= min(next_test, max_steps + 1)
            if test:
                next_test = self.step + math.isqrt(self.step)
            for index in range(len(self.modes)):
                self._carry_back(rows, index, test)
                if program.enabled.sum() > max_faces:
                    raise self._unconverged(f"needs more than {max_faces} faces", "max_faces")
            if len(self.modes) > 1:
                sweep = program.enabled.sum() > next_sweep
                order = range(len(program.b) - 1, -1 if sweep else frontier - 1, -1)
                try:
                    drop_redundant(program, order, self.noise)
                except DesignError:
                    raise self._unconverged(_PARALLEL, "") from None
                if sweep:
                    next_sweep = 2 * int(program.enabled.sum())
            if self.step > max_steps and frontier < len(program.b):
                raise self._unconverged(f"was still shrinking after {max_steps} steps", "max_steps")

    def result(self) -> tuple[Halfspaces, int]:
        """The set without its redundant faces, and the step of the last face."""
        program = self.program
        A, b = program.A[program.enabled], program.b[program.enabled]
        if b.min(initial=1.0) > 1e-2:
            inside, radius = np.zeros(A.shape[1]), 1.0
        else:
            inside, radius = largest_ball(A, b, self.records, self.backend)
        if radius < -THIN - self.noise:
            raise self._exhausted()
        flat = radius <= THIN + self.noise
        self.records += program.take_records("admissible set")
        order = range(len(program.b) - 1, -1, -1)
        drop_redundant(program, order, self.noise, None if flat else inside, self._descent)
        self.records += program.take_records("redundant faces")
        kept = np.flatnonzero(program.enabled)
        found = Halfspaces(*self.frame.plain_rows(program.A[kept], program.b[kept]))
        origin = self.frame.points(inside)
        if flat:
            found = found.placed("flat", Frame(origin, self.frame.scale))
        else:
            found = found.placed("solid", centred(found.A, found.b, origin, self.frame.scale))
        return found, max((self.lineage[row][0] for row in kept), default=0)

    def _carry_back(self, rows: Indices, index: int, test: bool) -> None:
        """Add, for each row h x <= b, the face h (A x + forcing) <= b unless it is implied."""
        program, mode = self.program, self.modes[index]
        H, b = program.A[rows], program.b[rows]
        forcings = mode.worst_push(H)
        A, bounds = H @ mode.A, b - (H * forcings).sum(axis=1)
        if self.pinned is not None:
            # Otherwise the unstable part of each row grows until it hides the rest.
            along = A @ self.pinned[0].T
            A, bounds = A - along @ self.pinned[0], bounds - along @ self.pinned[1]
        movement = np.abs(A - H).sum(axis=1) + np.abs(bounds - b)
        tolerance = NEW_FACE * np.minimum(1.0, movement) + 1e-12 + self.noise
        length = np.sqrt((A * A).sum(axis=1))
        constant = length <= 1e-14
        if (bounds[constant] < -tolerance[constant] - THIN).any():
            raise self._exhausted()
        length[constant] = 1.0
        A, limits = A / length[:, None], bounds / length
        new = ~constant & (movement > 0)
        doubtful = np.flatnonzero(new if test else new & (limits > 1e3))
        if test:
            doubtful = doubtful[~surely_cut(program, A[doubtful], limits[doubtful])]
        mirrors = mirror_rows(A, limits) if self.symmetric and len(doubtful) else None
        copies = doubtful[:0] if mirrors is None else doubtful[mirrors[doubtful] < doubtful]
        doubtful = doubtful if mirrors is None else doubtful[mirrors[doubtful] >= doubtful]
        if program.screens and len(near := doubtful[limits[doubtful] <= 1e3]):
            cuts, implied, _ = program.screen(A[near], ((bounds + tolerance) / length)[near])
            new[near[implied]] = False
            doubtful = np.setdiff1d(doubtful, near[cuts | implied], assume_unique=True)
        for row in doubtful:
            result = program.solve(A[row])
            if np.isnan(result.value) or result.status == "inaccurate":
                raise self._unconverged(_PARALLEL, "")
            if result.status == "infeasible":
                raise self._exhausted()
            slop = tolerance[row] + 1e-14 * np.abs(result.point).max(initial=0.0)
            new[row] = result.value * length[row] > bounds[row] + slop
            if new[row] and limits[row] > FAR:
                raise self._unconverged("has faces ever farther away", "")
        if mirrors is not None:
            new[copies] = new[mirrors[copies]]
        if test:
            self._check_rest(A[new] * length[new, None], bounds[new])
        self._add(A[new], limits[new])
        self.lineage += [
            (self.step, rows[row], index, forcings[row]) for row in np.flatnonzero(new)
        ]

    def _add(self, A: Array, b: Array) -> None:
        if len(b):
            self.program.add(A, b)
            self.symmetric = self.symmetric and mirror_rows(A, b) is not None

    def _add_limits(self) -> None:
        for mode in self.modes:
            if longrun.spectral_radius(mode) < 1 - longrun.MARGINAL:
                continue
            if longrun.drifts_out(mode, self.program, self.noise):
                raise _Empty(
                    "the loop integrates a constant input, so it drifts across a constraint"
                )
            if self.pinned is None:
                A, b, equal = longrun.unstable_limits(mode, self.program)
                if equal:
                    self.pinned = A, b
                    A, b = np.vstack([A, -A]), np.concatenate([b, -b])
                self._add(A, b)
                self.lineage += [(self.step, -1, 0, 0.0)] * len(b)

    def _check_rest(self, A: Array, b: Array) -> None:
        for rest in self.rests:
            if (rest.reach(A) > b + THIN + 1e3 * self.noise).any():
                if self.step:
                    raise _Empty("from a steady state the loop can be driven across a constraint")
                cause = " under a constant disturbance" if rest.generators.any() else ""
                raise _Empty(f"the steady state{cause} breaks a constraint")

    def _descent(self, row: int, point: Array) -> Array:
        """The worst trajectory from a point on a face: it meets the faces that this came from."""
        points = []
        _, row, index, forcing = self.lineage[row]
        while row >= 0:
            point = self.modes[index].A @ point + forcing
            points.append(point)
            _, row, index, forcing = self.lineage[row]
        return np.reshape(points, (-1, len(point)))

    def _exhausted(self) -> _Empty:
        return _Empty("from every state a constraint can be broken sooner or later")

    def _unconverged(self, what: str, setting: str) -> ConvergenceError:
        radius = max(map(longrun.spectral_radius, self.modes))
        if radius >= 1 - 1e-12:
            remedy = f"the loop is not asymptotically stable (spectral radius {radius:.6g})"
        elif not setting:
            remedy = "limit every state from both sides, with room around the steady state"
        else:
            remedy = f"use a longer time step or raise {setting} (spectral radius {radius:.6g})"
            if len(self.modes) > 1:
                remedy += ", or narrow the uncertainty"
        return ConvergenceError(f"the admissible set did not converge: it {what}; {remedy}")
