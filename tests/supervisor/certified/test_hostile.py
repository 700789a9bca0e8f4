"""A quick slice of `make hostile`, and weakened supervisors that it has to catch."""

from types import SimpleNamespace

import casadi as ca
import numpy as np
import pytest

from ftcopt.diagnosis.bounds import design
from ftcopt.sets.reach.flow import Flow
from ftcopt.supervisor.certified.equations import Guard
from tests.supervisor.certified.hostile import Enemy, Rig


def played(name, runs):
    rig = Rig(name)
    return [rig.play(Enemy(rig.target, seed)) for seed in range(runs)]


def faults(outcomes):
    return {fault for outcome in outcomes for fault in outcome.faults()}


@pytest.mark.parametrize(
    "name", ["core and wall", "stiff", "unstable", "lost actuator", "two backups, hand-back"]
)
def test_no_hostile_run_passes_a_limit_or_leaves_the_bounds(name):
    outcomes = played(name, 8)
    assert not faults(outcomes)
    assert sum(bool(outcome.times("switch")) for outcome in outcomes) >= 5
    assert any(outcome.times("switch-off") for outcome in outcomes) == ("hand-back" in name)


def test_a_supervisor_that_forgets_the_delay_is_caught(monkeypatch):
    def ahead(guard, *given, real=Guard.ahead):
        with monkeypatch.context() as patch:
            patch.setattr(guard, "delay", 0)
            return real(guard, *given)

    Rig("stiff")
    monkeypatch.setattr(Guard, "ahead", ahead)
    assert faults(played("stiff", 8)) == {"a limit is passed"}


def test_a_supervisor_that_forgets_the_noise_is_caught(monkeypatch):
    Rig("unstable")
    monkeypatch.setattr(design, "reading_errors", lambda context: np.array([design.LEAST_ERROR]))
    assert "the state leaves its bounds" in faults(played("unstable", 8))


def test_a_supervisor_that_does_not_validate_its_steps_is_caught(monkeypatch):
    def euler(flow, box, length, unknowns, data, *guesses):
        bounds, later = unknowns(box, data)
        speed = flow.field.faces(box, box, box, bounds)
        end = box + length * speed
        return SimpleNamespace(valid=ca.MX(1), end=end, guess=speed, bounds=bounds, later=later)

    Rig("unstable")
    monkeypatch.setattr(design, "_BUILT", {})
    monkeypatch.setattr(Flow, "_step", euler)
    assert "the state leaves its bounds" in faults(played("unstable", 8))


class Steady(Enemy):
    """Keeps to what is most harmful, as a scenario can."""

    def __init__(self, target, start):
        super().__init__(target, 0)
        self.mild = self.honest = self.gentle = self.broken = 0
        self.start = lambda box: start


@pytest.mark.parametrize(
    ("name", "start", "fault"),
    [
        ("core and wall", {"core": 65, "wall": 40}, {"fault": "hot", "value": 18}),
        ("two backups, hand-back", {"h": 1.5}, {"fault": "surge", "value": 0.8}),
    ],
)
def test_a_simulation_decides_and_switches_as_a_hostile_run_does(name, start, fault):
    rig = Rig(name)
    outcome = rig.play(Steady(rig.target, list(start.values())))
    [(sensor, (_, error))], [(driven, (_, wish))] = (
        table.items() for table in (rig.target.sensors, rig.target.wishes)
    )
    step, scenario = rig.plant.sample_time, {"faults": [fault, {"sensor": sensor, "bias": error}]}
    scenario |= {"duration": step * (len(outcome.states) - 1), "start": start}
    result = rig.study.simulate(scenario)
    assert np.column_stack([result[x] for x in start]) == pytest.approx(outcome.states, rel=1e-6)
    for kind in ("decision", "switch", "switch-off"):
        assert [event["time"] for event in result.events(kind)] == pytest.approx(
            outcome.times(kind)
        )
    # The nominal command stays in force for both samples of the delay.
    decided = round(outcome.times("decision")[0] / step)
    most = min(wish, rig.study.tables["inputs"][driven]["max"])
    assert (result[driven][decided : decided + 3] == most).tolist() == [True, True, False]


def test_a_command_near_the_largest_number_counts_as_any_other():
    rig = Rig("unstable")
    enemy = Steady(rig.target, [0.3])
    enemy.commands = lambda: [1.7e308]
    assert not rig.play(enemy).faults()
