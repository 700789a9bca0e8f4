"""The search for counterexamples by simulation, which shares no arithmetic with a proof.

A run holds the commands of sampled controllers, and its unknowns are constant. Runs that may refute
a set are followed one by one with CVODES. Runs that are only counted advance together by
Runge-Kutta steps, since a call of an integrator for each hold would cost too much.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import chain
from typing import Any

import casadi as ca
import numpy as np

from ftcopt.arrays import Array
from ftcopt.sets.closed_loop import ClosedLoop
from ftcopt.sets.findings import SpotCheck
from ftcopt.sets.proof.possible import PossibleStates
from ftcopt.sets.proof.sampling import EdgeRays, level_edge, range_samples
from ftcopt.sets.proof.uncertain import AS_READ, UncertainFlow, flow_of
from ftcopt.sets.shapes.halfspaces import Halfspaces
from ftcopt.sets.shapes.level_shells import Batch, Coordinates
from ftcopt.solvers.graphs.building import shared
from ftcopt.solvers.integrate import cvodes
from ftcopt.solvers.integrate.schemes import BOGACKI_SHAMPINE, CLASSIC

_PRECISION = 1e-11
_MOST_STEPS = 400
# Held runs come in two rounds: (runs, moments looked at in a hold, whether inside the ranges too).
_ROUNDS = ((200, 3, False), (50, 11, True))
_NARROWINGS = 5

STARTS = 48
# Other laws may have filled the dead times: by doing nothing, the same, or the opposite.
PASTS = (0.0, 1.0, -1.0)
# The share of the way to the edge at which a spot check starts. On the edge itself a start may lie
# on a limit, and the least overshoot between two time steps would count.
REACH = 0.99
# In units of the scales: the error allowed in a step, and the excess that counts as broken.
TOLERANCE, BROKEN = 1e-6, 1e-3
# The work is bounded by counts and not by the clock, so that the result repeats.
MAX_OPERATIONS, MAX_ROUNDS, STEPS_A_ROUND = 30_000_000, 200, 25
# A run whose step has shrunk to this share of the horizon has met a singularity.
STALLED = 1e-12


@dataclass(frozen=True)
class Escape:
    """A run with constant ``unknowns`` that ends ``excess`` beyond a ``face``.

    It is ``confirmed`` if that is well above the integrator's error.
    """

    confirmed: bool
    excess: float
    times: Array
    states: Array
    unknowns: Array
    face: int = 0

    def described(self, loop: ClosedLoop, flow: UncertainFlow) -> dict[str, Any]:
        """The run as a set's ``counterexample``."""
        return by_name(loop, flow.p, self.states[0], self.unknowns) | {
            "time": float(self.times[-1]),
            "end": dict(zip(loop.variables, self.states[-1].tolist(), strict=True)),
            "margin": -float(self.excess),
        }


def by_name(loop: ClosedLoop, symbols: ca.SX, state: Array, values: Array) -> dict[str, Any]:
    """A start and the ``values`` of the unknowns ``symbols``, as a scenario would need them."""
    named = dict(zip(map(str, symbols.elements()), values.tolist(), strict=True))
    start = zip(loop.variables, state.tolist(), strict=True)
    found = {"state": {name: x for name, x in start if name not in loop.plant.ode.auxiliary}}
    for group in ("faults", "disturbances", "parameters"):
        found[group] = {n: v for n, v in named.items() if n in getattr(loop.plant, group)}
    before = {n.removesuffix(AS_READ): v for n, v in named.items() if n.endswith(AS_READ)}
    return found | {"last_read": before} if before else found


