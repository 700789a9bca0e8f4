import casadi as ca
import numpy as np
import pytest

import ftcopt
from ftcopt import DesignError, InputError, Plant
from ftcopt.plant.forms.qlpv.polytope import weights
from ftcopt.plant.forms.qlpv.sector import (
    FormSettings,
    exactness,
    operating_box,
    sector_form,
    slope_form,
)
from ftcopt.settings import validated


def plant_of(equations, **more):
    states = {name: {"guess": 1, "scale": 0.5} for name in equations}
    return Plant({"states": states, "inputs": {"u": {"nominal": 1}}, "equations": equations} | more)


def form_of(plant, **table):
    settings = validated(FormSettings, table)
    box = operating_box(plant, settings.box)
    return sector_form(plant, settings).over(box, [].append), box


def assert_exact(plant, form, box):
    """The vertices, weighted in NumPy, against the plant's own equations."""
    lower, upper = np.array([box[name] for name in (*plant.states, *plant.inputs)]).T
    both = ca.vertcat(plant.x, plant.u)
    shares = ca.Function("shares", [both], [weights(form.values, form.sectors)])
    centre = np.append(plant.operating_point.x, plant.operating_point.u)
    points = np.random.default_rng(1).uniform(lower, upper, (50, len(lower)))
    for point in (*points, lower, upper, centre, centre * (1 + 1e-9)):
        share = shares(point).full().ravel()
        assert share.min() >= 0 and share.sum() == pytest.approx(1)
        rates = np.tensordot(share, form.vertices, 1) @ np.append(point, 1)
        assert abs(rates - plant.derivative(*np.split(point, [len(plant.states)]))).max() < 1e-9


@pytest.mark.parametrize(("name", "premises"), [("qlpv-cstr2", {"r"}), ("qlpv-cstr3", {"r", "Tj"})])
def test_the_reactors_get_few_premises_and_all_are_measured(name, premises, built_in):
    study = built_in(name)
    form, box = form_of(study.plant, box=study.tables["observers"]["pio"]["box"])
    assert {premise.name for premise in form.premises} == premises
    assert not any(premise.unmeasured for premise in form.premises)
    assert_exact(study.plant, form, box)


def test_the_quadruple_tank_is_exact_and_says_which_premises_are_not_measured():
    plant = ftcopt.Study({"plant": "four-tanks"}).plant
    form, box = form_of(plant)
    assert [premise.unmeasured for premise in form.premises] == [(), (), ("h3",), ("h4",)]
    assert_exact(plant, form, box)


@pytest.mark.parametrize(
    ("equations", "count"),
    [
        ({"x": "u - 2 * x + y", "y": "x - y"}, 0),
        ({"x": "u - 1 - sin(x - 1)"}, 1),
        ({"x": "u - sqrt(x - y + 1)", "y": "sqrt(x - y + 1) - y"}, 1),
        ({"x": "u - exp(x * y - 1)", "y": "1 - y"}, 2),
        ({"x": "u - 2 * x / (1 + x) * y", "y": "1 / x - y"}, 2),
        ({"x": "2 * u - (exp(y - 1) + y^3) * x", "y": "(exp(y - 1) + y^3) * x - 2 * y"}, 1),
        ({"x": "sqrt(u) - x * abs(x)"}, 2),
    ],
)
def test_any_equations_are_factored_exactly(equations, count):
    plant = plant_of(equations)
    form, box = form_of(plant)
    assert len(form.premises) == count
    assert_exact(plant, form, box)


def test_a_sector_holds_a_spike_that_samples_would_miss():
    form, _ = form_of(plant_of({"x": "u - (1 + exp(-1e10 * (x - 1.1234)^2)) * x"}))
    assert form.vertices[:, 0, 0].min() == pytest.approx(-2, abs=1e-3)


def test_the_slopes_hold_the_jacobian(built_in):
    plant = built_in("qlpv-cstr3").plant
    slopes = slope_form(plant)
    x, u = [308, 299, 0.6], [31]
    premises = ca.Function("premises", [plant.x, plant.u], [slopes.values])(x, u).full().ravel()
    linear = plant.linearise(x, u)
    matrix = slopes.constant + np.tensordot(premises, slopes.slopes, 1)
    assert matrix == pytest.approx(np.hstack([linear.A, linear.B]), rel=1e-12)


def test_a_named_premise_steers_the_factorisation():
    plant = plant_of({"x": "u - x * y", "y": "1 - y"})
    for name in "xy":
        form, box = form_of(plant, premises={"p": name})
        assert [premise.meaning for premise in form.premises] == [name]
        assert_exact(plant, form, box)


def test_a_factorisation_of_the_users_is_checked():
    plant = plant_of({"x": "u - x^3 / 3"})
    form, box = form_of(plant, A=[["-x^2 / 3"]], B=[[1]])
    assert exactness(plant, form, box) < 1e-14
    with pytest.raises(InputError, match="differs from the equation of x"):
        exactness(plant, *form_of(plant, A=[["-0.333 * x^2"]], B=[[1]]))


def test_thirteen_premises_are_refused_before_any_is_bounded():
    plant = plant_of({f"x{i}": f"u - x{i}^2" for i in range(13)})
    with pytest.raises(InputError, match=r"13 premises, or 8,192 vertices.*split the plant"):
        sector_form(plant)


@pytest.mark.parametrize(
    ("table", "error", "message"),
    [
        ({"box": {"x": [-1, 2]}}, DesignError, "undefined or unbounded for x in -1 to 2"),
        ({"box": {"x": [2, 3]}}, InputError, "box.x: must hold the operating point"),
        ({"box": {"z": [2, 3]}}, InputError, "unknown state, input or fault 'z'"),
        ({"premises": {"p": "x^5"}}, InputError, "premises.p: .* no factor of the equations"),
        ({"premises": {"u": "x"}}, InputError, "another meaning"),
        ({"premises": {"p": {"value": "x", "min": 0}}}, InputError, "both min and max"),
        ({"A": [[1, 2]], "B": [[1]]}, InputError, "A: must have 1 rows of 1"),
        ({"A": [[1]]}, InputError, "B: must have 1 rows of 1"),
        ({"B": [[1]]}, InputError, "A: is missing"),
    ],
)
def test_bad_settings_are_named(table, error, message):
    with pytest.raises(error, match=message):
        form_of(plant_of({"x": "u - sqrt(x)"}), **table)
