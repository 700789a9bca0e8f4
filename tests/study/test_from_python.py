"""A study built from objects and arrays, as a user of do-mpc or python-control would."""

import copy
import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import solve_continuous_are
from scipy.signal import lsim

import ftcopt
from ftcopt import Fault, Plant, Scenario, Study
from ftcopt.control import Lqr, Pid
from ftcopt.sets import Admissible
from ftcopt.simulation import Controller
from ftcopt.study.kinds import KINDS, kind_class


class Fixed(Controller):
    value: float = 2.0

    def law(self, context, view):
        return self.value


@pytest.fixture(autouse=True)
def _own_kinds_are_forgotten(monkeypatch):
    monkeypatch.setitem(KINDS, "controllers", dict(KINDS["controllers"]))


@pytest.fixture
def plant(lag):
    return Plant(**lag)


def gain(Q):
    """The continuous LQR gain of x' = -x + u with R = 1."""
    return 1 - np.sqrt(1 + Q)


def test_every_kind_is_exported_under_its_own_name():
    packages = {"controllers": "control", "observers": "diagnosis", "analyses": "analysis"}
    for role, kinds in KINDS.items():
        package = getattr(ftcopt, packages.get(role, role))
        for kind in (kind for kind, home in kinds.items() if isinstance(home, str)):
            name = kind.title().replace("-", "")
            assert name in package.__all__
            assert getattr(package, name) is kind_class(role, kind)


def test_a_study_of_objects(plant):
    surge = Scenario(duration=3, start=np.array([0.0]), faults=[Fault(at=1, fault="f", value=0.5)])
    result = Study(plant, scenarios={"surge": surge}).run()["surge"]
    t = result["t"]
    expected = 1 - np.exp(-t) + 0.5 * (t > 1) * (1 - np.exp(1 - t))
    np.testing.assert_allclose(result["x"], expected, atol=1e-7)


def test_keywords_are_laid_over_a_plant(plant):
    faster = Plant(plant.tables, parameters={"k": 2}, states={"x": {"max": 3}})
    assert faster.operating_point.x == pytest.approx([0.5])
    assert (faster.state_min[0], faster.state_max[0]) == (-10, 3)
    result = Study(plant).simulate(Scenario(duration=10, plant=faster))
    assert result["x"][-1] == pytest.approx(0.5)
    assert Study({"plant": faster}).plant.parameters == {"k": 2}


def test_a_file_name_is_sent_to_load_study():
    with pytest.raises(ftcopt.InputError, match="load_study"):
        Study("t2-reactor")


def test_a_start_of_the_wrong_length_names_the_states(plant):
    with pytest.raises(ftcopt.InputError, match=r"start: has 2 values.*1 states \(x\)"):
        Study(plant).simulate(Scenario(start=[1, 2]))


def test_a_valve_stuck_at_a_numpy_one_is_not_stuck_where_it_was():
    assert float(Fault(actuator="u", stuck=np.float64(1)).stuck) == 1
    assert Fault(actuator="u", stuck=np.float64(1)).stuck is not True


def test_a_signal_with_a_value_for_each_sample_sets_the_duration(plant):
    w = np.random.default_rng(0).normal(size=40)
    result = Study(plant).simulate(Scenario(signals={"w": w}))
    _, x, _ = lsim((-1.0, 1.0, 1.0, 0.0), np.append(w, 0), 0.1 * np.arange(41), interp=False)
    np.testing.assert_allclose(result["x"], 1 + x, atol=1e-7)


@pytest.mark.parametrize(
    "form",
    [tuple, lambda pair: pd.Series(pair[1], pair[0]), np.array],
    ids=["pair", "pandas", "2d"],
)
@pytest.mark.parametrize("stored", [False, True])
def test_a_pulse_between_two_samples_acts_for_its_exact_time(plant, form, stored):
    table = {"duration": 1, "signals": {"w": form(([0, 0.52, 0.53], [0, 100, 0]))}}
    study = Study(plant, scenarios={"pulse": table} if stored else {})
    result = study.simulate("pulse" if stored else Scenario(**table))
    assert result.summary["peaks"]["x"]["max"] == pytest.approx(1 + 100 * (1 - np.exp(-0.01)))


def test_points_joined_by_lines_and_a_loop_that_serves_both(plant):
    study = Study(plant)
    for slope in (1.0, -2.0):
        ramp = {"times": [0, 4], "values": [0, 4 * slope], "between": "line"}
        result = study.simulate(Scenario(duration=3, signals={"w": ramp}))
        t = result["t"]
        np.testing.assert_allclose(result["x"], 1 + slope * (t - 1 + np.exp(-t)), atol=1e-7)


