"""Searches for the run that does a claim most harm, with every uncertain term in its range."""

import itertools
from dataclasses import dataclass

import numpy as np

from tests.claims.loop import FAR, edges

RUNS, SAMPLES = 96, 20
# The terms jump at these shares of a sample, so a sensor can be shown one value while another acts.
JUMPS = (0.1, 0.9)
STEADY, PUSHING, FEINTING, CHOPPING = range(4)


class Region:
    """A stored polytope or ellipsoid."""

    def __init__(self, model, stored):
        self.model, self.stored = model, stored
        self.rows = [model.states.index(name) for name in stored["variables"]]

    def excess(self, x, allowance=0.0):
        """Positive outside. For a polytope, minus the least margin less each face's allowance."""
        stored, z = self.stored, x[self.rows]
        if "A" in stored:
            A, b = np.array(stored["A"]), np.array(stored["b"])[:, None]
            beyond = (A @ z - b) / np.linalg.norm(A * stored["scale"], axis=1)[:, None]
            return (beyond + np.reshape(allowance, (-1, 1))).max(0)
        z = z - np.array(stored["centre"])[:, None]
        return (z * (np.array(stored["P"]) @ z)).sum(0) / stored["level"] - 1

    def starts(self, random, margin=0.0):
        """States with at least this margin: at corners, on faces, and some way inside."""
        rest, shape = self.model.rest, (len(self.rows), RUNS)
        rays = np.zeros((len(rest), RUNS))
        rays[self.rows] = np.clip(random.normal(0, 1.5, shape), -1, 1)
        rays *= self.model.scale
        low, high = np.zeros(RUNS), np.full(RUNS, 1e3)
        for _ in range(50):
            middle = (low + high) / 2
            inside = self.excess(rest + middle * rays) < -margin
            low, high = np.where(inside, middle, low), np.where(inside, high, middle)
        return rest + rays * low * np.minimum(1, random.uniform(0.6, 1.3, RUNS))


@dataclass
class Attack:
    """The worst run: how far it passed a bound, and a scenario that repeats it but for noise."""

    excess: float
    scenario: dict


class Adversary:
    """Sets the uncertain terms. In each run it keeps to one of four tactics."""

    def __init__(self, loop, ranges, random):
        model, self.loop, self.random, self.names = loop.model, loop, random, list(ranges)
        corners = list(itertools.product(*ranges.values()))
        inner = [[random.uniform(*ends) for ends in ranges.values()] for _ in range(2)]
        self.choices = np.array(corners + inner).T
        self.tactic, self.chosen = random.integers(4, size=RUNS), self._any()
        self.announces = random.random(RUNS) < 0.5
        self.outward = (loop.x - model.rest) / model.scale**2 * random.choice([1, 1, -1], RUNS)

    def _any(self):
        return self.random.integers(self.choices.shape[1], size=RUNS)

    def terms(self, chosen):
        return self.loop.model.healthy | dict(zip(self.names, self.choices[:, chosen], strict=True))

    def move(self, before_sample):
        loop, every = self.loop, np.arange(self.choices.shape[1])[:, None]
        rates = loop.model.rates(loop.values(loop.x, self.terms(every)))
        push = sum(way * rate for way, rate in zip(self.outward, rates, strict=True))
        hardest = (push + 0 * every).argmax(0)
        chops = (self.tactic == CHOPPING) & (self.random.random(RUNS) < 0.2)
        feints = (self.tactic == FEINTING) & before_sample
        pushes = np.isin(self.tactic, (PUSHING, FEINTING))
        self.chosen = np.select([chops | feints, pushes], [self._any(), hardest], self.chosen)

    def errors(self):
        """Stated noise: bounded noise at its ends, and Gaussian noise as it comes."""
        return {
            name: size["uniform"] * self.random.choice([-1, 1], RUNS)
            if isinstance(size, dict)
            else self.random.normal(0, size, RUNS)
            for name, size in self.loop.model.noise.items()
        }


def attack(loop, ranges, random, region=None, supervise=None):
    """Drive the batch ``loop`` at the limits, and out of ``region`` if there is one.

    ``supervise(terms)`` is called at each sample and jump, and may switch controllers.
    """
    model, first, began = loop.model, loop.x, loop.time
    adversary, worst, history = Adversary(loop, ranges, random), np.full(RUNS, -np.inf), []
    step, count = model.sample_time, int(began / model.sample_time) + SAMPLES
    times = [(k + share) * step for k in range(count) for share in (0, *JUMPS)]
    for end in edges(times, began, count * step):
        if loop.due() is None:
            adversary.move(before_sample=loop.time / step % 1 > 0.5)
        terms = adversary.terms(adversary.chosen)
        history.append((loop.time, adversary.chosen))
        for name, nominal in model.parameters.items():
            loop.told = loop.told | {name: np.where(adversary.announces, terms[name], nominal)}
        if loop.due() is not None:
            loop.errors = adversary.errors()
            loop.sample(terms)
        if supervise:
            supervise(terms)
        worst = np.maximum(worst, model.excess(loop.values(loop.x, terms)))
        loop.advance(end, lambda time, terms=terms: terms)
        worst = np.maximum(worst, model.excess(loop.values(loop.x, terms)))
        worst = np.maximum(worst, region.excess(loop.x)) if region else worst
        if worst.max() > FAR:
            break
    run = int(worst.argmax())
    scenario = _as_scenario(model, adversary, history, run) | {"duration": round(count * step, 10)}
    scenario["start"] = dict(zip(model.states, first[:, run].tolist(), strict=True))
    return Attack(float(worst[run]), scenario)


def _as_scenario(model, adversary, history, run):
    faults, signals = [], {}
    for name, choices in zip(adversary.names, adversary.choices, strict=True):
        steps = [(time, float(choices[chosen[run]])) for time, chosen in history]
        steps = [next(same) for _, same in itertools.groupby(steps, lambda step: step[1])]
        times, values = map(list, zip(*steps, strict=True))
        if name in model.tables.get("disturbances", {}):
            signals[name] = {"times": times, "values": values} if times[1:] else values[0]
            continue
        place = {"fault": name}
        if name in model.parameters:
            place = {"parameter": name, "announced": bool(adversary.announces[run])}
        for (time, value), until in itertools.zip_longest(steps, times[1:]):
            if value != model.healthy[name]:
                ending = {"until": until} if until else {}
                faults.append(place | {"value": value, "at": time} | ending)
    return {"faults": faults, "signals": signals, "noise": model.noise}
