"""A claim is `proved` only for the loop as it runs; whatever is not covered becomes a condition."""

import casadi as ca
import pytest

from ftcopt import Plant, Study
from ftcopt.plant.tables import Output, PlantTables
from ftcopt.report.data.text import design_warnings, evidence_of
from ftcopt.sets.evidence import HOLD, NOISE, grant
from ftcopt.simulation import Context, Controller, Supervisor

TANK = {
    "sample_time": 0.05,
    "parameters": {"cv": 1, "top": 2},
    "states": {"level": {"guess": 1, "min": 0.2, "max": 2}},
    "inputs": {"feed": {"nominal": 1, "min": 0, "max": 3}},
    "faults": {"surge": {"min": 0, "max": 0.3}},
    "equations": {"level": "feed + surge - cv * sqrt(level)"},
    "controllers": {"main": {"kind": "expression", "command": "2 - level"}},
    "sets": {"box": {"kind": "polytope", "A": [[1], [-1]], "b": [1.8, -0.5]}},
}


def box(changes=None):
    return Study(TANK).with_overrides(changes or {}).design().sets["box"]


def context_of(study):
    return Context(study.parts, "sets", "box")


def test_a_plain_loop_is_proved_without_conditions():
    found = box()
    assert (found.status, found.evidence, found.conditions) == ("ok", "proved", [])


@pytest.mark.parametrize(
    ("changes", "word"),
    [
        ({"diagnosis.noise.level": 0.01}, "level is read without noise"),
        ({"diagnosis.noise.level": {"relative": 0.1, "deviation": True}}, "without noise"),
        ({"diagnosis.noise.level": {"process": 0.1}}, "no noise acts on level"),
        ({"diagnosis.noise.feed": 0.1}, "no noise acts on feed"),
        ({"outputs.radar": "level - 0.8 * (level > 1.3)"}, "sees the true state"),
        ({"outputs.radar": "level + 0.1 * sign(level - 1.3)"}, "sees the true state"),
        ({"controllers.main.command": "2 - level - surge"}, "surge is announced"),
        (
            {"controllers.main.command": "(2 - level) / cv^3", "sets.box.parameters.cv": [0.6, 1]},
            "cv is announced",
        ),
        ({"sets.box.faults.surge": [0.1, 0.3]}, "surge stays between 0.1 and 0.3"),
        ({"sets.box.parameters.cv": [0.8, 0.9]}, "cv stays between 0.8 and 0.9"),
    ],
)
def test_what_a_proof_leaves_out_is_its_condition(changes, word):
    design = Study(TANK).with_overrides(changes).design()
    found = design.sets["box"]
    assert (found.status, found.evidence) == ("ok", "conditional")
    assert [word in condition for condition in found.conditions] == [True]
    assert any(word in warning for warning in design_warnings(design.data))


def test_noise_that_reaches_no_law_lowers_nothing():
    changes = {"controllers.main.command": "1", "diagnosis.noise.level": 0.1}
    assert box(changes).evidence == "proved"


def test_a_key_that_nobody_has_heard_of_lowers_the_claim():
    class Fogged(Output):
        fog: float = 0.0

    class Haunted(PlantTables):
        ghosts: dict[str, str] = {}

    study = Study(TANK)
    context, tables = context_of(study), dict(study.plant.tables)

    def conditions(covered=(), **more):
        study.plant.tables = Haunted.model_construct(**tables | more)
        return grant("proved", context, covered=covered).conditions

    assert conditions(outputs={"y": Fogged(value="level")}) == []
    fogged = {"y": Fogged(value="level", fog=1)}
    assert conditions(outputs=fogged) == ["outputs.y.fog has no effect"]
    assert conditions(["outputs.fog"], outputs=fogged) == []
    assert conditions(ghosts={"a": "b"}) == ["[ghosts] has no effect"]
    assert conditions(equations={"level": "echo(feed)"}) == [
        "echo() in equations.level has no effect"
    ]


def test_a_supervisor_answers_for_each_of_its_keys_and_inherits_from_its_set():
    class Dozing(Supervisor):
        nap: float = 0.0

    study = Study(TANK).with_overrides({"diagnosis.noise.level": 0.1})
    found, context = study.design().sets["box"], context_of(study)
    claim = grant("proved", context, supervisor=Dozing(nap=1), covered=[HOLD, NOISE])
    assert claim.conditions == ["supervisor.nap has no effect"]
    assert grant("proved", context, supervisor=Dozing(), covered=[HOLD, NOISE]).evidence == "proved"
    assert grant("proved", context, sets=[found], covered=[NOISE]).conditions == found.conditions
    assert grant("sampled", context, sets=[found]).evidence == "sampled"


