"""The offline design of the accommodation law's tracking gain."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ftcopt.arrays import Array
from ftcopt.errors import DesignError
from ftcopt.plant import Plant
from ftcopt.plant.forms.qlpv.polytope import Box, Polytope
from ftcopt.plant.forms.qlpv.search import Pairs
from ftcopt.plant.linear import discretise
from ftcopt.solvers.optimise.sdp_design import Certified, Records, Region, feedback_gain

# The default radius, in units of the plant's typical rate.
RADIUS = 20.0
# The weight on the inputs grows by these factors until the gain suits the sample time.
CAUTION = (1.0, 1e2, 1e4)
# In the steady shift, states that are not held and the inputs weigh this little.
SLIGHT = 1e-4


@dataclass(frozen=True)
class Wishes:
    """What is asked of the gain: scaled weights, and the rest in the plant's units."""

    inputs: Sequence[str]
    Q: Array
    R: Array | None
    K: Array | None
    decay: float | None
    radius: float | None
    period: float
    default_R: bool


@dataclass
class GainProblem:
    """The gain's LMIs on one polytope of [A B ...], with no R for the least γ.

    Time is in units of the longest time constant, so that a stiff plant's slow modes, which decide
    γ, do not sink below the solver's tolerance.
    """

    plant: Plant
    polytope: Polytope
    box: Box
    wishes: Wishes
    records: Records

    @cached_property
    def sizes(self) -> Array:
        """The scales of the states, evened out so that the same error in each costs about alike.

        An error in a fast state is soon over. Left unscaled it would count for nothing, and the
        gain on that state would be left to chance.
        """
        scales, weights = self.plant.scales, np.diag(self.wishes.Q)
        speeds = abs(np.diagonal(self.polytope.vertices, axis1=1, axis2=2)).mean(axis=0)
        costs = weights / np.maximum(speeds[: len(weights)] * scales.slowest, 1.0)
        return scales.x * np.sqrt(costs.max() / costs)

    @cached_property
    def to_plant(self) -> Array:
        """The factors that take a scaled K to the plant's units."""
        scales = self.plant.scales
        return scales.u[self.plant.index("inputs", self.wishes.inputs)][:, None] / self.sizes

    def _scaled(self, matrices: Array) -> tuple[Array, Array]:
        scales, n = self.plant.scales, len(self.plant.states)
        chosen = self.plant.index("inputs", self.wishes.inputs)
        rows = matrices / self.sizes[:, None] * scales.slowest
        return rows[..., :n] * self.sizes, rows[..., n:][..., chosen] * scales.u[chosen]

    @cached_property
    def pairs(self) -> Pairs:
        """The scaled (A, B) of every vertex."""
        fault = f"not controllable by {', '.join(self.wishes.inputs)}"
        remedy, rate = (
            "give the controller another input, or narrow the box",
            1 / self.plant.scales.slowest,
        )
        return Pairs(*self._scaled(self.polytope.vertices), rate, self.plant.states, fault, remedy)

    def regions(self) -> list[Region]:
        """The pole regions to try. A gain from elsewhere need only meet what the user asks."""
        wishes, time = self.wishes, self.plant.scales.slowest
        radius = wishes.radius and wishes.radius * time
        if wishes.K is not None:
            return [Region((wishes.decay or 0.0) * time, radius)]
        if radius is None:
            radius = time / max(self.plant.scales.time / RADIUS, wishes.period)
            radius = max(radius, 1.5 * float(abs(np.linalg.eigvals(self.pairs.A)).max()))
        if wishes.decay is not None:
            return [Region(wishes.decay * time, radius)]
        decay = max(min(1.0, self.pairs.ceiling(), radius) / 2, 0.0)
        return [Region(decay * share, radius) for share in (1.0, 0.1)]

    def certified(
        self, region: Region, R: Array | None, K: Array | None = None
    ) -> Certified | None:
        """The scaled gain for the continuous loop; its γ is in the plant's unit of time."""
        stretch = self.sizes / self.plant.scales.x
        Q = self.wishes.Q * np.outer(stretch, stretch)
        error = np.linalg.cholesky(Q).T.astype(float)
        return feedback_gain(
            self.pairs.A,
            self.pairs.B,
            region,
            self.records,
            push=np.linalg.inv(error) * self.plant.scales.slowest,
            error=error,
            cost=None if R is None else (Q, R),
            K=None if K is None else K / self.to_plant,
        )

    def solve(self, region: Region) -> Certified | None:
        """A certified gain under which the sampled plant is stable too."""
        wishes = self.wishes
        free = wishes.default_R and wishes.K is None and wishes.R is not None
        for factor in CAUTION if free else (1.0,):
            found = self.certified(
                region, None if wishes.R is None else factor * wishes.R, wishes.K
            )
            if found is None or self._objection(found.gain) is None:
                return found
        return None

    def _objection(self, K: Array) -> DesignError | None:
        linear, step = self.plant.linearise().checked(), self.wishes.period * self.pairs.rate
        A, B = self._scaled(np.hstack([linear.A, linear.B]))
        if np.linalg.eigvals(A - B @ K).real.max() >= 0:
            return DesignError(
                "the gain holds on the vertices of the form, but the plant itself is unstable "
                'under it at the operating point; design on vertices = "slopes"',
                "vertices",
            )
        for pair in [(A, B), *zip(self.pairs.A, self.pairs.B, strict=True)] if step else ():
            held, moved = discretise(*pair, step)
            if abs(np.linalg.eigvals(held - moved @ K)).max() >= 1:
                return DesignError(
                    f"the gain is unstable when held for {self.wishes.period:g}; shorten the "
                    "sample_time, lower the gain or pole_radius, or set continuous = true"
                )
        return None

    def cause(self, region: Region) -> DesignError | None:
        """A gain of the user's that is not stable, or one that fails outside its polytope."""
        wishes, pairs = self.wishes, self.pairs
        if wishes.K is not None:
            worst = np.linalg.eigvals(pairs.A - pairs.B @ (wishes.K / self.to_plant)).real.max()
            if worst >= 0:
                return DesignError(
                    f"leaves a pole with real part {worst * pairs.rate:.4g} at a vertex; the law "
                    "is u = K (reference - x), so check the sign, or narrow the box",
                    "K",
                )
        found = self.certified(region, wishes.R, wishes.K)
        return self._objection(found.gain) if found else None

    def tradeoff(self, region: Region) -> list[dict[str, Any]]:
        """The least γ for some pole radii around the one in use."""
        designs, rate = [], self.pairs.rate
        middle = region.radius or RADIUS
        for radius in (middle / 4, middle / 2, middle, 2 * middle):
            wider = replace(region, radius=radius)
            if not self.pairs.obstacle(wider) and (found := self.certified(wider, None)):
                figures = {"K": found.gain * self.to_plant, "gamma": found.bound}
                designs.append({"series": "least γ", "note": f"{radius * rate:.3g}"} | figures)
        return designs


def steady_shift(plant: Plant, inputs: Sequence[str], held: Sequence[str]) -> Array:
    """The matrix from an excess in (x', held) to the change of (x, inputs) that removes it.

    The state stays steady, and the ``held`` variables as near as the inputs can keep them.
    """
    linear, scales, n = plant.linearise().checked(), plant.scales, len(plant.states)
    chosen = plant.index("inputs", inputs)
    slopes = dict(zip(plant.outputs, np.hstack([linear.C, linear.D[:, chosen]]), strict=True))
    slopes |= dict(zip(plant.states, np.eye(n, n + len(chosen)), strict=True))
    columns = np.append(scales.x, scales.u[chosen])
    rows = np.append(SLIGHT * scales.x / scales.time, [scales.named[name] for name in held])
    matrix = np.vstack([np.hstack([linear.A, linear.B[:, chosen]]), *map(slopes.__getitem__, held)])
    slight = SLIGHT * np.diag(np.append(np.ones(n), [1e-2] * len(chosen)))
    inverse = np.linalg.pinv(np.vstack([matrix * columns / rows[:, None], slight]), rcond=1e-14)
    return -inverse[:, : len(rows)] * columns[:, None] / rows
