"""Gains for a polytope of linear models, by LMIs. Matrices come stacked by vertex, and scaled."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ftcopt.arrays import Array, unscaled_form
from ftcopt.solvers.optimise.sdp import Blocks, Indices, Lmis, Unknown, Values, solve_lmis, trace
from ftcopt.solvers.optimise.sdp_norms import h2_norm, l2_gain
from ftcopt.solvers.record import Recorder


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


@dataclass(frozen=True)
class CertifiedGain:
    """A ``gain`` and the P for which e'Pe falls at every vertex of the ``closed`` loop.

    ``bound`` is the gain that the LMIs guarantee, however fast the premises vary; ``attained`` is
    the largest that a frozen vertex has, computed without the solver.
    """

    gain: Array
    P: Array
    closed: Array
    bound: float
    attained: float
    margins: dict[str, float]
    region: Region = Region()

    @property
    def slowest_pole(self) -> float:
        """The largest real part of a pole at a vertex."""
        return float(np.linalg.eigvals(self.closed).real.max())

    @property
    def fastest_pole(self) -> float:
        """The largest size of a pole at a vertex."""
        return float(abs(np.linalg.eigvals(self.closed)).max())

    def checked(self) -> CertifiedGain | None:
        """Itself, if the gain passes: the LMIs held only its product with P or P's inverse."""
        root, decay = np.linalg.cholesky(self.P).T, self.region.decay
        turned = root @ self.closed @ np.linalg.inv(root)
        rate = -np.linalg.eigvalsh(turned + turned.mT).max() / 2
        sound = rate > decay * (1 - 1e-9) and self.attained <= self.bound * (1 + 1e-7)
        inside = self.slowest_pole < -decay and self.fastest_pole < (self.region.radius or np.inf)
        return self if sound and inside else None

    def unscaled(
        self, to_plant: Array, scales: Array, rate: float, norm: float = 1.0
    ) -> CertifiedGain:
        """In the plant's units, for an e with these ``scales``; ``closed`` stays scaled in e.

        ``to_plant`` multiplies the gain, ``rate`` the poles, and ``norm`` the bound.
        """
        region = Region(self.region.decay * rate, self.region.radius and self.region.radius * rate)
        matrices = self.gain * to_plant, unscaled_form(self.P, scales), self.closed * rate
        return CertifiedGain(
            *matrices, self.bound * norm, self.attained * norm, self.margins, region
        )

    def to_json(self, gain: str, bound: str) -> dict[str, Any]:
        """As it is stored, with these keys for the gain and the bound."""
        return {
            gain: self.gain,
            "P": self.P,
            "decay_rate": self.region.decay,
            "pole_radius": self.region.radius,
            "slowest_pole": self.slowest_pole,
            bound: self.bound,
            f"{bound}_at_vertices": self.attained,
            "margins": self.margins,
        }


def unit_root(Q: Array) -> Array:
    """Z with Z'Z a multiple of Q. Its least singular value is 1, so X is near 1 in any units."""
    root = np.linalg.cholesky(Q).T
    return root / np.linalg.norm(root, -2)


def _bound_from(P: Array, closed: Array, Z: Array) -> float:
    """A γ for which some multiple of P meets the bounded real inequality at every vertex."""
    fall, weight = -(P @ closed + closed.mT @ P), Z.T @ Z
    factor = 2 * np.linalg.eigvals(np.linalg.solve(fall, weight)).real.max()
    side = factor * P @ np.linalg.inv(Z)
    squares = np.linalg.eigvalsh(side.T @ np.linalg.solve(factor * fall - weight, side))
    return float(np.sqrt(squares.max()))


def feedback_gain(
    A: Array,
    B: Array,
    region: Region,
    record: Recorder,
    Q: Array,
    R: Array | None = None,
    K: Array | None = None,
) -> CertifiedGain | None:
    """One K for e' = (A - B K) e + δ, with a bound γ on the L2 gain from δ to e, both weighed by Q.

    With W = A X - B K X and Z'Z = Q, it minimises γ subject to [[W + W', Z⁻¹, X Z'], [., -γ² I, 0],
    [., 0, -I]] < 0. Given ``R``, it minimises a bound on the integral of e'Qe + u'Ru instead, and
    then finds the γ of that K. Given ``K``, it only certifies it.
    """
    (count, n, m), eye, Z = B.shape, np.eye(B.shape[1]), unit_root(Q)
    G, quadratic = np.linalg.inv(Z).astype(float), R is not None and K is None
    roots = [np.linalg.cholesky(M / np.diag(Q).min()).T for M in (Q, R) if M is not None]
    name = "cost" if quadratic else "L2 gain"

    # M stands for the terms that all vertices share, which keeps each vertex's LMI small.
    def common(v: Values) -> dict[str, Blocks]:
        X, M, S = v["X"], v["M"], v["S"]
        if quadratic:
            shared: Blocks = [[-M], [roots[0] @ X, -eye], [roots[1] @ v["Y"], None, -np.eye(m)]]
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
        Lmis(purpose, unknowns, common, at, count, lambda v: trace(v["S"])), record
    )
    if solution is None:
        return None
    P = np.linalg.inv(solution.values["X"][0])
    gain = solution.values["Y"][0] @ P if K is None else K
    closed = A - B @ gain
    if not quadratic:
        bound = float(np.sqrt(solution.values["S"].item()))
    elif sharper := feedback_gain(A, B, region, record, Q, K=gain):
        return sharper
    else:
        bound = _bound_from(P, closed, Z)
    attained = l2_gain(closed, G, Z)
    return CertifiedGain(gain, P, closed, bound, attained, solution.margins, region).checked()


def observer_gain(
    A: Array,
    C: Array,
    schedule: Sequence[int],
    region: Region,
    record: Recorder,
    *,
    drift: Array,
    error: Array,
    direct: Array,
    noise_bound: float | None = None,
    H: Array | None = None,
) -> CertifiedGain | None:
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
    if (solution := solve_lmis(problem, record, map(list(schedule).index, range(gains)))) is None:
        return None
    P = solution.values["P"][0]
    gain = np.linalg.solve(P, solution.values["Y"]) if H is None else H
    closed, bound = A - gain[numbers] @ C, float(size * trace(solution.values["S"]).max() ** 0.5)
    attained = h2_norm(closed, gain[numbers] + direct, error)
    return CertifiedGain(gain, P, closed, bound, attained, solution.margins, region).checked()
