"""Runs of the nonlinear loop from the edge of a set that is exact for its linear model only."""

from __future__ import annotations

from dataclasses import dataclass

import casadi as ca
import numpy as np

from ftcopt.arrays import Array
from ftcopt.sets.closed_loop import ClosedLoop
from ftcopt.sets.proof.escape import by_name
from ftcopt.sets.proof.ranges import range_samples
from ftcopt.sets.proof.uncertain import AS_READ, UncertainFlow, flow_of
from ftcopt.sets.shapes.halfspaces import Halfspaces

STARTS = 48
# The share of the way to the edge at which a run starts. On the edge itself a start may lie on a
# limit, and the least overshoot between two time steps would count.
REACH = 0.99
# In units of the scales: the error allowed in a step, and the excess that counts as broken.
TOLERANCE, BROKEN = 1e-6, 1e-3
# The work is bounded by counts and not by the clock, so that the result repeats.
MAX_OPERATIONS, MAX_ROUNDS, STEPS_A_ROUND = 30_000_000, 200, 25
# A run whose step has shrunk to this share of the horizon has met a singularity.
STALLED = 1e-12


@dataclass(frozen=True)
class SpotCheck:
    """Of the ``starts``, some ``broke`` one of the ``limits``, and some were ``lost`` on the way.

    The others kept every limit for at least ``duration``. ``example`` is the start and the
    unknowns of the run that broke a limit first.
    """

    starts: int
    broke: int
    lost: int
    duration: float
    limits: list[str]
    example: dict[str, dict[str, float]] | None

    def describe(self, time_unit: str) -> str:
        """The finding as a clause."""
        said = f"{self.broke} of {self.starts} starts broke a limit on the nonlinear plant"
        parts = [", ".join(self.limits)] if self.limits else []
        parts.append("sampled just inside the edge")
        if self.lost:
            parts.append(f"{self.lost} could not be simulated")
        if self.broke + self.lost < self.starts:
            time = f"{self.duration:.3g} {time_unit}".strip()
            parts.append(f"{'the rest' if self.broke or self.lost else 'each'} run for {time}")
        return f"{said} ({'; '.join(parts)})"


def spot_check(
    loop: ClosedLoop, shape: Halfspaces, kept: list[int], lower: Array, upper: Array, horizon: float
) -> SpotCheck:
    """Run the saturated loop, holds included, each start at one corner of ``lower``..``upper``.

    ``shape`` is bounded, and in deviations of the ``kept`` variables in units of their scales.
    """
    flow, deviations = flow_of(loop), np.zeros((STARTS, len(loop.variables)))
    deviations[:, kept] = _near_edge(shape)
    cases = range_samples(lower, upper, np.zeros(lower.size, dtype=bool))
    # A set on a line has only two points on its edge.
    runs = np.hstack([deviations.round(9), cases[np.arange(STARTS) % len(cases)]])
    deviations, cases = np.hsplit(np.unique(runs, axis=0), [flow.size])
    starts = loop.centre + loop.scale * deviations
    used = [loop.uncertain.index(str(p).removesuffix(AS_READ)) for p in flow.p.elements()]

    times, steps, excess = _follow(flow, starts, cases[:, used], horizon)
    broke = (excess > BROKEN).any(axis=1)
    lost = ~broke & (steps < STALLED * horizon)
    first = int(np.where(broke, times, np.inf).argmin())
    return SpotCheck(
        starts=len(starts),
        broke=int(broke.sum()),
        lost=int(lost.sum()),
        duration=float(times[~broke & ~lost].min(initial=horizon)),
        limits=[name for i, name in enumerate(flow.limit_names) if (excess[:, i] > BROKEN).any()],
        example=by_name(loop, loop.d, starts[first], cases[first]) if broke.any() else None,
    )


