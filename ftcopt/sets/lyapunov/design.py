"""Chooses V, samples its largest level, and then tries to prove or refute that level."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import casadi as ca
import numpy as np
from scipy.linalg import null_space, qr

from ftcopt.arrays import Array, checked_weight
from ftcopt.errors import DesignError, InputError
from ftcopt.plant.exchange.text import as_text
from ftcopt.sets.closed_loop import ClosedLoop, positions
from ftcopt.sets.findings import Findings
from ftcopt.sets.lyapunov.equations import LevelProblem, hints_of, range_cases, slopes
from ftcopt.sets.lyapunov.settings import LyapunovSettings
from ftcopt.sets.proof.decrease import LyapunovCandidate, prove_decrease
from ftcopt.sets.proof.falsify import find_level_escape
from ftcopt.sets.proof.invariance import find_hole
from ftcopt.sets.proof.sampling import level_edge
from ftcopt.sets.proof.uncertain import flow_of, used
from ftcopt.sets.safe_set import SafeSet
from ftcopt.sets.shapes.level import FOLDS, Level
from ftcopt.sets.shapes.level_extent import Extent
from ftcopt.sets.shapes.level_shells import unit

# A proof of this share of the sampled level is worth more than the rest of the level.
PROVED_SHARE = 0.9
# Beyond this many variables and uncertain terms, a proof mostly spends its budget in vain.
PROVABLE = 4
NARROWING = (1.0, 0.25, 0.0)
# The shares of a level that are tried in turn while held commands let a run leave it.
RETREATS = (1.0, 0.8, 0.5, 0.25, 0.05, 0.01)
# A stable loop that shows no set is searched again with its scales this much smaller.
FINER = 1e-4
HELD = "a run leaves it while the commands are held"


def design(settings: LyapunovSettings, loop: ClosedLoop) -> SafeSet:
    found = _search(settings, loop)
    # A lasting disturbance needs a large set, so looking for a tiny one would only cost time.
    if found.status == "empty" and _stable(loop) and not _problem(settings, loop)[0].lasting:
        finer = _search(settings, replace(loop, scale=FINER * loop.scale))
        if finer.status != "empty":
            return replace(finer, scale=found.scale, records=[*found.records, *finer.records])
    # No proof is claimed of a set that does not stand.
    return found if found.status == "ok" else replace(found, evidence="sampled")


def _search(settings: LyapunovSettings, loop: ClosedLoop) -> SafeSet:
    problem, P, given = _problem(settings, loop)
    variables = [loop.variables[i] for i in problem.own]
    empty = SafeSet("lyapunov", "empty", "sampled", variables, problem.chart.scale)
    if problem.others:
        poles = np.linalg.eigvals(slopes(loop)[np.ix_(problem.others, problem.others)])
        if poles.real.max() > 1e-6 / loop.plant.scales.time:
            names = ", ".join(loop.variables[i] for i in problem.others)
            return replace(empty, reason=f"V leaves out {names}, where the loop is unstable")
    shapes, records = ([P], []) if P is not None else problem.shapes(given)
    for share in NARROWING if settings.narrow_ranges and problem.lasting else NARROWING[:1]:
        if share < 1:
            rest = np.clip(loop.nominal, loop.lower, loop.upper)
            low, high = (rest + share * (end - rest) for end in (loop.lower, loop.upper))
            problem = _problem(settings, replace(loop, lower=low, upper=high))[0]
        results = _levels(problem, shapes)
        records += [found.record for _, found in results]
        if usable := [pair for pair in results if pair[1].level > 0]:
            break
    else:
        return replace(empty, reason=_why_empty(problem, results), records=records)
    P, found = min(usable, key=lambda pair: np.linalg.slogdet(pair[0] / pair[1].level)[1])
    result = _judged(settings, problem, P, found, replace(empty, records=records))
    if share == 1:
        return result
    said = f"faults and disturbances keep to {share:.0%} of their ranges, as no set holds for more"
    return replace(
        result,
        ranges=dict(zip(loop.uncertain, np.column_stack([low, high]).tolist(), strict=True)),
        assumptions=[said, *result.assumptions],
        details=Findings(share_of_ranges=share).details(result.details),
    )


def _problem(
    settings: LyapunovSettings, loop: ClosedLoop
) -> tuple[LevelProblem, Array | None, Array | None]:
    """The problem, its P if that is fixed, and a P for its first coordinates to start from."""
    hints = hints_of(loop)
    if settings.level is not None and settings.P is None and not hints:
        raise InputError("means nothing without P; give P too", "level")
    if not hints or (settings.P, settings.variables, settings.coordinates) != (None, None, None):
        problem = _as_given(settings, loop)
        size = len(problem.own)
        return problem, None if settings.P is None else checked_weight(settings.P, "P", size), None
    hint, states = hints[0], len(loop.plant.states)
    own = used(hint.coordinates, loop.x)
    if len(own) == hint.coordinates.numel():
        if hint.states is not None:
            own = loop.plant.index("states", hint.states)
        z = hint.coordinates if hint.states is None else loop.x[own]
        problem = LevelProblem(loop, own, z)
        if len(loop.controllers) == 1 and not problem.lasting:
            problem = LevelProblem(loop, own, z, hint.excess)
        if problem.chart.regular and not problem.left_out:
            return problem, hint.P, None
    if settings.level is not None:
        raise InputError("the controller's V does not bound every state; give P too", "level")
    # V must also bound the states that it depends on, or that have limits.
    everything = list(range(len(loop.variables)))
    if hint.states is None and len(everything) > states:
        return LevelProblem(loop, everything, loop.x), None, None
    if hint.states is not None:
        own = loop.plant.index("states", hint.states)
        own += [i for i in everything if i not in own]
        return LevelProblem(loop, own, loop.x[own]), None, hint.P
    slope = loop.function(ca.jacobian(hint.coordinates, loop.x))(loop.centre, loop.nominal)
    hidden = null_space(unit(slope.full() * loop.scale))
    rest = sorted(qr(hidden.T, pivoting=True)[2][: hidden.shape[1]]) if hidden.size else []
    z = ca.vertcat(hint.coordinates, *(loop.x[int(i)] for i in rest))
    return LevelProblem(loop, everything, z), None, hint.P


def _as_given(settings: LyapunovSettings, loop: ClosedLoop) -> LevelProblem:
    plant = loop.plant
    own = positions(loop, settings.variables or loop.variables, "variables")
    z, key = loop.x[own], "variables"
    if settings.coordinates is not None:
        key = "coordinates"
        terms = [plant.term(text, f"{key}[{i}]") for i, text in enumerate(settings.coordinates)]
        z = plant.call(plant.function(terms), loop.x[: len(plant.states)])
        own = used(z, loop.x)
        if settings.variables is not None or not own or len(own) != z.numel():
            raise InputError("need one for each state that they use, and no 'variables'", key)
    problem = LevelProblem(loop, own, z)
    if not problem.chart.regular:
        raise InputError("do not fix the state near the operating point; choose others", key)
    if missing := problem.left_out:
        raise InputError(
            f"leave out {', '.join(missing)}, which the others or a limit depend on; add that",
            key,
        )
    return problem


def _judged(
    settings: LyapunovSettings, problem: LevelProblem, P: Array, found: Level, result: SafeSet
) -> SafeSet:
    """The set at the level that sampling and the proof leave."""
    loop, chart = problem.loop, problem.chart
    level = found.level if settings.level is None else min(settings.level, found.level)
    while level > 0 and not len(level_edge(chart, P, level)):
        # Next to a fold, the search can end on a level that is too flat to invert.
        level *= 0.9
    extent = Extent(chart, P, level)
    details: dict[str, Any] = {"sampled_level": found.level, "core": found.core}
    result = replace(result, status="ok", reason=f"beyond this level {found.cause}")
    while (share := extent.stray_share()) < 1:
        # The box must part the set from states that merely have the same coordinates.
        level *= max(0.95 * share, 0.5)
        extent = Extent(chart, P, level)
        result = replace(result, reason=f"beyond this level {FOLDS}")
    point, escape = problem.whole(found.point), None
    if settings.level is not None and level < found.core:
        return _within_core(problem, P, level, found.core, result, settings.budget)
    for share in RETREATS:
        if (left := _held_escape(problem, P, share * level)) is None:
            break
        escape = escape or left
    if left is not None or (escape and (settings.level or share * level < found.core)):
        if settings.level == level:
            reason = f"{HELD}; sample faster or lower the level"
            return _fell_short(replace(result, reason=reason), escape)
        reason = f"at every level tried {HELD}; sample faster, or use kind = 'invariant'"
        return replace(result, status="undecided", reason=reason)
    if escape:
        level, result = share * level, replace(result, reason=f"beyond this level {HELD}")
        extent = Extent(chart, P, level)
    box = extent
    size = len(problem.own) + int((loop.lower < loop.upper).sum())
    if settings.evidence == "proved" or (settings.evidence == "auto" and size <= PROVABLE):
        floor, candidate = min(1.05 * found.core, level), problem.candidate(P, extent)
        tolerance = 2e-4 if size <= 2 else 0.02
        proof = prove_decrease(
            candidate, level, floor=floor, tolerance=tolerance, budget=settings.budget
        )
        result = replace(result, records=[*result.records, *proof.records])
        details |= {"proved_level": proof.level, "proof_stopped_by": proof.reason}
        # A failure that sampling missed voids the sampled level.
        failure = proof.point if proof.failure is None else proof.failure
        missed = problem.fails_inside(P, failure, floor, level)
        if missed:
            point, result = failure, replace(result, reason=f"beyond this level {proof.reason}")
        needed = missed or settings.evidence == "proved"
        enough = (PROVED_SHARE if settings.level is None else 1.0) * level
        if proof.status == "proved" and (needed or proof.level >= enough):
            if hole := _hole(problem, candidate, proof.level):
                return replace(result, status="undecided", reason=hole, details=details)
            level, details["core"] = proof.level, proof.core
            result = replace(result, evidence="proved")
        elif needed:
            return replace(result, status="undecided", reason=proof.reason, details=details)
    covered = not any(loop.periods.values()) if result.evidence == "proved" else None
    if settings.level is not None and level < settings.level:
        reason = f"the level {settings.level:g} is not confirmed beyond {level:.6g}"
        result, level = replace(result, reason=f"{reason}; {result.reason}"), settings.level
        result = _fell_short(result, problem.counterexample(P, level, point))
    else:
        extent = Extent(chart, P, level)
    span = dict(zip(result.variables, extent.span, strict=True))
    findings = Findings(hold_covered=covered, span=span)
    coordinates, assumptions = None, _assumptions(problem, details["core"] / level)
    if not (chart.linear and np.array_equal(chart.slope, np.eye(len(P)))):
        coordinates = _written(problem, box, P, level)
        if not chart.linear:
            ends = np.column_stack([box.lower, box.upper])
            findings = replace(findings, box=dict(zip(result.variables, ends, strict=True)))
            assumptions.append("the set is the part of the level set round the centre")
    shown = result.status == "ok"
    return replace(
        result,
        P=P,
        centre=chart.origin if coordinates else chart.centre,
        level=level,
        coordinates=coordinates,
        volume=extent.volume if shown else None,
        outlines=extent.outlines(result.variables) if shown else (),
        assumptions=assumptions,
        details=findings.details(details),
    )


def _held_escape(problem: LevelProblem, P: Array, level: float) -> dict[str, Any] | None:
    """A run that leaves the set within a hold."""
    if not (flow := flow_of(problem.loop)).sampled:
        return None
    escape = find_level_escape(flow, problem.chart, problem.own, P, level)
    return None if escape is None else escape.described(problem.loop, flow)


def _hole(problem: LevelProblem, candidate: LyapunovCandidate, level: float) -> str:
    """Where in the set the equations have no value, if anywhere. No proof looks into the core."""
    flow = flow_of(problem.loop).continuous()
    box = candidate.lower[: flow.size], candidate.upper[: flow.size]
    found = find_hole(flow, problem.own, box, candidate.value - level)
    if found is None or found.state is None:
        return ""
    values = zip(problem.loop.variables, found.state, strict=True)
    return f"{found.reason} at " + ", ".join(f"{name} = {value:.6g}" for name, value in values)


def _levels(problem: LevelProblem, shapes: list[Array]) -> list[tuple[Array, Level]]:
    """The level of the first two matrices, and of a few more while none has a set."""
    search, results = problem.search(range_cases(problem.loop)), []
    for P in shapes[:5]:
        results.append((P, search.largest(P, P, lasting=problem.lasting)))
        if len(results) >= 2 and any(found.level for _, found in results):
            break
    return results


def _fell_short(result: SafeSet, example: dict[str, Any] | None) -> SafeSet:
    return replace(result, status="refuted" if example else "undecided", counterexample=example)


def _within_core(
    problem: LevelProblem, P: Array, level: float, core: float, result: SafeSet, budget: int
) -> SafeSet:
    """A level so low that lasting faults or disturbances may drive the state out of it."""
    candidate = problem.candidate(P, Extent(problem.chart, P, level))
    proof = prove_decrease(candidate, level, floor=0.999 * level, budget=budget)
    reason = (
        f"a lasting fault or disturbance may hold V at up to {core:.3g}, above the level "
        f"{level:g}; raise the level or narrow the ranges"
    )
    result = replace(result, reason=reason, records=[*result.records, *proof.records])
    return _fell_short(result, problem.counterexample(P, level, proof.failure))


def _stable(loop: ClosedLoop) -> bool:
    A = loop.function(ca.jacobian(loop.rate(), loop.x))(loop.centre, loop.nominal).full()
    return bool(np.isfinite(A).all() and np.linalg.eigvals(A).real.max() < 0)


def _why_empty(problem: LevelProblem, results: list[tuple[Array, Level]]) -> str:
    if not results:
        pole = np.sort_complex(np.linalg.eigvals(slopes(problem.loop)))[-1]
        return (
            "no quadratic V was found that falls next to the operating point within the limits; "
            f"the loop's least stable pole is near {np.real_if_close(pole):.3g}"
        )
    if problem.lasting:
        return (
            f"on every level set {results[0][1].cause} for some fault or disturbance in range; "
            "give this set narrower ranges"
        )
    return f"next to the operating point {results[0][1].cause}; choose another P, or leave it out"


def _assumptions(problem: LevelProblem, core: float) -> list[str]:
    loop, said = problem.loop, []
    if problem.others:
        names = ", ".join(loop.variables[i] for i in problem.others)
        said.append(f"it does not bound {names}, on which neither V nor any limit depends")
    if any(loop.periods.values()):
        said.append("the laws act continuously; their hold is checked by sampling only")
    if problem.lasting:
        said.append(f"a lasting fault or disturbance may hold V at up to {core:.2g} of the level")
    return said


def _written(problem: LevelProblem, extent: Extent, P: Array, level: float) -> list[str]:
    """The coordinates as text. Where they repeat elsewhere, the first shuts those states out."""
    chart = problem.chart
    if not set(problem.own) <= set(range(len(problem.loop.plant.states))):
        raise DesignError("a set in other coordinates cannot hold the states of a law")
    texts = [as_text(link) for link in chart.expressions.elements()]
    if extent.has_other_branch():
        sides = [
            f"({symbol.name()} > {low!r}) * ({symbol.name()} < {high!r})"
            for symbol, low, high in zip(
                chart.x.elements(), extent.lower.tolist(), extent.upper.tolist(), strict=True
            )
        ]
        far = float(chart.origin[0] + 10 * np.sqrt(level * np.linalg.inv(P)[0, 0]))
        texts[0] = f"where({' * '.join(sides)}, {texts[0]}, {far!r})"
    return texts