@pytest.mark.parametrize(
    ("signal", "message"),
    [
        (([0, 1], [1, 2, 3]), "w.times: has 2 entries for 3 values"),
        (([0, 0], [1, 2]), "w.times: must rise"),
        ([1, np.nan], "finite"),
        ([], "at least 1"),
        (True, "must be a number"),
    ],
)
def test_a_wrong_signal_is_explained(signal, message):
    with pytest.raises(ftcopt.InputError, match=message):
        Scenario(signals={"w": signal})


def test_one_part_comes_back_with_arrays_and_the_others_wait(plant):
    law = Lqr(Q=np.array([[3.0]]), R=1, continuous=True)
    study = Study(plant, controllers={"main": law, "other": Pid()})
    found = study.design_part("main")
    np.testing.assert_allclose(found.P, solve_continuous_are([[-1]], [[1]], [[3]], [[1]]))
    assert found.K.shape == (1, 1) and found.inputs == ["u"]
    assert list(study.parts.designs) == [("controllers", "main")]
    with pytest.raises(AttributeError, match="did you mean 'K'"):
        _ = found.k


def test_a_name_that_two_parts_share_needs_its_role(plant):
    study = Study(plant, controllers={"safe": Lqr()}, sets={"safe": Admissible()})
    with pytest.raises(ftcopt.InputError, match="controllers.safe, sets.safe"):
        study.design_part("safe")
    found = study.design_part("sets.safe")
    assert (found.A @ plant.operating_point.x < found.b).all()


@pytest.mark.parametrize("where", ["key", "table", "scenario", "keyword"])
def test_an_object_replaces_the_one_that_is_there(plant, where):
    study = Study(plant, controllers={"main": Lqr(Q=100, R=1, continuous=True)})
    new = Lqr(R=1, continuous=True)
    scenarios = {"s": Scenario(duration=1, set={"controllers.main": new})}
    design = {
        "key": lambda: study.with_overrides({"controllers.main": new}).design(),
        "table": lambda: study.with_overrides({"controllers": {"main": new}}).design(),
        "scenario": lambda: Study(study.tables, scenarios=scenarios).simulate("s").design,
        "keyword": lambda: Study(study.tables, controllers={"main": new}).design(),
    }[where]()
    assert design.part("main").K[0, 0] == pytest.approx(gain(1))


def test_a_table_or_a_key_still_merges_with_an_object(plant):
    study = Study(plant, controllers={"main": Lqr(Q=100, R=1)})
    for change in (
        {"controllers.main.continuous": True},
        {"controllers.main": {"continuous": True}},
    ):
        assert study.with_overrides(change).design_part("main").K[0, 0] == pytest.approx(gain(100))


def test_an_object_of_another_class_replaces_it_too(plant):
    study = Study(plant, controllers={"main": Lqr(Q=100)})
    result = study.with_overrides({"controllers.main": Fixed()}).simulate({"duration": 20})
    assert result["x"][-1] == pytest.approx(2)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Lqr(q=1), "Lqr.q: unknown key 'q'; did you mean 'Q'"),
        (lambda: Fixed(value="much"), "Fixed.value: must be a valid number"),
        (lambda: Scenario(faults=[{"at": -1, "controller": "c"}]), r"Scenario.faults\[0\].at"),
        (lambda: Fault(actuator="u"), "exactly one of gain, bias, stuck"),
    ],
)
def test_a_wrong_setting_is_an_input_error(make, message):
    with pytest.raises(ftcopt.InputError, match=message):
        make()


@pytest.mark.parametrize(
    "clone", [copy.copy, copy.deepcopy, lambda s: pickle.loads(pickle.dumps(s))]
)
def test_a_copy_runs_alike_and_keeps_its_design(plant, clone, monkeypatch):
    study = Study(plant, controllers={"main": Lqr()}).with_overrides({"parameters.k": 2})
    scenario = Scenario(duration=2, start=[3], noise={"x": 0.1})
    before = study.simulate(scenario)
    monkeypatch.setattr(Lqr, "design", None)
    np.testing.assert_array_equal(clone(study).simulate(scenario)["x"], before["x"])
    assert clone(plant).derivative([2.0]) == pytest.approx([-1])


def test_a_pickled_study_brings_its_own_kinds_to_another_process(plant, tmp_path, monkeypatch):
    (tmp_path / "own_kind.py").write_text(
        "from ftcopt.simulation import Controller\n"
        "class Three(Controller):\n    def law(self, context, view): return 3\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    scenario = Scenario(duration=30, set={"controllers.main": __import__("own_kind").Three()})
    study = Study(plant, controllers={"main": Lqr()}, scenarios={"s": scenario})
    code = "import pickle, sys; print(pickle.load(sys.stdin.buffer).simulate('s')['x'][-1])"
    command = [sys.executable, "-c", code]
    done = subprocess.run(command, input=pickle.dumps(study), cwd=tmp_path, capture_output=True)
    assert float(done.stdout) == pytest.approx(3), done.stderr
