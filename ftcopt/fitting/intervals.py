"""A 95 % interval for each parameter, or the reason why the data give none."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import stdtrit

from ftcopt.arrays import Array
from ftcopt.fitting.covariance import variances
from ftcopt.fitting.paths import Linearised
from ftcopt.fitting.search import Candidate, descend, moved
from ftcopt.fitting.unknowns import Unknowns
from ftcopt.fitting.weighing import by_output

LEVEL = 0.95
PROBES = 12
# A combination of parameters is not seen if its effect is below this share of their single ones.
UNSEEN = 1e-5
# In z. Beyond the first, the cost is no parabola and is traced. An end beyond the second is none.
NARROW, FAR = 0.15, np.log(100.0)


@dataclass(frozen=True)
class Intervals:
    """The ends in z, infinite where the data give none.

    ``partners`` lists, for each parameter, the others that can make up for a change in it.
    ``rise`` is the rise of the cost at its ends, and ``idle`` says that it affects no reading.
    """

    low: Array
    high: Array
    partners: list[list[int]]
    rise: Array
    idle: Any

    @property
    def identified(self) -> Any:
        """Whether each has both ends."""
        return np.isfinite(self.high - self.low)


def intervals_of(unknowns: Unknowns, best: Candidate) -> Intervals:
    """From the slopes at the minimum where the interval is narrow, and else from the profile."""
    solution, problem = best.solution, best.solution.problem
    grid, count = problem.grid, len(problem.weights)
    # The pull on the starts is a guess, and must not pass for evidence.
    loose = problem.with_spread(1e4)
    linear = Linearised(loose, solution.path, solution.p, solution.model)
    slopes = linear.following[1] * unknowns.slopes(best.z)
    sizes = np.linalg.norm(slopes, axis=0)
    idle = sizes < 1e-4
    sizes = np.where(idle, np.inf, sizes)
    left, values, right = np.linalg.svd(slopes / sizes, full_matrices=False)
    seen = values > UNSEEN
    # What rounding leaves of an unseen combination also blurs which parameters it holds.
    blur = 10 * values[~seen].max(initial=0) / values[seen].min(initial=1)
    hidden = right[~seen].T @ right[~seen]
    tied = np.sqrt(np.abs(hidden.diagonal())) > max(min(blur, 0.01), 1e-6)
    influence = (left[:, seen] / values[seen]) @ right[seen] / sizes

    noise = np.zeros((len(slopes), PROBES))
    noise[:count] = np.random.default_rng(0).standard_normal((count, PROBES))
    noise[:count] *= (problem.weights > 0)[:, None]
    rest = noise + np.column_stack(
        [linear.H @ linear.step(np.zeros(solution.path.size), column) for column in noise.T]
    )
    rest -= left[:, seen] @ (left[:, seen].T @ rest)
    series = [own[problem.weights[own] > 0] for own in by_output(grid)]
    variance, freedom = variances(
        influence, solution.residuals, (noise, rest), series, grid.readings.point
    )
    plain = influence.T @ influence
    # Where more noise is believed than the residuals have, they must not narrow the interval.
    lacking = [max(1 - 2 * np.mean(solution.residuals[own] ** 2), 0) for own in series]
    variance += np.array(lacking) @ [np.sum(influence[own] ** 2, axis=0) for own in series]
    reach = stdtrit(freedom, (1 + LEVEL) / 2) * np.sqrt(variance)
    with np.errstate(invalid="ignore", divide="ignore"):
        rise = np.nan_to_num(reach**2 / plain.diagonal())
        correlation = np.nan_to_num(plain / np.sqrt(np.outer(plain.diagonal(), plain.diagonal())))

    low, high = np.maximum(best.z - reach, unknowns.low), np.minimum(best.z + reach, unknowns.high)
    low[tied | idle], high[tied | idle] = -np.inf, np.inf
    for i in np.flatnonzero((reach > NARROW) & ~tied & ~idle):
        trend = plain[i] / plain[i, i]
        low[i], high[i] = (
            _profile_end(unknowns, best, int(i), side * reach[i], rise[i], trend)
            for side in (-1, 1)
        )
    # Ends that are both the user's bounds say nothing of the data.
    unbounded = (low <= unknowns.low) & (high >= unknowns.high)
    low[unbounded], high[unbounded] = -np.inf, np.inf
    together = np.abs(hidden) > 1e-3 * np.sqrt(np.abs(np.outer(*[hidden.diagonal()] * 2)))
    linked = np.where(tied[:, None], together & tied, np.abs(correlation) > 0.95) & ~idle
    np.fill_diagonal(linked, False)
    return Intervals(low, high, [np.flatnonzero(row).tolist() for row in linked], rise, idle)


def _profile_end(
    unknowns: Unknowns, best: Candidate, i: int, reach: float, rise: float, trend: Array
) -> float:
    """Where the cost, with the other parameters fitted anew, has risen by ``rise``.

    ``reach`` is the distance and side at which a parabola puts that, and ``trend`` how the others
    follow at first (Raue et al., Bioinformatics 25 (2009) 1923).
    """
    side, centre = np.sign(reach), best.z[i]
    bound = side * ((unknowns.high if side > 0 else unknowns.low)[i] - centre)
    typical = max(abs(centre), abs(unknowns.guess[i]), unknowns.steps[i])
    # Towards zero, a parameter that may change its sign is followed as far on the other side.
    crossing = side * centre < 0 and unknowns.low[i] <= 0 <= unknowns.high[i]
    farthest = min(bound, typical + FAR - side * centre if crossing or side * centre >= 0 else FAR)
    others = np.flatnonzero(np.arange(len(best.z)) != i)
    inside, (near, below), (far, above) = best, (0.0, 0.0), (np.inf, np.inf)
    distance = min(abs(reach), 0.5)
    for _ in range(12):
        if (distance := min(distance, farthest)) <= near:
            break
        z = inside.z + np.clip(trend * side * (distance - near), -1, 1)
        z[i] = centre + side * distance
        if not (found := moved(unknowns, inside, np.clip(z, unknowns.low, unknowns.high))):
            distance = (near + distance) / 2
            continue
        found = descend(unknowns, found, moving=others, precision=0.02 * rise, evaluations=20)
        share = np.sqrt(max(found.solution.cost - best.solution.cost, 0) / rise)
        if abs(share - 1) < 0.05:
            return float(centre + side * distance / share)
        if share < 1:
            trend = (found.z - inside.z) / (side * (distance - near))
            inside, near, below = found, distance, share
        else:
            far, above = distance, share
        if far < np.inf:
            distance = near + (far - near) * np.clip((1 - below) / (above - below), 0.15, 0.85)
        else:
            distance = min(distance / max(share, 0.3) * 1.02, distance + 2)
    if far < np.inf:
        return float(centre + side * far)
    if near >= bound:
        return float((unknowns.high if side > 0 else unknowns.low)[i])
    return float(side * np.inf)
