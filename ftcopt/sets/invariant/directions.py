"""Normals that are likely to make good faces of an invariant polytope, in scaled coordinates."""

from __future__ import annotations

import itertools
import math
from typing import Any

import casadi as ca
import numpy as np

from ftcopt.arrays import Array, scaled_map
from ftcopt.sets.proof.uncertain import UncertainFlow
from ftcopt.solvers.graphs.building import column, shared
from ftcopt.solvers.graphs.walking import walk

_MOST_CANCELLING = 8
_MOST_SIDES = 16
_AFFINE = {ca.OP_ADD, ca.OP_SUB, ca.OP_NEG, ca.OP_TWICE}


def distinct(rows: Array, angle: float = 0.02) -> Array:
    """Unit rows, without those that nearly repeat an earlier one or its opposite."""
    kept = np.empty((0, rows.shape[1]))
    for row in rows[np.isfinite(rows).all(axis=1) & rows.any(axis=1)]:
        unit = row / np.linalg.norm(row)
        if (np.abs(kept @ unit) < math.cos(angle)).all():
            kept = np.vstack([kept, unit])
    return kept


def cancelling(flow: UncertainFlow) -> Array:
    """Normals along which a nonlinear or unknown term drops out of the flow.

    A reaction that turns a concentration into heat, for one, leaves a sum of the two unchanged.
    """
    effects = _fixed_directions(flow)
    rows = []
    for effect in effects:
        for i, j in itertools.combinations(np.flatnonzero(effect), 2):
            row = np.zeros(flow.size)
            row[i], row[j] = effect[j], -effect[i]
            rows.append(row)
    for group in itertools.combinations(effects, flow.size - 1) if flow.size > 2 else ():
        _, values, basis = np.linalg.svd(np.array(group))
        if values[-1] > 1e-6:
            rows.append(np.where(np.abs(basis[-1]) < 1e-12, 0.0, basis[-1]))
    return distinct(np.reshape(rows, (-1, flow.size)), 1e-4)[:_MOST_CANCELLING]


def _fixed_directions(flow: UncertainFlow) -> Array:
    """The fixed directions in which single terms move several states at once."""
    function = flow.function(shared(flow.velocity))
    if ca.OP_CALL in map(function.instruction_id, range(function.n_instructions())):
        return np.empty((0, flow.size))
    nudges: list[ca.SX] = []

    def nudged(term: ca.SX) -> ca.SX:
        nudges.append(ca.SX.sym("nudge"))
        return term + nudges[-1]

    def apply(operation: int, operands: list[Any]) -> ca.SX:
        term = (ca.SX.unary if len(operands) == 1 else ca.SX.binary)(operation, *operands)
        return term if operation in _AFFINE else nudged(term)

    (rates,) = walk(function, [flow.x.elements(), list(map(nudged, flow.p.elements()))], apply)
    velocity, nudge = column(*rates), column(*nudges)
    slopes = ca.Function("slopes", [flow.x, flow.p, nudge], [ca.jacobian(velocity, nudge)])
    shifts = np.random.default_rng(0).uniform(0.003, 0.03, (2, flow.size)) * [[1], [-1]]
    middle = (flow.lower + flow.upper) / 2
    with np.errstate(all="ignore"):
        one, other = (
            slopes(flow.centre + shift * flow.scale, middle, 0).full().T / flow.scale
            for shift in shifts
        )
        one, other = (rows / np.linalg.norm(rows, axis=1, keepdims=True) for rows in (one, other))
    fixed = np.abs(np.abs(one) - np.abs(other)).max(axis=1) < 1e-9
    one[np.abs(one) < 1e-12] = 0.0
    return distinct(one[fixed & (np.count_nonzero(one, axis=1) > 1)], 1e-4)[:_MOST_CANCELLING]


def jacobian(flow: UncertainFlow) -> Array:
    """The scaled Jacobian at the centre, for a flow that holds nothing."""
    matrix = flow.function(ca.jacobian(flow.velocity, flow.x))(flow.centre, flow.nominal).full()
    return scaled_map(np.nan_to_num(matrix, posinf=0, neginf=0), flow.scale)


def modal(matrix: Array) -> Array:
    """Left eigenvectors; for a complex pair, a polygon that its spiral does not leave.

    A regular polygon with 2k sides holds a spiral if tan(pi / 2k) < damping / frequency.
    """
    values, vectors = np.linalg.eig(matrix.T)
    rows = []
    for value, vector in zip(values, vectors.T, strict=True):
        if value.imag == 0:
            rows.append(vector.real)
        elif value.imag > 0:
            slack = math.atan2(abs(value.real), value.imag)
            count = min(math.ceil(math.pi / max(slack, 1e-9)), _MOST_SIDES)
            rows += [(vector * np.exp(1j * math.pi * k / count)).real for k in range(count)]
    found = np.array(rows)
    found[np.abs(found) < 1e-9] = 0.0
    return distinct(found, 1e-4)
