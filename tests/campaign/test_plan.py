"""Which runs a ``[campaign]`` table makes."""

import collections
import itertools
import tracemalloc

import pytest

from ftcopt import InputError, Study
from ftcopt.campaign.judge import Outcome
from ftcopt.campaign.plan import RunPlan
from ftcopt.campaign.pools import Pool
from ftcopt.campaign.rows import Rows
from ftcopt.campaign.tally import Tallies


def planned(tables, **campaign):
    return RunPlan(Study(tables | {"campaign": campaign}))


def test_a_grid_has_every_combination_once(bare):
    case = {"fault": "f", "size": {"min": 0, "max": 0.6, "points": 3}, "onset": [1, 2]}
    case["rate"] = {"min": 0.1, "max": 10, "points": 3, "log": True}
    points = [tuple(task.values.values()) for task in planned(bare, cases={"a": case}).tasks()]
    assert points == list(itertools.product([0, 0.3, 0.6], [1, 2], [0.1, 1, 10]))


def test_sobol_samples_fill_every_cell_and_follow_the_seed(bare):
    case = {"fault": "f", "size": {"min": 0, "max": 8}, "onset": {"min": 0, "max": 8}}

    def tasks(seed, **more):
        return list(
            planned(bare, cases={"a": case} | more, runs=64 + 64 * len(more), seed=seed).tasks()
        )

    first = tasks(1)
    assert len({tuple(map(int, task.values.values())) for task in first}) == 64
    assert tasks(1) == first
    assert tasks(1, b=case)[:64] == first
    assert not {task.values["size"] for task in first} & {t.values["size"] for t in tasks(2)}


@pytest.mark.parametrize(
    ("runs", "counts"),
    [(None, [6, 32, 32]), (2, [1, 1, 0]), (5, [3, 1, 1]), (9, [6, 2, 1]), (100, [6, 47, 47])],
)
def test_runs_go_to_the_grids_first(bare, runs, counts):
    grid = {"fault": "f", "size": [1, 2, 3], "onset": [1, 2]}
    plan = planned(bare, cases={"a": grid, "b": {"fault": "f"}, "c": {"actuator": "u"}}, runs=runs)
    tasks = list(plan.tasks())
    assert [sum(task.case == i for task in tasks) for i in range(3)] == counts
    assert len({(task.case, *task.values.values()) for task in tasks}) == len(tasks)
    assert [task.run for task in tasks] == list(range(1, sum(counts) + 1))


def test_the_default_campaign_follows_the_declarations(tank):
    faults = [{"sensor": "level", "bias": "age"}, {"parameter": "area", "value": "0.5 * area"}]
    tank["scenarios"] = {"both": {"faults": faults}}
    plan = RunPlan(Study(tank | {"diagnosis": {"noise": {"level": 0.1}}}))
    sizes = {case.name: "size" in case.axes and case.axes["size"].ends for case in plan.cases}
    assert sizes == {
        "no fault": False,
        "leak step": (0, 0.1),
        "leak ramp": (0, 0.1),
        "pump weakened": (0, 1),
        "pump stuck": (0, 150),
        "level sensor bias": (-10, 10),
        "area parameter value": (77, 154),
    }
    assert all(case.noisy for case in plan.cases)
    assert [case.origin for case in plan.cases[3:5]] == [1, pytest.approx(70)]
    slowest = plan.study.plant.scales.slowest
    for task in (task for task in plan.tasks() if task.case == 2):
        size, onset, rate = task.values.values()
        table = plan.cases[2].scenario(task.values, task.seed)
        assert table["duration"] >= onset + size / rate + 10 * slowest


def test_an_input_that_cannot_be_zero_weakens_to_its_limit(tank):
    tank["inputs"]["pump"]["min"] = 35
    (case,) = planned(tank, cases={"a": {"actuator": "pump"}}).cases
    assert case.axes["size"].ends == pytest.approx((0.5, 1))


