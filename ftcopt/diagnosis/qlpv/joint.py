"""K and H from one LMI, by Theorem 1 of Ortiz-Torres et al. (2020), and the search for its λ."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ftcopt.arrays import Array, checked_weight, scaled_form, scaled_map, unscaled_map
from ftcopt.diagnosis.qlpv.equations import Augmented
from ftcopt.diagnosis.qlpv.settings import ObserverSettings
from ftcopt.diagnosis.qlpv.structure import ObserverStructure
from ftcopt.errors import DesignError, InputError
from ftcopt.solvers.optimise.sdp import Blocks, Indices, Lmis, Unknown, Values, solve_lmis
from ftcopt.solvers.optimise.sdp_design import CertifiedGain, unit_root
from ftcopt.solvers.optimise.sdp_norms import l2_gain
from ftcopt.solvers.record import Recorder

# The search takes the least λ whose γ is this near the best, since the gain grows with λ.
NEAR_BEST = 1.01
MULTIPLIERS = (0.3, 1.0, 3.0, 10.0, 30.0, 100.0, 1000.0)


@dataclass(frozen=True)
class JointDesign:
    """The K and γ of each λ that was ``tried``, and the H of the chosen one; in plant units."""

    inputs: list[str]
    tried: dict[float, CertifiedGain]
    multiplier: float
    H: Array

    def to_json(self) -> dict[str, Any]:
        """As it is stored."""
        figures = {
            m: {"multiplier": m, "gamma": k.bound, "K": k.gain} for m, k in self.tried.items()
        }
        search = [figures[m] | {"fastest_pole": k.fastest_pole} for m, k in self.tried.items()]
        chosen = self.tried[self.multiplier]
        checks = {"gamma_at_vertices": chosen.attained, "margins": chosen.margins}
        return figures[self.multiplier] | checks | {"inputs": self.inputs, "search": search}


def joint_inputs(model: Augmented) -> list[str]:
    """The inputs of the joint synthesis, if the theorem applies."""
    plant = model.plant
    additive = all((c.place, c.effect) == ("actuator", "bias") for c in model.channels)
    direct = model.steady(model.slopes)[len(plant.states) :, len(plant.states) :]
    if not (model.channels and additive and all(model.affine)) or direct.any():
        raise InputError(
            "needs additive actuator faults only, and outputs that are linear in the states; "
            'use "separate"',
            "synthesis",
        )
    return [channel.target for channel in model.channels]


def joint_design(
    settings: ObserverSettings, structure: ObserverStructure, record: Recorder
) -> JointDesign | None:
    """The theorem on the vertices of the form, for the user's λ or the best that is found."""
    model, plant = structure.model, structure.model.plant
    n, time, inputs = len(plant.states), plant.scales.time, joint_inputs(model)
    Q = np.diag(plant.scales.x**-2) if settings.Q is None else checked_weight(settings.Q, "Q", n)
    # States scaled so that Q weighs them alike keep the LMI well conditioned.
    chosen, sx = np.array(plant.index("inputs", inputs)), np.diag(Q) ** -0.5
    sx, su, sy = sx * (plant.scales.x / sx).max(), plant.scales.u[chosen], plant.scales.y
    vertices, schedule = structure.form.vertices * time, structure.schedule(structure.form)
    A, B = scaled_map(vertices[..., :n], sx), scaled_map(vertices[..., n + chosen], sx, su)
    C = scaled_map(model.steady(model.slopes)[n:, :n], sy, sx)
    tried, usable = dict[float, CertifiedGain](), dict[float, Array]()
    for rate in [settings.multiplier] if settings.multiplier else [m / time for m in MULTIPLIERS]:
        if pair := theorem_one(A, B, C, schedule, rate * time, record, scaled_form(Q, sx)):
            tried[rate] = pair[0].unscaled(su[:, None] / sx, sx, 1 / time, time)
            if settings.multiplier or tried[rate].fastest_pole * plant.sample_time <= 1:
                usable[rate] = unscaled_map(pair[1], np.append(sx, su), sy) / time
    if not tried:
        return None
    if not usable:
        raise DesignError("every gain of the joint synthesis is too fast for the sample_time")
    best = min(tried[rate].bound for rate in usable)
    least = min(rate for rate in usable if tried[rate].bound <= NEAR_BEST * best)
    return JointDesign(inputs, tried, least, usable[least])


def theorem_one(
    A: Array, B: Array, C: Array, schedule: list[int], multiplier: float, record: Recorder, Q: Array
) -> tuple[CertifiedGain, Array] | None:
    """K, and the H numbered in ``schedule``, by Eqs. 25-28 at one λ.

    Each input has an additive fault, and ``C`` is one matrix. K and C are common to all vertices,
    so the cross terms of Eq. 26 follow from the diagonal ones and are left out. Eq. 28 prints one
    symbol on both sides; γ is the root of the value that is minimised.
    """
    (count, n, m), numbers, gains = B.shape, np.array(schedule), max(schedule) + 1
    Z, eye = unit_root(Q), np.eye(n)
    G = np.linalg.inv(Z).astype(float)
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
    if (solution := solve_lmis(problem, record, map(schedule.index, range(gains)))) is None:
        return None
    values = solution.values
    P = np.linalg.inv(values["X1"][0])
    K, H = values["K"][0] @ P, np.linalg.solve(values["P"], values["H"]).astype(float)
    closed, bound = A - B @ K, float(np.sqrt(values["S"].item()))
    found = CertifiedGain(K, P, closed, bound, l2_gain(closed, G, Z), solution.margins)
    watching = CertifiedGain(H, values["P"][0], wide_A - H[numbers] @ wide_C, 0.0, 0.0, {})
    return (found, H) if found.checked() and watching.checked() else None
