"""Turns the outcome of an invariance proof into a set, in the user's names and units."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ftcopt.arrays import Array
from ftcopt.exhibits import Chart, Exhibit, Panel, Series, Table
from ftcopt.sets.closed_loop import ClosedLoop
from ftcopt.sets.findings import Findings
from ftcopt.sets.proof.falsify import Escape, by_name, find_held_escape, simulate_escape
from ftcopt.sets.proof.invariance import FACE, Invariance, merged
from ftcopt.sets.proof.threshold import switching_threshold
from ftcopt.sets.proof.uncertain import UncertainFlow
from ftcopt.sets.safe_set import SafeSet
from ftcopt.sets.shapes.halfspaces import Halfspaces
from ftcopt.solvers.record import SolverRecord


def inequality(row: Array, offset: float, names: Sequence[str]) -> str:
    """A face as text, such as "T + 14.41 CA <= 479.9", turned so that it starts with a plus."""
    used = np.flatnonzero(row)
    if not used.size:
        return f"0 ≤ {offset:.6g}"
    first = next((k for k in used if abs(row[k]) == 1), used[0])
    turn, text = np.sign(row[first]), ""
    for k in [first, *used[used != first]]:
        weight = turn * row[k]
        factor = "" if abs(weight) == 1 else f"{abs(weight):.6g} "
        text += f" {'+' if weight > 0 else '-'} {factor}{names[int(k)]}"
    return f"{text[3:]} {'≤' if turn > 0 else '≥'} {turn * offset + 0.0:.6g}"


def assumptions(loop: ClosedLoop, flow: UncertainFlow, hold_covered: bool) -> list[str]:
    """What a proof of invariance rests on, and how far it reaches."""
    said = ["the equations describe the plant and have unique solutions"]
    if flow.p.numel():
        said.append("faults, disturbances and parameters may vary in any way within their ranges")
    if flow.sampled:
        periods = " and ".join(f"{period:g}" for period in np.unique(flow.periods))
        hold = f"the hold of {periods} {loop.plant.time_unit}".strip()
        covered = f"the proof covers {hold} between samples"
        said.append(covered if hold_covered else f"feedback is continuous: {hold} is not covered")
    return said


def judged(
    kind: str,
    loop: ClosedLoop,
    flow: UncertainFlow,
    polytope: Halfspaces,
    proof: Invariance,
    own: Sequence[int] | None = None,
    assumed: Mapping[str, Sequence[float]] | None = None,
) -> SafeSet:
    """The set that ``proof`` is about. ``polytope`` is in all the loop's variables.

    The set is in the variables ``own``; the last two faces for each of the rest are no part of it.
    """
    own = list(range(flow.size) if own is None else own)
    count = len(polytope.b) - 2 * (flow.size - len(own))
    shape = Halfspaces(polytope.A[:count][:, own], polytope.b[:count])
    names = [loop.variables[k] for k in own]
    trusted = [f"{n} stays between {lo:g} and {hi:g}" for n, (lo, hi) in (assumed or {}).items()]
    found = replace(
        SafeSet(kind, "undecided", "sampled", names, loop.scale[own], shape.volume()),
        A=shape.A,
        b=shape.b,
        assumptions=trusted,
        details=Findings(assumed=assumed or {}).details(),
        records=merged(proof.records),
        exhibits=[_faces_table(shape, names, proof.records)],
    )
    trouble = _Trouble(loop, flow, polytope, found)
    if proof.status != "proved":
        return trouble.explain(proof)
    covered = not flow.sampled or proof.hold_covered
    lengths = np.linalg.norm(shape.A * found.scale, axis=1).clip(min=1e-300)

    def beyond(states: Array) -> Array:
        return (states[:, own] @ shape.A.T - shape.b) / lengths

    if not covered and (escape := find_held_escape(flow, polytope.vertices(), beyond)):
        return trouble.escaped(escape, " within one sample, although continuous feedback holds it")
    reason = "the flow points inward on every face, and the limits hold throughout"
    if not covered:
        reason += "; this is proved for continuous feedback, and only sampled with the hold"
    found = replace(
        found,
        status="ok",
        evidence="proved",
        reason=reason,
        assumptions=[*assumptions(loop, flow, covered), *trusted],
        details=Findings(hold_covered=covered).details(found.details),
    )
    return with_threshold(loop, found)


def with_threshold(loop: ClosedLoop, found: SafeSet) -> SafeSet:
    """The polytope with the margin that any input may cost in a sample, if there is a bound."""
    threshold, records = switching_threshold(loop, found, loop.plant.sample_time, any_input=True)
    if not np.isfinite(threshold):
        return found
    return replace(found, threshold=threshold, records=[*found.records, *records])


@dataclass
class _Trouble:
    """Describes a set that was not proved."""

    loop: ClosedLoop
    flow: UncertainFlow
    polytope: Halfspaces
    found: SafeSet

    def _face(self, row: int) -> str:
        return inequality(self.polytope.A[row], self.polytope.b[row], self.loop.variables)

    def _point(self, state: Array, unknowns: Array) -> tuple[dict[str, Any], str]:
        """The values by name, as a scenario would need them, and as text."""
        values = by_name(self.loop, self.flow.p, state, unknowns)
        named = dict(zip(map(str, self.flow.p.elements()), unknowns.tolist(), strict=True))
        text = ", ".join(f"{n} = {value:.6g}" for n, value in (values["state"] | named).items())
        return values, text

    def explain(self, proof: Invariance) -> SafeSet:
        if proof.state is None or proof.unknowns is None:
            return replace(self.found, reason=proof.reason)
        values, text = self._point(proof.state, proof.unknowns)
        if proof.face is None and proof.limit is None:
            return replace(self.found, reason=f"{proof.reason} at {text}")
        if proof.face is None:
            limit = self.flow.limit_names[proof.limit or 0]
            if proof.status == "undecided":
                return replace(self.found, reason=f"the limit {limit} at {text}: {proof.reason}")
            reason = f"it holds states that break the limit {limit}, such as {text}"
            example = values | {"limit": limit}
            return replace(self.found, status="refuted", reason=reason, counterexample=example)
        cause = proof.reason
        if proof.status == "refuted":
            face = self.polytope.A[proof.face], self.polytope.b[proof.face]
            escape = simulate_escape(self.flow, *face, proof.state, proof.unknowns)
            if escape.confirmed:
                return self.escaped(replace(escape, face=proof.face))
            cause = "it points outward, but too weakly for a simulation to confirm"
        reason = f"the flow on the face {self._face(proof.face)} at {text}: {cause}"
        return replace(self.found, reason=reason)

    def escaped(self, escape: Escape, note: str = "") -> SafeSet:
        _, text = self._point(escape.states[0], escape.unknowns)
        loop, row, time = self.loop, escape.face, float(escape.times[-1])
        face = Halfspaces(self.polytope.A[[row]], self.polytope.b[[row]])
        margin = face.margin(escape.states, loop.scale)
        depth = -float(margin[-1])
        reason = f"a simulated run from {text} crosses the face {self._face(row)}{note}"
        example = escape.described(loop, self.flow) | {"face": self._face(row), "margin": -depth}
        caption = (
            f"The run starts at {text}. After {time:.3g} {loop.plant.time_unit} it is {depth:.3g} "
            "beyond the face, in units of the states' scales."
        )
        curves = [Series("run", escape.times, margin), Series("face", y=[0.0], style="level")]
        panel = Panel(loop.plant.label("t"), "margin to the face", curves)
        chart = Chart("Counterexample", [panel], caption)
        return replace(
            self.found,
            status="refuted",
            reason=reason,
            counterexample=example,
            exhibits=[chart, *self.found.exhibits],
        )


def _faces_table(shape: Halfspaces, names: list[str], records: Sequence[SolverRecord]) -> Exhibit:
    by_purpose = {record.purpose: record for record in records}
    rows = []
    for row in range(len(shape.b)):
        plain, held = (by_purpose.get(f"{FACE}{row + 1}{end}") for end in ("", ", input held"))
        if plain is not None:
            boxes = plain.iterations + (held.iterations if held else 0)
            text = inequality(shape.A[row], shape.b[row], names)
            rows.append([text, plain.status, held.status if held else "-", boxes])
    columns = ["face", "at a sample", "between samples", "boxes"]
    caption = (
        "Whether the flow points inward, for all faults and disturbances in the set's ranges. "
        "A proof ends at the first face that is refuted. Coefficients are rounded here."
    )
    return Table("Proof, face by face", columns, rows, caption)