def _simulator(flow: UncertainFlow, period: float) -> Callable[..., Iterator[Array]]:
    """(start, unknowns, counts) -> the state after each count of ``period``; NaN once it fails."""
    read, every = flow.sampled, np.round(flow.periods / period)
    # The change of the state is integrated, so that its distance from zero costs no accuracy.
    change, origin, held = (ca.SX.sym("v", size) for size in (flow.size, flow.size, len(read)))
    rate = ca.substitute(flow.reading(held).velocity, flow.x, origin + change)
    given = ca.vertcat(origin, held, flow.p)
    advance = cvodes.flow(change, given, rate, flow.scale, tolerance=_PRECISION)

    def run(state: Array, unknowns: Array, counts: Array) -> Iterator[Array]:
        seen = state[read]
        for count, step in zip(counts, np.diff(counts * period, prepend=0), strict=True):
            moved = cvodes.attempt(advance, 0, [*state, *seen, *unknowns], step)
            state = state + (np.nan if moved is None else moved.full().ravel())
            seen = np.where(count % every == 0, state[read], seen)
            yield state

    return run


def simulate_escape(
    flow: UncertainFlow, normal: Array, offset: float, state: Array, unknowns: Array
) -> Escape:
    """Follow the loop from a face for as long as it moves outward."""
    period = flow.sample_time if flow.sampled else flow.time / 20
    # The first sample is cut finely, since a run may turn back within it.
    counts = np.append(np.geomspace(1e-6, 1, 21), np.arange(2, _MOST_STEPS))
    if any(str(unknown).endswith(AS_READ) for unknown in flow.p.elements()):
        # The next reading would show the controllers what has changed.
        counts = counts[counts <= min(np.round(flow.periods / period), default=1)]
    states = [state]
    for reached in _simulator(flow, period)(state, unknowns, counts):
        if not normal @ (reached - states[-1]) >= 0:
            break
        states.append(reached)
    excess, times = float(normal @ states[-1] - offset), np.append(0, counts * period)
    error = np.abs(normal) @ (100 * _PRECISION * flow.scale + 1e-14 * np.abs(state))
    return Escape(bool(excess > error), excess, times[: len(states)], np.array(states), unknowns)


def find_held_escape(
    flow: UncertainFlow, corners: Array, beyond: Callable[[Array], Array]
) -> Escape | None:
    """Look for a start between ``corners`` from which the held loop leaves a set within a hold.

    A run lasts for the longest hold, in which the shorter ones are renewed. For a row of states,
    ``beyond`` gives a row of scaled distances outside each face.
    """
    simulate = _simulator(flow, flow.sample_time)
    for start, unknowns, counts in chain(
        _edge_runs(flow, corners), _inner_runs(flow, corners, beyond)
    ):
        states = [start]
        if not beyond(start[None]).max() <= 1e3 * _PRECISION:
            continue
        for reached in simulate(start, unknowns, counts[1:]):
            states.append(reached)
            excess = beyond(reached[None])[0]
            if excess.max() > 1e4 * _PRECISION:
                path = counts[: len(states)] * flow.sample_time, np.array(states)
                return Escape(True, excess.max(), *path, unknowns, int(excess.argmax()))
    return None


def _moments(flow: UncertainFlow, count: int) -> Array:
    """In samples: the readings within the longest hold, and ``count`` even steps through it."""
    every = np.round(flow.periods / flow.sample_time)
    readings = np.concatenate([np.arange(0, every.max(), each) for each in np.unique(every)])
    return np.union1d(readings, np.linspace(0, every.max(), count + 1))


