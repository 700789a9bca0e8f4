"""A small study, and a monitor's session that is fed by hand."""

import time

import numpy as np

from ftcopt import Study
from ftcopt.monitoring.live.samples import Link, Sample, Value
from ftcopt.monitoring.live.session import Session
from ftcopt.monitoring.live.settings import monitor_settings
from ftcopt.monitoring.live.status import status_of
from ftcopt.monitoring.source import with_observer

# x' = -x + u + f, at rest at 1.
LAG = {
    "name": "lag",
    "time_unit": "s",
    "sample_time": 0.1,
    "states": {"x": {"min": -3, "max": 3, "scale": 1}},
    "inputs": {"u": {"nominal": 1, "min": -5, "max": 5}},
    "faults": {"f": {"max": 5}},
    "equations": {"x": "-x + u + f"},
    "diagnosis": {"noise": {"x": 0.01}},
}
NODES = {"x": "ns=2;s=LT;101", "u": "nsu=urn:test:plant;i=7"}


def lag(**tables):
    return Study(LAG | tables)


class Fed:
    def __init__(self, study, folder):
        (folder / "history").mkdir(parents=True, exist_ok=True)
        self.events, self.noise = [], np.random.default_rng(1)
        self.session = Session(
            with_observer(study), monitor_settings(study), folder, self.events.append
        )
        self.session.take(Link(True, "connected"), 0)
        self.events.clear()

    def feed(self, t, **values):
        """A plain number is Good and fresh. The server's clock shows t."""
        values = {n: v if isinstance(v, Value) else Value(v, "", t) for n, v in values.items()}
        self.session.take(Sample(values, now := time.time(), t, 0, t), now)

    def rest(self, times):
        for t in times:
            self.feed(t, x=1 + self.noise.normal(0, 0.01), u=1)

    def follow(self, result, plant):
        names = {y: f"{y}.measured" for y in plant.outputs} | {
            u: f"{u}.command" for u in plant.inputs
        }
        for k, t in enumerate(result["t"]):
            self.feed(t, **{name: result[column][k] for name, column in names.items()})

    def status(self):
        self.session.check_limits()
        return status_of(self.session, self.session.sample.seconds)

    @property
    def kinds(self):
        return [event["kind"] for event in self.events]

    def first(self, kind):
        return next(event for event in self.events if event["kind"] == kind)
