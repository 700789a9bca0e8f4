"""Linear matrix inequalities at the vertices of a polytope, solved by cvxpy and then rechecked."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ftcopt.arrays import Array
from ftcopt.solvers.optimise.convex import solve_with_cvxpy
from ftcopt.solvers.record import Recorder, SolverRecord

Values = Mapping[str, Array]
Indices = NDArray[np.int_]
Blocks = list[list[Any]]
"""The lower triangle of a symmetric matrix, block by block; None is a block of zeros."""

SOLVER = "CLARABEL"
OPTIONS: dict[str, Any] = {"CLARABEL": {"max_threads": 1, "chordal_decomposition_enable": False}}
# How far inside each inequality the solver is asked to stay; the next is tried if the check fails.
SLACKS = (1e-7, 1e-6, 1e-4, 1e-2)
# The least margin that counts, far above the rounding of eigenvalues at a unit diagonal.
LEAST_MARGIN = 1e-11
# The solver starts with this many vertices; each round may double them, the most violated first.
FIRST_VERTICES = 16


@dataclass(frozen=True)
class Unknown:
    """``copies`` of a matrix, which is symmetric unless ``columns`` is given."""

    rows: int
    columns: int | None = None
    copies: int = 1

    def basis(self) -> Array:
        """One stack of the copies for each free number."""
        single: Array = np.eye(self.rows * (self.columns or self.rows))
        single = single.reshape(len(single), self.rows, -1)
        if self.columns is None:
            single = np.maximum(single, single.mT)[np.triu(np.ones(single.shape[1:])).ravel() > 0]
        stacks = np.einsum("cd,kij->ckdij", np.eye(self.copies), single)
        return stacks.reshape(-1, *stacks.shape[2:])


@dataclass(frozen=True)
class Lmis:
    """Minimise ``objective`` while every matrix of ``common`` and ``at`` is negative definite.

    The three functions are affine in the unknowns, which they get as arrays with the axes (trial,
    copy, row, column). ``at`` also gets the numbers of some of the ``count`` vertices, and stacks
    their matrices along the second axis. The same functions pose the problem and check its answer.
    """

    purpose: str
    unknowns: Mapping[str, Unknown]
    common: Callable[[Values], Mapping[str, Blocks]]
    at: Callable[[Values, Indices], Mapping[str, Blocks]]
    count: int
    objective: Callable[[Values], Array]


@dataclass(frozen=True)
class Solution:
    """The copies of each unknown, which passed the check, and each inequality's least margin."""

    values: dict[str, Array]
    margins: dict[str, float]


def trace(matrices: Array) -> Array:
    """The trace of each matrix, as a 1 x 1 matrix."""
    return np.trace(matrices, axis1=-2, axis2=-1)[..., None, None]


def _assembled(blocks: Blocks) -> Array:
    given = [(i, j, b) for i, row in enumerate(blocks) for j, b in enumerate(row) if b is not None]
    edges = np.cumsum([0] + [row[-1].shape[-1] for row in blocks])
    stack = np.broadcast_shapes(*(block.shape[:-2] for *_, block in given))
    matrix = np.zeros((*stack, edges[-1], edges[-1]))
    for i, j, block in given:
        rows, columns = slice(*edges[i : i + 2]), slice(*edges[j : j + 2])
        matrix[..., rows, columns] = block
        matrix[..., columns, rows] = block.mT if i > j else (block + block.mT) / 2
    return matrix


def margins_of(blocks: Blocks) -> Array:
    """Minus the largest eigenvalue at a unit diagonal: above 0 only if negative definite."""
    matrix = _assembled(blocks)
    root = np.sqrt(abs(np.diagonal(matrix, axis1=-2, axis2=-1)))
    root[root == 0] = 1.0
    largest = np.linalg.eigvalsh(matrix / root[..., None] / root[..., None, :])[..., -1]
    return -largest.ravel().astype(float)