class Plain(Controller):
    gain: float = 1.0

    def law(self, context, view):
        return 1 + self.gain * (1 - view.x)


class OwnBlock(Plain):
    def connect(self, context, loop):
        loop.write(f"{context.name}.feed", ca.SX(3))


class TwoFaced(Plain):
    def law(self, context, view):
        return super().law(context, view) if view.loop is None else ca.SX(3)


@pytest.mark.parametrize(
    ("kind", "evidence"), [(Plain, "proved"), (OwnBlock, "conditional"), (TwoFaced, "conditional")]
)
def test_a_users_controller_is_proved_only_if_its_law_is_what_runs(kind, evidence):
    study = Study(TANK | {"controllers": {"main": kind()}})
    assert study.design().sets["box"].evidence == evidence


def test_a_sensor_with_a_step_does_not_give_its_state():
    plant = {key: TANK[key] for key in ("parameters", "states", "inputs", "faults", "equations")}
    assert not Plant(plant | {"outputs": {"y": "level - (level > 1.3)"}}).direct
    linear = Plant(plant | {"outputs": {"y": "(2 * level - 1) / sqrt(4 * cv)"}})
    assert linear.direct == {"level": ("y", 1, -0.5)}


def test_a_declared_range_includes_the_healthy_plant():
    # With no feed and no surge the tank drains through its lower face.
    found = box({"faults.surge": {"min": 0.8, "max": 0.9}, "controllers.main.command": "0"})
    assert (found.status, found.counterexample["faults"]) == ("refuted", {"surge": 0})


def test_a_limit_follows_its_parameter():
    changes = {"states.level.max": "top"}
    assert box(changes | {"sets.box.parameters.top": [1.8, 2]}).evidence == "proved"
    found = box(changes | {"sets.box.parameters.top": [1.7, 2]})
    assert (found.status, found.counterexample["limit"]) == ("refuted", "level max")


@pytest.mark.parametrize("kind", ["polytope", "lyapunov"])
@pytest.mark.parametrize("place", ["equations.level", "controllers.main.command"])
def test_a_maximum_does_not_hide_a_hole_from_a_proof(place, kind):
    # The root has no value from 1.05 to 1.15, and a run that gets there stops.
    hole = " + 0.001 * max(sqrt((level - 1.1)^2 - 0.0025), 0)"
    text = TANK["equations"]["level"] if place.startswith("eq") else "2 - level"
    sets = TANK["sets"] if kind == "polytope" else {"box": {"kind": kind}}
    changes = {place: text + hole, "controllers.main.continuous": True}
    found = Study(TANK | {"sets": sets}).with_overrides(changes).design().sets["box"]
    assert (found.status, found.evidence) != ("ok", "proved")


def tripping(at, sets, **settings):
    law = {"kind": "expression", "command": f"where(level > {at}, 0, 1)", **settings}
    tables = {
        "sample_time": 0.1,
        "states": {"level": {"guess": 4, "min": 0, "max": 10}},
        "inputs": {"feed": {"nominal": 1, "min": 0, "max": 2}},
        "faults": {"blockage": {"min": 0, "max": 0.9}},
        "equations": {"level": "feed - (1 - blockage) * level / 4"},
    }
    return Study(tables, controllers={"trip": law}, sets={"s": sets}).design().sets["s"]


@pytest.mark.parametrize(
    ("at", "period", "status"),
    [(9.94, 0.1, "refuted"), (9.926, 0.1, "refuted"), (9.8, 0.3, "refuted"), (9.92, 0.1, "ok")],
)
def test_a_trip_that_comes_a_sample_late_refutes_the_set(at, period, status):
    # Just below the trip the level rises by 0.075 in each 0.1.
    mine = {"kind": "polytope", "A": [[1], [-1]], "b": [10, -1]}
    assert tripping(at, mine, sample_time=period).status == status


@pytest.mark.parametrize(
    "sets",
    [
        {"kind": "invariant", "region": {"level": [0, 7.99]}, "budget": 20000},
        {"kind": "lyapunov", "P": 1, "level": 3.99**2},
    ],
)
def test_no_searched_set_is_offered_that_a_held_run_leaves(sets):
    # The level climbs to the trip at 7.93, and one more sample adds 0.080.
    assert tripping(7.93, sets).status in ("refuted", "undecided")


def test_a_released_result_keeps_what_it_took_as_given():
    stored = {"evidence": "proved", "details": {"proved_given": ["exact estimates"]}}
    assert evidence_of(stored) == "proved, given exact estimates"