def test_a_case_replaces_the_scenarios_fault_on_the_same_thing(bare):
    faults = [{"at": 3, "fault": "f", "value": 1}, {"at": 4, "actuator": "u", "gain": 0.5}]
    bare["scenarios"] = {"two": {"duration": 9, "faults": faults}}
    vary = {"start": {"x": [0.5]}, "faults[0].at": 5, "set.parameters.k": 2, "recovery.band": 1}
    plan = planned(bare, scenario="two", vary=vary, cases={"a": {"fault": "f", "size": 2}})
    (task,) = plan.tasks()
    _, scenario, _ = plan.study.resolve(plan.cases[0].scenario(task.values, task.seed))
    assert [(f.at, f.target, f.effects) for f in scenario.faults] == [
        (5, "u", {"gain": "0.5"}),
        (3, "f", {"value": "2.0"}),
    ]
    assert (scenario.duration, scenario.start) == (9, {"x": 0.5})
    assert scenario.set == {"parameters.k": 2, "recovery.band": 1}
    assert [case.name for case in planned(bare, scenario="two", vary=vary).cases] == ["two"]


@pytest.mark.parametrize(
    ("campaign", "message"),
    [
        ({"run": 3}, "campaign.run: unknown key 'run'; did you mean 'runs'"),
        ({"runs": 0}, "campaign.runs: must be greater"),
        ({"scenario": "nominl"}, "campaign.scenario: unknown scenario"),
        ({"expect": "save"}, "campaign.expect: unknown outcome"),
        ({"vary": {"start.y": [1]}}, "campaign: start.y: unknown state"),
        ({"vary": {"faults.3.at": [1]}}, "no position in a list of 0"),
        ({"vary": {"controllers.mian.gain": [1]}}, "unknown name in .controllers."),
        ({"vary": {"seed": [1, 2]}}, "vary.seed: cannot be varied"),
        ({"vary": {"start.x": {"min": 1}}}, "needs min and max"),
        ({"vary": {"start.x": {"min": 2, "max": 1}}}, "swap or correct"),
        ({"vary": {"start.x": {"min": 0, "max": 1, "log": True}}}, "above 0 with log"),
        ({"vary": {"start.x": []}}, "lists no value"),
        ({"vary": {"start.x": [1, "warm"]}}, "start.x: must be a number"),
        ({"vary": {"noise.x": {"min": -1, "max": 1}}}, "noise.x"),
        ({"designs": {"b": {"supervisr.delay": 1}}}, "campaign.designs.b: supervisr"),
        ({"cases": {"a\nb": {}}}, "printable characters"),
        ({"cases": {"a": {"fault": "g"}}}, "campaign.cases.a.fault: unknown fault"),
        ({"cases": {"a": {"fault": "f", "sensor": "x"}}}, "make a case for each"),
        ({"cases": {"a": {"size": 1}}}, "size: needs something that fails"),
        ({"cases": {"a": {"sensor": "x", "effect": "scale"}}}, "choose from bias, gain, stuck"),
        ({"cases": {"a": {"fault": "f", "rate": [0, 1]}}}, "rate: takes numbers above 0"),
        ({"cases": {"a": {"fault": "f", "size": ["2 * agee"]}}}, "campaign.cases.a.*agee"),
        ({"cases": {"a": {"fault": "f", "onset": 5, "duration": 5}}}, "onset: must come before"),
        ({"cases": {"a": {"fault": "f", "border": "rate"}}}, "border: unknown axis"),
        (
            {"vary": {k: {"min": 1, "max": 2, "points": 10**5} for k in ("start.x", "signals.w")}},
            "more than",
        ),
    ],
)
def test_mistakes_are_named_before_any_run(bare, campaign, message):
    with pytest.raises(InputError, match=message):
        planned(bare, **campaign)


def test_memory_does_not_grow_with_the_rows(bare, tmp_path):
    def peak(runs):
        plan = planned(bare, runs=runs, cases={"a": {"fault": "f"}})
        pool, rows, tallies = Pool(plan), Rows(tmp_path / f"{runs}.csv", plan), Tallies(plan)
        outcome = Outcome("ok", "broken", "violated", least_margin=-1.0)
        pool._judge.batch = lambda tasks: ([outcome._replace() for _ in tasks], 1e-3 * len(tasks))
        next(plan.tasks())
        tracemalloc.start()
        try:
            rows.mend()
            for finished in pool.map(plan.tasks(), runs):
                rows.append(finished)
            rows.sort()
            collections.deque(map(tallies.add, rows), maxlen=0)
            assert tallies.all[0].runs == runs
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    assert peak(3000) < 1.2 * peak(1200)