def _edge_runs(flow: UncertainFlow, corners: Array) -> Iterator[tuple[Array, Array, Array]]:
    """(start, unknowns, moments) of runs from the corners and from lines between them."""
    rng = np.random.default_rng(0)
    for runs, moments, inner in _ROUNDS:
        counts = _moments(flow, moments)
        for run in range(max(runs * (moments + 1) // counts.size, 12)):
            pair = corners[rng.integers(len(corners), size=2)]
            share = 0.0 if run % 2 else rng.random()
            shares = rng.random(flow.lower.size)
            shares = np.clip(2 * shares - 0.5, 0, 1) if inner else shares.round()
            unknowns = (1 - shares) * flow.lower + shares * flow.upper
            yield pair[0] + share * (pair[1] - pair[0]), unknowns, counts


def _inner_runs(
    flow: UncertainFlow, corners: Array, beyond: Callable[[Array], Array]
) -> Iterator[tuple[Array, Array, Array]]:
    """The likeliest runs from below the edge, where a law that switches may not yet have acted.

    Many starts take coarse steps through a hold. Those that end furthest out are scattered again,
    each time more narrowly, which closes in on the last state before the switch.
    """
    rng, counts, centre = np.random.default_rng(0), _moments(flow, 4), corners.mean(axis=0)
    read, every = flow.sampled, np.round(flow.periods / flow.sample_time)
    seen, h = ca.SX.sym("seen", len(read)), ca.SX.sym("h")
    rate = ca.Function("rate", [flow.x, seen, flow.p], [flow.reading(seen).velocity])
    moved, _ = CLASSIC.step(lambda at, _: rate(at, seen, flow.p), flow.x, h)
    step = Batch([flow.x, seen, flow.p, h], [moved])
    work = 4 * rate.n_instructions() * counts.size * _NARROWINGS
    size = int(np.clip(MAX_OPERATIONS // work, 64, 2048))

    # A variable whose range is assumed has no face, so only the corners confine it.
    span = corners.min(axis=0), corners.max(axis=0)

    def reach(starts: Array, unknowns: Array) -> Array:
        states, held = starts, starts[:, read]
        for count, length in zip(counts[1:], np.diff(counts) * flow.sample_time, strict=True):
            states = step(states, held, unknowns, length)[0][:, :, 0]
            held = np.where(count % every == 0, states[:, read], held)
        ends = beyond(states).max(axis=1)
        return np.where((beyond(starts).max(axis=1) <= 0) & np.isfinite(ends), ends, -np.inf)

    with np.errstate(all="ignore"):
        rays = EdgeRays(lambda at: -beyond(at).max(axis=1), centre, np.ptp(corners, axis=0), size)
        depths = 10 ** rng.uniform(-4, 0, (size, 1))
        starts = centre + (1 - depths) * (rays.points(0.0) - centre)
        shares = np.clip(4 * rng.random((size, flow.lower.size)) - 1.5, 0, 1)
        unknowns = (1 - shares) * flow.lower + shares * flow.upper
        for narrowing in range(_NARROWINGS):
            starts = np.clip(starts, *span)
            # Starts on the edge end near it whatever happens, so each depth keeps its own best.
            scores, bands = reach(starts, unknowns), np.floor(2 * np.log10(depths[:, 0]))
            best = [np.where(bands == band, scores, -np.inf).argmax() for band in np.unique(bands)]
            kept = starts[best], unknowns[best]
            parents = np.resize(best, size)
            starts, unknowns, depths = starts[parents], unknowns[parents], depths[parents]
            scatter = rng.normal(size=starts.shape) * depths * np.ptp(corners, axis=0)
            starts[len(best) :] += 0.25 ** (narrowing + 1) * scatter[len(best) :]
    for start, values in zip(*kept, strict=True):
        yield start, values, _moments(flow, 12)


def find_level_escape(
    flow: UncertainFlow, chart: Coordinates, own: list[int], P: Array, level: float
) -> Escape | None:
    """:func:`find_held_escape` for z'Pz <= ``level``, where z is a map of the states ``own``."""
    edge = level_edge(chart, P, level)
    starts = np.tile(flow.centre, (len(edge), 1))
    starts[:, own] = edge

    def beyond(states: Array) -> Array:
        z = chart.values(states[:, own])
        return np.sqrt((z @ P * z).sum(axis=1, keepdims=True) / level) - 1

    return find_held_escape(flow, starts, beyond) if len(edge) else None


def held_steps(
    rate: ca.Function, x: ca.SX, p: ca.SX, hold: float, steps: int, holds: int = 1
) -> Iterator[ca.SX]:
    """The state after each fixed step of x' = ``rate``(x, x at the start of the hold, p)."""

    def slope(state: ca.SX, share: float) -> ca.SX:
        return rate(state, read, p)

    for _ in range(holds):
        read = x
        for _ in range(steps):
            x, _ = CLASSIC.step(slope, x, hold / steps)
            yield x


def spot_check(
    loop: ClosedLoop, shape: Halfspaces, kept: list[int], lower: Array, upper: Array, horizon: float
) -> SpotCheck:
    """Run the saturated loop, holds included, each start at one corner of ``lower``..``upper``.

    ``shape`` is bounded, and in deviations of the ``kept`` variables in units of their scales.
    """
    possible = PossibleStates(loop, PASTS)
    loop, deviations = possible.loop, _inside_edge(possible, shape, kept)
    flow = flow_of(loop)
    cases = range_samples(lower, upper, np.zeros(lower.size, dtype=bool))
    # A set on a line has only two points on its edge.
    runs = np.hstack([deviations.round(9), cases[np.arange(len(deviations)) % len(cases)]])
    deviations, cases = np.hsplit(np.unique(runs, axis=0), [flow.size])
    starts = loop.centre + loop.scale * deviations
    used = [loop.uncertain.index(str(p).removesuffix(AS_READ)) for p in flow.p.elements()]

    times, steps, excess = _follow(flow, starts, cases[:, used], horizon)
    broke = (excess > BROKEN).any(axis=1)
    stalled = ~broke & (steps < STALLED * horizon)
    first = int(np.where(broke, times, np.inf).argmin())
    example = by_name(loop, loop.d, starts[first], cases[first]) if broke.any() else None
    limits = [name for i, name in enumerate(flow.limit_names) if (excess[:, i] > BROKEN).any()]
    duration = float(times[~broke & ~stalled].min(initial=horizon))
    count, broken, lost = len(starts), int(broke.sum()), int(stalled.sum())
    notes = [", ".join(limits), "sampled just inside the edge"]
    if lost:
        notes.append(f"{lost} could not be simulated")
    if broken + lost < count:
        time = f"{duration:.3g} {loop.plant.time_unit}".strip()
        notes.append(f"{'the rest' if broken or lost else 'each'} run for {time}")
    finding = f"{broken} of {count} starts broke a limit on the nonlinear plant"
    finding += f" ({'; '.join(filter(None, notes))})"
    return SpotCheck(count, broken, lost, duration, limits, example, finding)


def _inside_edge(possible: PossibleStates, shape: Halfspaces, kept: list[int]) -> Array:
    """Scaled deviations, one a row, of states that the loop can have just inside the edge."""
    loop, widths = possible.loop, np.ptp(shape.bounds(), axis=0)
    if not possible.fixed.any():
        deviations, centre = np.zeros((STARTS, len(loop.variables))), shape.centre()
        edge = EdgeRays(shape.margin, centre, widths, STARTS).points(0.0, 52)
        deviations[:, kept] = centre + REACH * (edge - centre)
        return deviations

    def margin(points: Array) -> Array:
        return shape.margin(((points - loop.centre) / loop.scale)[:, kept])

    origin, spread = loop.centre.copy(), np.zeros(len(loop.scale))
    spread[kept] = widths * loop.scale[kept]
    if not margin(origin[None])[0] > 0:
        origin[kept] += shape.centre() * loop.scale[kept]
    room = max(np.nan_to_num(margin(possible(origin[None]))[0]), 0.0)
    edge = possible.rays(margin, origin, spread, STARTS).points((1 - REACH) * room)
    return (edge - loop.centre) / loop.scale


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
    """
    read, x = flow.sampled, flow.x
    t, wanted, excess = ca.SX.sym("t"), ca.SX.sym("h"), ca.SX.sym("excess", flow.limits.numel())
    due, seen = ca.SX.sym("due", len(read)), ca.SX.sym("seen", len(read))
    held = flow.reading(seen)
    h = ca.mmin(ca.vertcat(wanted, due - t))
    reached, slip = BOGACKI_SHAMPINE.step(lambda at, _: ca.substitute(held.velocity, x, at), x, h)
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
    return ca.Function("step", [run], [shared(ca.densify(ca.if_else(ended, run, attempted)))])
