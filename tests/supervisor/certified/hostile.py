"""Hostile runs against the certified supervisor: python -m tests.supervisor.certified.hostile.

The observer, the supervisor, the backups and the switchboard are ftcopt's own, wired as in any run.
The plant is not: SciPy integrates equations that were written again by hand.
"""

import argparse
import functools
import sys
import time
from dataclasses import dataclass

import numpy as np
from scipy.integrate import odeint

from ftcopt.simulation.protocol.assembly import assemble
from ftcopt.simulation.tables import Scenario
from tests.supervisor.certified.targets import TARGETS, study_of

# In scales. It is a hundred times what SciPy should be out by.
TOLERANCE = 1e-7
POINTS = np.linspace(0, 1, 6)
# The plant of each run, in turn and by weight.
TURNS = np.random.default_rng(0).permutation(
    [name for name, target in TARGETS.items() for _ in range(target.weight)]
)


class Enemy:
    """Plays the faults, the sensors' errors and the nominal controller, each with its own habit."""

    def __init__(self, target, seed):
        self.target, self.random = target, np.random.default_rng(seed)
        # How often each leaves its most harmful value, and how often a command is no number.
        self.mild, self.honest, self.gentle, self.broken = (
            self.random.choice(chances)
            for chances in ([0, 0, 0.1, 0.5], [0, 0, 0, 0.1, 0.5, 1], [0, 0, 0.1, 0.4], [0, 0.1])
        )

    def _ends(self, pairs, mild):
        return [pair[int(self.random.random() >= mild)] for pair in pairs]

    def start(self, box):
        return self._ends(box.T.tolist(), self.random.choice([0, 0.5, 1], p=[0.3, 0.5, 0.2]))

    def errors(self):
        return self._ends([(-most, most) for _, most in self.target.sensors.values()], self.honest)

    def commands(self):
        if self.random.random() < self.broken:
            return [self.random.choice([np.nan, np.inf, -np.inf])] * len(self.target.wishes)
        return self._ends(self.target.wishes.values(), self.gentle)

    def stretches(self):
        """The shares of a sample between jumps, and the uncertain terms in each."""
        shares = [share := self.random.uniform(0.02, 0.98), 1 - share] if self.mild else [1]
        return [(share, self._ends(self.target.terms, self.mild)) for share in shares]


@dataclass
class Outcome:
    """``excess`` over the limits and ``escape`` from the bounds are in scales.

    ``margin`` is the least distance to a limit other than zero, as a share of that at rest.
    """

    excess: float
    escape: float
    margin: float
    states: np.ndarray
    run: object

    def times(self, kind):
        return [event["time"] for event in self.run.events if event["kind"] == kind]

    def faults(self):
        found = {
            "a limit is passed": not self.excess <= TOLERANCE,
            "the state leaves its bounds": not self.escape <= TOLERANCE,
            "an assumption is said to be broken": self.times("assumption-broken"),
            "the loop stops": self.run.stopped,
        }
        return [words for words, so in found.items() if so]


@functools.cache
def designed(name):
    study = study_of(TARGETS[name])
    assert study.design().part("supervisor").evidence == "proved"
    return study


class Rig:
    """A study's control system, with its readings and nominal commands left open."""

    def __init__(self, name):
        self.target, self.study = TARGETS[name], designed(name)
        self.plant = self.study.plant
        skipped = [("controllers", "main")]
        self.engine = assemble(self.study.parts, Scenario(), self._source, skipped)[0]

    def _source(self, loop):
        names = [f"{name}.measured" for name in self.target.sensors]
        names += [f"main.{name}" for name in self.target.wishes]
        given = loop.setting(np.zeros(len(names)))
        for name, value in zip(names, given.elements(), strict=True):
            loop.write(name, value, record=False)
        loop.on_start(lambda run: run.set(given, self._given))
        loop.wake_when(1, lambda run: run.set(given, self._given))
        for name, steady in zip(self.plant.inputs, self.plant.operating_point.u, strict=True):
            loop.write(f"{name}.idle", steady)
        for name in self.study.tables["controllers"]:
            loop.write(f"{name}.working", 1)
            loop.write(f"{name}.failed", 0)

    def play(self, enemy):
        target, plant, step = self.target, self.plant, self.plant.sample_time
        x = np.array(enemy.start(self.study.spec.assumptions.first_box(plant)))
        read = [state for state, _ in target.sensors.values()]
        run, states, path = None, [], [x[None]]
        for count in range(target.samples):
            self._given = [*(x[read] + enemy.errors()), *enemy.commands()]
            run = run or self.engine.open(step * np.arange(target.samples), Scenario())
            self.engine.step(run)
            if run.stopped:
                break
            states.append(x)
            u = [float(run.column(f"{name}.command")[-1]) for name in plant.inputs]
            for share, d in enemy.stretches():
                options = {"rtol": 1e-11, "atol": 1e-12 * plant.scales.x, "mxstep": 5000}
                path.append(odeint(target.rates, x, share * step * POINTS, (u, d), **options))
                x = path[-1][-1]
            switches = [event["time"] for event in run.events if event["kind"] == "switch"]
            if switches and count >= switches[-1] / step + target.after:
                break
        return self._judged(run, np.array(states), np.vstack(path))

    def _judged(self, run, states, path):
        plant, excess, margin = self.plant, [], []
        low, high = (
            np.transpose([run.column(f"bounds.{x}.{side}")[: len(states)] for x in plant.states])
            for side in ("low", "high")
        )
        escape = (np.maximum(low - states, states - high) / plant.scales.x).max()
        for i, ends in self.target.limits.items():
            for sign, limit in zip((-1, 1), ends, strict=True):
                gap = (sign * (limit - path[:, i])).min()
                excess.append(-gap / plant.scales.x[i])
                if 0 < abs(limit) < np.inf:
                    margin.append(gap / abs(limit - plant.operating_point.x[i]))
        return Outcome(np.max(excess), escape, min(margin), states, run)


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=10_000, help="how many runs")
    parser.add_argument("--first", type=int, default=0, help="the first run's number")
    options, failed = parser.parse_args(arguments), 0
    seeds = range(options.first, options.first + options.runs)
    heads = ("runs", "switched", "handed back", "failed", "least margin", "CPU-seconds")
    print(f"{'plant':24}" + "".join(f"{head:>14}" for head in heads))
    for name in TARGETS:
        if not (own := [seed for seed in seeds if TURNS[seed % len(TURNS)] == name]):
            continue
        began, rig, counts, margin = time.process_time(), Rig(name), np.zeros(3, int), np.inf
        for seed in own:
            outcome = rig.play(Enemy(rig.target, seed))
            if faults := outcome.faults():
                print(f"run {seed}: {'; '.join(faults)}", flush=True)
            counts += [*map(bool, (outcome.times("switch"), outcome.times("switch-off"), faults))]
            margin = min(margin, outcome.margin)
        cells = (len(own), *counts, f"{margin:.3g}", f"{time.process_time() - began:.1f}")
        print(f"{name:24}" + "".join(f"{cell:>14}" for cell in cells), flush=True)
        failed += counts[-1]
    return int(bool(failed))


if __name__ == "__main__":
    sys.exit(main())
