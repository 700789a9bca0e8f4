"""A polytope along the axes and a few sparse rows, whose cost follows the sparsity of the plant.

A sampled law acts on x + drift, through sensors with errors. Until a run first leaves a box, the
drift is bounded by the rates within that box, which is all that a proof of invariance needs.
"""

from __future__ import annotations

import time
from dataclasses import dataclass
from functools import cached_property

import casadi as ca
import numpy as np

from ftcopt.arrays import Array
from ftcopt.sets.closed_loop import ClosedLoop
from ftcopt.sets.proof.uncertain import Box, used
from ftcopt.sets.reach.coordinates import helpful_rows
from ftcopt.sets.reach.equations import BoxCoordinates, BoxField
from ftcopt.sets.reach.flow import Evaluator, Flow, drift_within
from ftcopt.sets.reach.invariant import Invariance
from ftcopt.sets.reach.system import Assumptions, system_of
from ftcopt.sets.shapes.halfspaces import Halfspaces
from ftcopt.settings import Range
from ftcopt.solvers.graphs.building import column
from ftcopt.solvers.interval.symbolic import FAR
from ftcopt.solvers.record import SolverRecord

# The first box reaches this share of each scale from the operating point.
SEED = 1e-3
# How often a bound on the drift is used to find a better one.
DRIFT_ROUNDS = 3


@dataclass(frozen=True)
class Demands:
    """What a set must stand: the ``ranges`` of the loop's unknowns as two rows, and shares of the
    loop's own sensor ``errors`` and of its ``hold``."""

    ranges: Array
    errors: float = 1.0
    hold: float = 1.0


class BoxSearch:
    """Searches in the plant's own states, within ``region``. A box is not grown past ``reach``.

    The ``loose`` inputs, whose laws have states, are taken to be anything within their limits.
    ``errors`` bounds the errors of the readings that the other laws use. The plant must be an
    ordinary differential equation as it was written, with no ``features``.
    """

    def __init__(self, loop: ClosedLoop, region: Box, reach: Box) -> None:
        plant, count = loop.plant, len(loop.plant.states)
        self.plant = plant
        self._region, self._reach = np.array(region)[:, :count], np.array(reach)[:, :count]
        ranges = zip(loop.uncertain, loop.lower, loop.upper, strict=True)
        varying = {n: Range(min=low, max=high) for n, low, high in ranges if n in plant.parameters}
        self._open = system = system_of(plant, Assumptions.model_construct(parameters=varying))
        drift, earlier = ca.SX.sym("drift", count), ca.SX.sym("earlier", len(loop.uncertain))
        errors = ca.SX.sym("error", len(loop._noise))
        law = loop._noisy_law or ca.Function("law", [loop.x, loop.d, errors], [loop.commands])
        own = loop.x[count:, 0]
        held = law(column(system.x + drift, own), earlier, errors)
        fresh = law(column(system.x, own), system.unknowns[: earlier.numel(), 0], errors)
        commands, self.loose = column(plant.operating_point.u), list[str]()
        for i, (name, period) in zip(loop.driven, loop.periods.items(), strict=True):
            commands[i] = (held if period else fresh)[i]
            if used(commands[i], own):
                commands[i] = system.commands[i]
                self.loose.append(name)
        self.hold = max(loop.periods.values(), default=0.0)
        self.reads = bool(used(commands, drift))
        self._errors = np.array(list(loop._noise.values()))
        self.errors = dict(list(loop._noise.items())[i] for i in used(commands, errors))
        self._system = system.under(commands, column(earlier, errors, drift))
        self.obstacle = ""
        """The limit that stopped the last search that failed."""

    @cached_property
    def _frame(self) -> BoxCoordinates:
        return BoxCoordinates(len(self.plant.states), helpful_rows(self._open))

    @cached_property
    def _flow(self) -> Flow:
        return Flow(BoxField(self._system, self._frame))

    @cached_property
    def _rates(self) -> Evaluator:
        return Evaluator(self._flow.field.rates)

    def _invariance(self, demands: Demands, region: Array) -> Invariance:
        errors = np.outer([-1, 1], demands.errors * self._errors)
        commands = np.outer([-FAR, FAR], np.ones(len(self.plant.inputs)))
        fixed = np.hstack([demands.ranges, commands, demands.ranges, errors])

        def unknowns(box: Array) -> Array:
            widths = np.ptp(self._frame.state_bounds(box), axis=0) * (1 + 1e-9)
            drift = np.outer([-1, 1], widths)
            for _ in range(DRIFT_ROUNDS * self.reads):
                rates = self._rates(box, np.hstack([fixed, drift]))
                least, most = drift_within(rates, demands.hold * self.hold)
                # Where a rate is not known, the last bound stays.
                drift = np.array([np.fmax(least, drift[0]), np.fmin(most, drift[1])])
            return np.hstack([fixed, drift])

        return Invariance(self._flow, unknowns, (region[0], region[1]))

    def find(self, demands: Demands, growing: int = 0) -> tuple[Halfspaces | None, SolverRecord]:
        """A proved polytope around the operating point, grown in that many further searches."""
        started, search = time.perf_counter(), self._invariance(demands, self._region)
        x, room = self.plant.operating_point.x, SEED * self.plant.scales.x
        ends = np.array([x - room, x + room]).clip(*self._region)
        box = search.closure(self._frame.of_states(*ends).full().ravel())
        self.obstacle, shape = search.obstacle, None
        if box is not None and growing:
            ends = np.vstack([self._reach, self._frame.state_bounds(box)])
            room = np.array([ends.min(axis=0), ends.max(axis=0)])
            box = self._invariance(demands, room).grown(box, growing)
        if box is not None and search.holds(box):
            shape = Halfspaces(np.vstack([self._frame.rows, -self._frame.rows]) + 0.0, box + 0.0)
        return shape, SolverRecord(
            purpose="outward rates on the faces of a box",
            problem="interval",
            solver="interval arithmetic",
            status="undecided" if shape is None else "proved",
            variables=self._frame.states,
            constraints=2 * self._frame.size,
            iterations=1,
            seconds=time.perf_counter() - started,
            residual=None,
        )
