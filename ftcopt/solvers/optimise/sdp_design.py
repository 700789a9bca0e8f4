"""Gains for a polytope of linear models, by LMIs. Matrices come stacked by vertex, and scaled."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from ftcopt.arrays import Array
from ftcopt.solvers.optimise.sdp import Blocks, Indices, Lmis, Unknown, Values, solve_lmis, trace
from ftcopt.solvers.optimise.sdp_norms import h2_norm, l2_gain
from ftcopt.solvers.record import SolverRecord

Records = list[SolverRecord]


@dataclass(frozen=True)
class Region:
    """Poles whose real part is below -``decay`` and whose size is below ``radius``."""

    decay: float = 0.0
    radius: float | None = None

    def inequalities(self, W: Array, X: Array) -> dict[str, Blocks]:
        """The LMIs for W = A X, or for W = X A."""
        found = {"decay rate": [[W + W.mT + 2 * self.decay * X]]} if self.decay else {}
        if self.radius is not None:
            found["pole radius"] = [[-X], [W / self.radius, -X]]
        return found

    def holds(self, closed: Array) -> bool:
        """Whether the poles of every one of these matrices lie inside."""
        poles = np.linalg.eigvals(closed)
        return bool(poles.real.max() < -self.decay and abs(poles).max() < (self.radius or np.inf))


@dataclass(frozen=True)
class Certified:
    """A ``gain`` and the P for which e'Pe falls at every vertex of the ``closed`` loop.

    ``bound`` is the gain that the LMIs guarantee, however fast the premises vary; ``attained`` is
    the largest that a frozen vertex has, computed without the solver.
    """

    gain: Array
    P: Array
    closed: Array
    bound: float
    attained: float
    margins: dict[str, float] = field(default_factory=dict)


def _checked(found: Certified, region: Region) -> Certified | None:
    """Test the gain itself: the LMIs were checked on its product with the Lyapunov matrix."""
    root = np.linalg.cholesky(found.P).T
    turned = root @ found.closed @ np.linalg.inv(root)
    rate = -np.linalg.eigvalsh(turned + turned.mT).max() / 2
    sound = rate > region.decay * (1 - 1e-9) and found.attained <= found.bound * (1 + 1e-7)
    return found if sound and region.holds(found.closed) else None


def _root(weight: Array) -> Array:
    values, vectors = np.linalg.eigh(weight)
    return (vectors * np.sqrt(np.maximum(values, 0))).T


def _bound_from(P: Array, closed: Array, push: Array, error: Array) -> float:
    """A γ for which some multiple of P meets the bounded real inequality at every vertex."""
    fall, weight = -(P @ closed + closed.mT @ P), error.T @ error
    factor = 2 * np.linalg.eigvals(np.linalg.solve(fall, weight)).real.max()
    entry = factor * P @ push
    squares = np.linalg.eigvalsh(entry.T @ np.linalg.solve(factor * fall - weight, entry))
    return float(np.sqrt(squares.max()))


def feedback_gain(
    A: Array,
    B: Array,
    region: Region,
    records: Records,
    *,
    push: Array,
    error: Array,
    cost: tuple[Array, Array] | None = None,
    K: Array | None = None,
) -> Certified | None:
    """One K for e' = (A - B K) e + push δ, with a bound γ on the L2 gain from δ to ``error`` e.

    With W = A X - B K X, it minimises γ subject to [[W + W', push, X error'], [., -γ² I, 0],
    [., 0, -I]] < 0. Given ``cost`` = (Q, R), it minimises a bound on the integral of e'Qe + u'Ru
    instead, and then finds the γ of that K. Given ``K``, it only certifies it.
    """
    (count, n, m), eye = B.shape, np.eye(B.shape[1])
    # Weights of unit size keep X near 1 in any units; γ is scaled back below.
    sizes = np.linalg.norm(push, 2), np.linalg.norm(error, -2)
    G, Z = push / sizes[0], error / sizes[1]
    quadratic = cost is not None and K is None
    if cost is not None and quadratic:
        Z, U = (_root(weight / np.diag(cost[0]).min()) for weight in cost)

    name = "cost" if quadratic else "L2 gain"

    # M stands for the terms that all vertices share, which keeps each vertex's LMI small.
    def common(v: Values) -> dict[str, Blocks]:
        X, M, S = v["X"], v["M"], v["S"]
        if quadratic:
            shared: Blocks = [[-M], [Z @ X, -eye], [U @ v["Y"], None, -np.eye(m)]]
            return {"Lyapunov matrix": [[-S], [eye, -X]], "cost, shared terms": shared}
        shared = [[-M], [G.T, -S * eye], [Z @ X, None, -eye]]
        return {"Lyapunov matrix": [[-X]], "L2 gain, shared terms": shared}

    def at(v: Values, i: Indices) -> dict[str, Blocks]:
        W = A[i] @ v["X"] - B[i] @ (v["Y"] if K is None else K @ v["X"])
        return {name: [[W + W.mT + v["M"]]]} | region.inequalities(W, v["X"])

    unknowns = {"X": Unknown(n), "M": Unknown(n), "S": Unknown(n if quadratic else 1)}
    unknowns |= {"Y": Unknown(m, n)} if K is None else {}
    purpose = "tracking gain" if K is None else "L2 gain of the tracking error"
    solution = solve_lmis(
        Lmis(purpose, unknowns, common, at, count, lambda v: trace(v["S"])), records
    )
    if solution is None:
        return None
    P = np.linalg.inv(solution.values["X"][0])
    gain = solution.values["Y"][0] @ P if K is None else K
    closed = A - B @ gain
    if not quadratic:
        bound = float(np.sqrt(solution.values["S"].item()) * sizes[0] * sizes[1])
    elif sharper := feedback_gain(A, B, region, records, push=push, error=error, K=gain):
        return sharper
    else:
        bound = _bound_from(P, closed, push, error)
    attained = l2_gain(closed, push, error)
    return _checked(Certified(gain, P, closed, bound, attained, solution.margins), region)


def observer_gain(
    A: Array,
    C: Array,
    schedule: Sequence[int],
    region: Region,
    records: Records,
    *,
    drift: Array,
    error: Array,
    direct: Array,
    noise_bound: float | None = None,
    H: Array | None = None,
) -> Certified | None:
    """Gains for e' = (A - H C) e + drift d - (H + direct) n; vertex i uses number ``schedule[i]``.

    It minimises a bound on the variance of ``error`` e for white d and n, as a Kalman filter does.
    The result's ``bound`` is on the H2 norm from n alone, and is kept below ``noise_bound``. Given
    ``H``, it only certifies it.
    """
    (count, p, n), numbers = C.shape, np.array(schedule)
    size, gains = np.linalg.norm(error, 2), max(schedule) + 1
    weight = error.T @ error / size**2

    def product(v: Values) -> Array:
        return v["Y"] if H is None else v["P"] @ H

    def common(v: Values) -> dict[str, Blocks]:
        found: dict[str, Blocks] = {"noise": [[-v["S"]], [product(v) + v["P"] @ direct, -v["P"]]]}
        if noise_bound is not None:
            found["noise bound"] = [[trace(v["S"]) * (size / noise_bound) ** 2 - 1]]
        return found

    def at(v: Values, i: Indices) -> dict[str, Blocks]:
        V = v["P"] @ A[i] - product(v)[:, numbers[i]] @ C[i]
        return {"error variance": [[V + V.mT + weight]]} | region.inequalities(V, v["P"])

    def objective(v: Values) -> Array:
        return trace(v["S"]) + trace(drift.T @ v["P"] @ drift)

    unknowns = {"P": Unknown(n), "S": Unknown(p, copies=gains)}
    unknowns |= {"Y": Unknown(n, p, gains)} if H is None else {}
    problem = Lmis("observer", unknowns, common, at, count, objective)
    if (solution := solve_lmis(problem, records, map(list(schedule).index, range(gains)))) is None:
        return None
    P = solution.values["P"][0]
    gain = np.linalg.solve(P, solution.values["Y"]) if H is None else H
    closed, bound = A - gain[numbers] @ C, float(size * trace(solution.values["S"]).max() ** 0.5)
    attained = h2_norm(closed, gain[numbers] + direct, error)
    return _checked(Certified(gain, P, closed, bound, attained, solution.margins), region)


def joint_gains(
    A: Array,
    B: Array,
    C: Array,
    schedule: Sequence[int],
    multiplier: float,
    records: Records,
    *,
    push: Array,
    error: Array,
) -> tuple[Certified, Array] | None:
    """K, and the H numbered in ``schedule``, by Theorem 1 of Ortiz-Torres et al. (2020) at one λ.

    Each input has an additive fault, and ``C`` is one matrix. K and C are common to all vertices,
    so the theorem's cross terms follow from the diagonal ones and are left out.
    """
    (count, n, m), numbers, gains = B.shape, np.array(schedule), max(schedule) + 1
    sizes = np.linalg.norm(push, 2), np.linalg.norm(error, -2)
    G, Z, eye = push / sizes[0], error / sizes[1], np.eye(n)
    wide_A = np.pad(np.concatenate([A, B], axis=2), ((0, 0), (0, m), (0, 0)))
    wide_C = np.pad(C, ((0, 0), (0, m)))
    upper, lower = np.eye(n + m)[:n], np.eye(n + m)[n:]

    def at(v: Values, i: Indices) -> dict[str, Blocks]:
        X = upper.T @ v["X1"] @ upper + lower.T @ v["X2"] @ lower
        M = v["K"] @ upper + v["X2"] @ lower
        W = A[i] @ v["X1"] - B[i] @ v["K"]
        V = v["P"] @ wide_A[i] - v["H"][:, numbers[i]] @ wide_C
        # The second and third rows and columns are divided by sqrt(λ); P absorbs what is left.
        return {
            "Theorem 1": [
                [W + W.mT],
                [-(B[i] @ M).mT / multiplier**0.5, -2 * X],
                [None, np.eye(n + m), V + V.mT],
                [G.T, None, None, -v["S"] * eye],
                [Z @ v["X1"], None, None, None, -eye],
            ]
        }

    def common(v: Values) -> dict[str, Blocks]:
        return {"Lyapunov matrix of the observer": [[-v["P"]]]}

    unknowns = {"X1": Unknown(n), "X2": Unknown(m), "P": Unknown(n + m), "S": Unknown(1)}
    unknowns |= {"K": Unknown(m, n), "H": Unknown(n + m, len(C), gains)}
    problem = Lmis("Theorem 1", unknowns, common, at, count, lambda v: v["S"])
    if (solution := solve_lmis(problem, records, map(list(schedule).index, range(gains)))) is None:
        return None
    values = solution.values
    P = np.linalg.inv(values["X1"][0])
    K, H = values["K"][0] @ P, np.linalg.solve(values["P"], values["H"]).astype(float)
    closed, bound = A - B @ K, float(np.sqrt(values["S"].item()) * sizes[0] * sizes[1])
    found = Certified(K, P, closed, bound, l2_gain(closed, push, error), solution.margins)
    watching = Certified(H, values["P"][0], wide_A - H[numbers] @ wide_C, 0.0, 0.0)
    return (found, H) if _checked(found, Region()) and _checked(watching, Region()) else None
