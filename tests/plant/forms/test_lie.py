import casadi as ca
import numpy as np
import pytest

from ftcopt import DesignError, InputError, Study
from ftcopt.plant import Plant
from ftcopt.plant.exchange.text import as_text
from ftcopt.plant.expression import parse
from ftcopt.plant.forms.lie import affine_fields, normal_form


def plant_of(**equations):
    states = {name: {"guess": 0} for name in equations}
    return Plant({"states": states, "inputs": {"u": {"min": -1, "max": 1}}, "equations": equations})


def test_the_highest_derivative_is_that_of_the_closed_form():
    plant = plant_of(a="sin(b)", b="-a^2 - a + (2 + a) * u")
    form = normal_form(plant, ["a"], ["u"])
    a, b = 0.3, -0.7
    found = plant.call(plant.function([form.coordinates, form.drift, form.gain]), [a, b])
    assert found == pytest.approx([a, np.sin(b), -np.cos(b) * (a * a + a), np.cos(b) * (2 + a)])
    assert (form.degrees, form.internal) == ((2,), ())


@pytest.mark.parametrize("zero", [-3.0, 3.0])
def test_the_zero_dynamics_have_the_zero_of_the_transfer_function(zero):
    plant = plant_of(a="b", b="-2 * a - 3 * b + u")
    form = normal_form(plant, [f"b - ({zero}) * a"], ["u"])
    assert form.zeros == pytest.approx([zero])
    if zero > 0:
        with pytest.raises(DesignError, match="zero dynamics"):
            form.require_minimum_phase(plant)


def test_the_quadruple_tank_has_the_zeros_of_its_characteristic_equation():
    plant = Study({"plant": "four-tanks"}).plant
    form = normal_form(plant, ["y1", "y2"], ["v1", "v2"])
    T3, T4 = np.array([28 / 0.071, 32 / 0.057]) * np.sqrt(2 * np.array([1.633941, 1.409045]) / 981)
    expected = np.roots([T3 * T4, T3 + T4, 1 - 0.3 * 0.4 / (0.7 * 0.6)])
    assert (form.degrees, form.internal) == ((1, 1), ("h3", "h4"))
    assert np.sort(form.zeros.real) == pytest.approx(np.sort(expected), rel=1e-5)


def test_terms_that_cancel_do_not_count():
    plant = plant_of(a="-a + c + u", b="-2 * b + u", c="-c + u + (u + 1)^2 - u^2 - 1")
    assert normal_form(plant, ["a - b"], ["u"]).degrees == (2,)


@pytest.mark.parametrize("term", ["u^3", "abs(u)", "min(u, 0.9)"])
def test_a_plant_that_is_not_affine_is_refused(term):
    with pytest.raises(InputError, match="not input-affine: the equation of b"):
        affine_fields(plant_of(a="-a + u", b=f"-b + {term}"), ["u"])


@pytest.mark.parametrize(("rate", "cause"), [("-a + b * u", "not at the"), ("-a", "never reaches")])
def test_an_undefined_relative_degree_is_refused(rate, cause):
    with pytest.raises(InputError, match=f"relative degree of a is undefined.*{cause}"):
        normal_form(plant_of(a=rate, b="-b + u"), ["a"], ["u"])


@pytest.mark.parametrize(
    "text",
    [
        "x - (y - 2) / (x * -y) / (3 / x)",
        "-x^2 + (-y)^3 + 2^-x + (x^2)^y",
        "where(x > y, tanh(x), abs(y)) * clip(x, 0, 1) - (x != y) + sqrt(exp(x * y))",
    ],
)
def test_an_expression_and_its_derivative_survive_being_written_out(text):
    scope = {name: ca.SX.sym(name) for name in "xy"}
    value = parse(text).evaluate(scope)
    for expression in (value, ca.gradient(value, scope["x"])):
        both = ca.Function(
            "f", [*scope.values()], [expression, parse(as_text(expression)).evaluate(scope)]
        )
        for point in ((0.4, 1.3), (1.7, -0.6)):
            assert float(both(*point)[1]) == pytest.approx(float(both(*point)[0]), rel=1e-13)
