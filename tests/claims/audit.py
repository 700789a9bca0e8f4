"""Finds what ftcopt claims of a study, and tries to contradict each claim.

To audit another kind of claim, add a method to `Audit` that calls `note`, and call it in `run`.
"""

from dataclasses import dataclass

import numpy as np

import ftcopt
from tests.claims.attack import RUNS, Region, attack
from tests.claims.loop import Loop
from tests.claims.model import Model
from tests.claims.replay import replay

# In scales. It is a hundred times what either integrator should be out by.
TOLERANCE = 1e-6
# Two paths of one scenario that differ by more than this are not of the same loop.
APART = 1e-4


@dataclass
class Finding:
    """``outcome`` is held, contradicted, or not claimed."""

    claim: str
    outcome: str
    detail: str = ""
    scenario: dict | None = None


class Audit:
    def __init__(self, tables, seed=0):
        self.tables, self.model, self.findings = tables, Model(tables), []
        self.random = np.random.default_rng(seed)
        self.study = ftcopt.Study(tables)
        self.design = self.study.design().data

    def run(self):
        for name, stored in self.design["sets"].items():
            self.invariance(name, stored)
        for stored in self.design["supervisor"].values():
            if stored["kind"] == "just-in-time":
                self.just_in_time(stored)
            elif stored["kind"] == "certified":
                self.certified(stored)
        for scenario in self.tables.get("scenarios", {}).values():
            self.guarantees(scenario, self.verdict(scenario))
        return self.findings

    def note(self, claim, excess, subject, scenario):
        if excess <= TOLERANCE:
            self.findings.append(Finding(claim, "held"))
        else:
            detail = f"{subject}: out by {excess:.3g} scales"
            self.findings.append(Finding(claim, "contradicted", detail, scenario))

    def claimed(self, claim, made):
        if not made:
            self.findings.append(Finding(claim, "not claimed"))
        return made

    def ranges(self, name=None):
        """The declared ranges, or a set's. Every fault may also be healthy."""
        ranges, asked = dict(self.model.declared), self.tables.get("sets", {})
        if name in asked:
            for group in ("faults", "disturbances", "parameters"):
                ranges |= asked[name].get(group, {})
        elif name is not None:
            ranges |= self.design["sets"][name]["ranges"]
        for fault in self.tables.get("faults", {}):
            ranges[fault] = [min(ranges[fault][0], 0), max(ranges[fault][1], 0)]
        return ranges

    def verdict(self, scenario):
        """`safe` is wrong if the replay passes a limit. Two more checks tie the loops together."""
        record = self.study.simulate(_readable(scenario))
        path = replay(self.model, scenario, record)
        if self.claimed("safe", record.verdict == "safe"):
            self.note("safe", path.excess, "a limit", scenario)
        elif record.verdict == "violated":
            self.note("violated", -path.excess - APART, "no limit is reached", scenario)
        self.note("same path", path.gap - APART, "the recorded states", scenario)
        return path

    def invariance(self, name, stored):
        """No run leaves a proved set, or passes a limit in it."""
        claim, model = f"proved {stored['kind']}", self.model
        if not self.claimed(claim, (stored["status"], stored["evidence"]) == ("ok", "proved")):
            return
        region, on = Region(model, stored), stored["controllers"]
        loop = Loop(model, region.starts(self.random), on)
        found = attack(loop, self.ranges(name), self.random, region)
        if any(map(model.needs_estimates, on)):
            # The attack fed the law the true states, so only a replay shows the loop as it runs.
            path = self.verdict(found.scenario)
            found.excess = max(path.excess, region.excess(np.hstack(path.states)).max())
        self.note(claim, found.excess, f"the set {name} under {on}", found.scenario)

    def just_in_time(self, stored):
        """No limit is passed from a state whose margin is above the threshold."""
        claim, model = "proved just-in-time", self.model
        if not self.claimed(claim, stored["evidence"] == "proved"):
            return
        region = Region(model, self.design["sets"][stored["set"]])
        on = [name for name in model.controllers if name not in stored["backup"]]
        loop = Loop(model, region.starts(self.random, stored["threshold"] + 1e-9), on)
        rule = _threshold_rule(loop, region, stored, self.tables["supervisor"].get("delay", 0))
        ranges = self.ranges(stored["set"]) | self.ranges()
        found = attack(loop, ranges, self.random, supervise=rule)
        excess = self.verdict(found.scenario).excess
        # Only the rule itself is rebuilt here: no filter, estimator or watch on further limits.
        if not (model.noise or self.design["observers"] or stored.get("watched_limits")):
            excess = max(excess, found.excess)
        self.note(claim, excess, "a limit", found.scenario)

    def certified(self, stored):
        """The run that is worst without the supervisor keeps the limits, and the bounds hold it."""
        claim, model, assumed = "proved certified", self.model, self.tables["assumptions"]
        if not self.claimed(claim, stored["evidence"] == "proved"):
            return
        starts = np.repeat(model.rest, RUNS, 1)
        for name, ends in assumed["start"].items():
            starts[model.states.index(name)] = self.random.choice(ends, RUNS)
        loop = Loop(model, starts, ["main"])
        scenario = attack(loop, self.ranges() | assumed["parameters"], self.random).scenario
        path = self.verdict(scenario)
        self.note(claim, path.excess, "a limit", scenario)
        self.note("enclosure", path.escape, "the observer's bounds", scenario)
        self.guarantees(scenario, path, assumed["parameters"])

    def guarantees(self, scenario, path, parameters=None):
        """After a guaranteed switch, nothing within the declared ranges leads past a limit."""
        for event, loop in path.switches:
            if "guaranteed" in event and self.claimed("guaranteed", event["guaranteed"]):
                found = attack(loop.repeated(RUNS), self.ranges() | (parameters or {}), self.random)
                subject = f"{event['to']} ({event.get('evidence')}), then {found.scenario}"
                self.note("guaranteed", found.excess, subject, scenario)


def _readable(scenario):
    """Version 0.1.0 takes no table of steps for a signal, so it gets them as a formula."""
    if "Scenario" in ftcopt.__all__:
        return scenario
    signals = dict(scenario.get("signals", {}))
    for name, signal in signals.items():
        if isinstance(signal, dict):
            steps = zip(signal["times"], np.diff([0, *signal["values"]]), strict=True)
            signals[name] = " + ".join(f"{step} * (t >= {time})" for time, step in steps)
    return scenario | {"signals": signals}


def _threshold_rule(loop, region, stored, delay):
    """The backup latches on ``delay`` after the measured margin has fallen to the threshold."""
    model, decided = loop.model, np.full(RUNS, np.inf)
    at_rest = model.readings(model.rest, model.healthy)
    nudged = model.readings(model.rest + 1e-3 * model.scale, model.healthy)

    def supervise(terms):
        if loop.due() is not None:
            seen = loop.x.copy()
            for name, reading in loop.read(loop.x, terms).items():
                row = model.states.index(name.replace("y", "x"))
                slope = (nudged[name] - at_rest[name]) / (1e-3 * model.scale[row])
                seen[row] = model.rest[row] + (reading - at_rest[name]) / slope
            reached = -region.excess(seen, stored.get("allowance") or 0.0) <= stored["threshold"]
            decided[reached] = np.minimum(decided[reached], loop.time)
        loop.on |= dict.fromkeys(stored["backup"], decided + delay <= loop.time + 1e-9)

    return supervise
