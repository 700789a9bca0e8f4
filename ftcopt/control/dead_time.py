"""Whether a law that is designed on Padé approximations also holds the plant's exact dead times.

An approximation answers at once, and with the wrong phase at high frequencies. A quick law leans on
that, and destabilises the plant. The exact loop is the approximate one, M, fed back through the
errors Δ = exp(-θ s) - Padé(θ s). So it is stable if no eigenvalue of MΔ reaches 1 at any frequency.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import casadi as ca
import numpy as np
from scipy.linalg import schur, solve_triangular
from scipy.sparse.csgraph import csgraph_from_dense, dijkstra

from ftcopt.arrays import Array
from ftcopt.control.features import scaled_slopes
from ftcopt.plant import Plant
from ftcopt.plant.explicit import DeadTime
from ftcopt.plant.forms.scaled import scaled_model
from ftcopt.plant.linear import discretise
from ftcopt.solvers.graphs.building import column

# Default weights are raised by the first of these factors that brings the peak of MΔ down to PEAK.
FACTORS, PEAK = 3.0 ** np.arange(13), 0.3
# The approximation of DeadTime.equations for a dead time of 1; its output is the first state.
PADE_A, PADE_B = np.array([[-9.0, 6, 0], [-6, 0, 10], [-1, 0, 0]]), np.array([3.0, -4, 1])
TOO_QUICK = (
    "its law acts faster than the approximation of the dead times holds, so it may not stabilise "
    "the plant; raise {} or leave it out"
)


def process_dead_times(plant: Plant) -> list[DeadTime]:
    """The dead times that act on the plant's own states, and not on readings alone."""
    balances = column(*plant.balances[: len(plant.states) - len(plant.ode.auxiliary)])
    found = list(plant.ode.dead_times)
    acting = [item for item in found if ca.depends_on(balances, plant.terms[item.error])]
    # One dead time may feed another, and is then listed before it.
    for item in reversed(found):
        entering = column(*(plant.term(other.value) for other in acting))
        if item not in acting and ca.depends_on(entering, plant.terms[item.error]):
            acting.append(item)
    return acting


def first_effects(plant: Plant, inputs: Sequence[str]) -> Array:
    """For each state, the dead time before any of ``inputs`` can move it; infinite if none can."""
    n, chosen = len(plant.states), plant.u[plant.index("inputs", inputs)]
    pattern = ca.jacobian_sparsity(column(*plant.balances), ca.vertcat(plant.x, chosen))
    reads, added = ca.DM.ones(pattern).full() > 0, np.zeros(n)
    for item in plant.ode.dead_times:
        added[plant.index("states", item.states)] = item.length
    lengths = np.full((n + len(inputs),) * 2, np.inf)
    lengths[:, :n] = np.where(reads.T, added, np.inf)
    links = csgraph_from_dense(lengths, np.inf)
    return dijkstra(links, indices=range(n, n + len(inputs)), min_only=True)[:n]


def mismatch(plant: Plant, inputs: Sequence[str], closed: Array, law: Array, h: float) -> float:
    """The peak of MΔ for the loop z+ = ``closed`` z at the period ``h``, or z' = ``closed`` z at 0.

    z begins with the scaled states, and the scaled ``inputs`` are ``law`` z.
    """
    if not (items := process_dead_times(plant)):
        return 0.0
    T, U = schur(closed, "complex")
    if (np.abs(np.diag(T)).max() > 1 + 1e-9) if h else (np.diag(T).real.max() > 0):
        return np.inf
    free = {item.error: plant.terms[item.error] for item in items}
    rates = plant.derivative(plant.x, plant.u, plant.f, plant.w, free)
    errors = column(*free.values())
    effect = plant.call(
        plant.function([ca.vec(ca.jacobian(rates, errors))]), plant.operating_point.x
    )
    E = effect.reshape(len(items), -1).T / plant.scales.x[:, None]
    E = discretise(scaled_model(plant).A, E, h)[1] if h else E
    C, D = scaled_slopes(plant, column(*(plant.term(item.value) for item in items)))
    into = U[: len(E)].conj().T @ E
    out = C @ U[: len(E)] + D[:, plant.index("inputs", inputs)] @ law @ U
    lengths, single = np.array([(item.length, len(item.states) == 1) for item in items]).T
    top, peak = min(np.pi / h if h else np.inf, 100 / lengths.min()), 0.0
    for w in np.geomspace(min(1 / lengths.max(), top / 10), top, 200):
        s, point = 1j * w * lengths, np.exp(1j * w * h) if h else 1j * w
        lags = np.linalg.solve(s[:, None, None] * np.eye(3) - PADE_A, PADE_B[:, None])[:, 0, 0]
        M = out @ solve_triangular(point * np.eye(len(T)) - T, into)
        error = np.exp(-s) - np.where(single, 1 / (1 + s), lags)
        peak = max(peak, np.abs(np.linalg.eigvals(M * error)).max())
    return float(peak)


def detuning(peak: Callable[[float], float], low: float = PEAK) -> float:
    """The least factor on a weight whose ``peak`` is ``low``, or else about as low as any gets."""
    peaks = []
    for factor in FACTORS:
        peaks.append(peak(factor))
        if peaks[-1] <= low:
            return float(factor)
    return float(FACTORS[np.argmax(np.array(peaks) <= 1.2 * min(peaks))])