def _near_edge(shape: Halfspaces) -> Array:
    """Points on random rays from the centre, which are spread according to the shape."""
    random, centre = np.random.default_rng(0), shape.centre()
    room, spread = shape.b - shape.A @ centre, np.diag(np.ptp(shape.bounds(), axis=0))
    for _ in range(3):
        rays = random.normal(size=(STARTS, len(spread))) @ spread
        spread = rays / (rays @ shape.A.T / room).max(axis=1, keepdims=True)
    return centre + REACH * spread


def _follow(
    flow: UncertainFlow, starts: Array, unknowns: Array, horizon: float
) -> tuple[Array, Array, Array]:
    """The time, the step and the excess over each limit with which each run ends."""
    step, count, limits = _step(flow, horizon), len(starts), flow.limits.numel()
    clocks = np.tile([0.0, 1e-4 * horizon, *np.zeros(limits), *flow.periods], (count, 1))
    runs = np.hstack([clocks, starts[:, flow.sampled], starts, unknowns])
    times, steps, excess = runs[:, 0], runs[:, 1], runs[:, 2 : 2 + limits]
    left = MAX_OPERATIONS // step.n_instructions()
    at_once = int(np.clip(left // count, 1, STEPS_A_ROUND))
    advance = step.fold(at_once)
    for _ in range(MAX_ROUNDS):
        going = (times < horizon) & (steps >= STALLED * horizon) & ~(excess > BROKEN).any(axis=1)
        if not going.any():
            break
        runs[going] = advance.map(int(going.sum()))(runs[going].T).full().T
        if (left := left - at_once * going.sum()) <= 0:
            break
    return times, steps, excess


def _step(flow: UncertainFlow, horizon: float) -> ca.Function:
    """One attempt at a Bogacki-Shampine step, which stops short at the next reading.

    It maps a run to a run: (time, step, excess, next readings, last readings, state, unknowns).
    All runs advance in one call, since a call of an integrator for each hold costs too much.
    """
    read, x = flow.sampled, flow.x
    t, wanted, excess = ca.SX.sym("t"), ca.SX.sym("h"), ca.SX.sym("excess", flow.limits.numel())
    due, seen = ca.SX.sym("due", len(read)), ca.SX.sym("seen", len(read))
    held = flow.reading(seen)

    def rate(state: ca.SX) -> ca.SX:
        return ca.substitute(held.velocity, x, state)

    h = ca.mmin(ca.vertcat(wanted, due - t))
    k1 = held.velocity
    k2 = rate(x + h / 2 * k1)
    k3 = rate(x + 3 * h / 4 * k2)
    reached = x + h / 9 * (2 * k1 + 3 * k2 + 4 * k3)
    slip = h / 72 * (-5 * k1 + 6 * k2 + 8 * k3 - 9 * rate(reached))
    error, beyond = ca.norm_2(slip / flow.scale) / TOLERANCE, ca.substitute(held.limits, x, reached)
    # Every comparison with NaN is false, so a step into the undefined is tried again shorter.
    good = ca.logic_and(error <= 1, ca.sum1(beyond) < np.inf)
    grown = ca.fmin(ca.fmin(4 * wanted, horizon / 50), 0.9 * h / ca.fmax(error, 1e-9) ** (1 / 3))
    renew = due - (t + h) <= 1e-6 * ca.DM(flow.periods)
    after = ca.vertcat(
        t + h,
        ca.if_else(h < wanted, wanted, grown),
        beyond,
        due + renew * ca.DM(flow.periods),
        seen + renew * (reached[read, 0] - seen),
        reached,
        flow.p,
    )
    run = ca.vertcat(t, wanted, excess, due, seen, x, flow.p)
    attempted = ca.if_else(good, after, ca.vertcat(t, h / 3, run[2:]))
    ended = ca.logic_or(t >= horizon, ca.mmax(ca.vertcat(0, excess)) > BROKEN)
    return ca.Function("step", [run], [ca.cse(ca.densify(ca.if_else(ended, run, attempted)))])