def solve_lmis(problem: Lmis, record: Recorder, first: Iterable[int] = ()) -> Solution | None:
    """A point that meets every inequality at every vertex by its eigenvalues, or None.

    The solver sees the ``first`` vertices and a few more, then those that its answer violates.
    Its status decides nothing: only the check does.
    """
    bases = [unknown.basis() for unknown in problem.unknowns.values()]
    ends = np.cumsum([len(basis) for basis in bases])

    def values_of(numbers: Array) -> Values:
        parts = zip(problem.unknowns, np.hsplit(numbers, ends[:-1]), bases, strict=True)
        return {name: np.tensordot(part, basis, 1) for name, part, basis in parts}

    # An affine function is known from its values at zero and at each unit vector.
    trials = values_of(np.eye(ends[-1] + 1, ends[-1], -1))
    costs = problem.objective(trials).reshape(ends[-1] + 1, -1).sum(axis=1)
    start = {*first, *np.random.default_rng(0).permutation(problem.count)[:FIRST_VERTICES].tolist()}
    active = {name: set(start) for name in problem.at(trials, np.zeros(1, dtype=int))}
    slacks, guide = list(SLACKS), None

    def stacks() -> Iterable[Array]:
        yield from map(_assembled, problem.common(trials).values())
        for name, vertices in active.items():
            # A few vertices at a time, since each is dense until it is handed over.
            for some in np.array_split(sorted(vertices), -(-len(vertices) // FIRST_VERTICES)):
                yield _assembled(problem.at(trials, some)[name])

    while slacks:
        numbers, figures = _solve(costs[1:] - costs[0], stacks(), slacks[0], guide)
        if numbers is None or not np.isfinite(numbers).all():
            record(SolverRecord(problem.purpose, "SDP", **figures, residual=None))
            break
        values = values_of(numbers[None])
        common = {name: margins_of(blocks) for name, blocks in problem.common(values).items()}
        every = problem.at(values, np.arange(problem.count))
        each = {name: margins_of(blocks) for name, blocks in every.items()}
        margins = {name: float(found.min()) for name, found in (common | each).items()}
        least, grown = min(margins.values()), False
        for name, vertices in active.items():
            violated = each[name].argsort()[: (each[name] < LEAST_MARGIN).sum()].tolist()
            missed = [i for i in violated if i not in vertices]
            vertices.update(missed[: len(vertices)])
            grown |= bool(missed)
        if least < LEAST_MARGIN and not grown:
            figures["status"], slacks, guide = "inaccurate", slacks[1:], numbers
        record(SolverRecord(problem.purpose, "SDP", **figures, residual=max(-least, 0.0)))
        if least >= LEAST_MARGIN:
            return Solution({name: value[0] for name, value in values.items()}, margins)
    return None


def _solve(
    costs: Array, stacks: Iterable[Array], slack: float, guide: Array | None
) -> tuple[Array | None, dict[str, Any]]:
    """Minimise costs'z where stack[0] + sum of z[k] (stack[k + 1] - stack[0]) <= -slack I.

    Given an earlier z as ``guide``, each row and column is scaled by the size of its terms there.
    """
    import cvxpy as cp

    began, z, constraints, count = time.perf_counter(), cp.Variable(len(costs)), [], 0
    for stack in stacks:
        if guide is not None:
            diagonals = np.diagonal(stack, axis1=-2, axis2=-1)
            changes = abs(diagonals[1:] - diagonals[0])
            sizes = abs(diagonals[0]) + np.tensordot(abs(guide), changes, 1)
            root = np.sqrt(np.maximum(sizes, 1e-9 * sizes.max()) + 1e-300)
            stack = stack / root[..., None] / root[..., None, :]
        slopes = sparse.csr_array((stack[0] - stack[1:]).reshape(len(costs), -1).T)
        room = -stack[0] - slack * np.eye(stack.shape[-1])
        constraints.append(cp.PSD(cp.reshape(slopes @ z + room.ravel(), room.shape, order="C")))
        count += len(room)
    program = cp.Problem(cp.Minimize(costs / (abs(costs).max() or 1.0) @ z), constraints)
    options = {"canon_backend": "SCIPY"} | OPTIONS.get(SOLVER, {})
    status, steps = solve_with_cvxpy(program, SOLVER, options)
    return z.value, {
        "solver": SOLVER.title(),
        "status": status,
        "variables": len(costs),
        "constraints": count,
        "iterations": steps,
        "seconds": time.perf_counter() - began,
    }
