"""Bounds that are CasADi expressions hold the exact value, interpreted or compiled."""

import casadi as ca
import mpmath
import numpy as np
import pytest

from ftcopt.plant.expression import parse
from ftcopt.sets.reach.flow import Evaluator
from ftcopt.solvers.interval.symbolic import Bounding

mp = mpmath.mp
EXACT = {
    "x * y - x / (3 + y)": lambda x, y: x * y - x / (3 + y),
    "0.1 * x + 0.7 * y^2 - x^3": lambda x, y: 0.1 * x + 0.7 * y**2 - x**3,
    "exp(x) * log(3 + y) - sqrt(x + 2)": lambda x, y: mp.exp(x) * mp.log(3 + y) - mp.sqrt(x + 2),
    "sin(5 * x) + cos(9 * y) * x": lambda x, y: mp.sin(5 * x) + mp.cos(9 * y) * x,
    "tanh(x) - atan(x * y) + cosh(y) * sinh(x)": (
        lambda x, y: mp.tanh(x) - mp.atan(x * y) + mp.cosh(y) * mp.sinh(x)
    ),
    "asin(x / 2) + acos(y / 2) + tan(x / 2)": (
        lambda x, y: mp.asin(x / 2) + mp.acos(y / 2) + mp.tan(x / 2)
    ),
    "(x + 2)^y + (y + 2)^0.3": lambda x, y: (x + 2) ** y + (y + 2) ** mp.mpf(0.3),
    "clip(3 * x, y - 1, 1) - abs(x) + x": lambda x, y: max(min(3 * x, 1), y - 1) - abs(x) + x,
    "where(x > y, x, 2 - x) - x + sign(y)": lambda x, y: (x if x > y else 2 - x) - x + mp.sign(y),
    "x - 3 * (x >= 0.2) + (y != x)": lambda x, y: x - 3 * (x >= 0.2) + (y != x),
}


def bounds_of(text):
    x, y, box = ca.SX.sym("x"), ca.SX.sym("y"), ca.SX.sym("box", 4)
    known = {x.element_hash(): box[:2], y.element_hash(): box[2:]}
    found = Bounding(parse(text).evaluate({"x": x, "y": y}), {})(known)
    return Evaluator(ca.Function("bounds", [box], [found]))


@pytest.mark.parametrize(
    ("text", "mode"), [*((t, "never") for t in EXACT), (list(EXACT)[2], "always")]
)
def test_the_exact_value_lies_within(text, mode, monkeypatch):
    monkeypatch.setenv("FTCOPT_COMPILE", mode)
    bounds, random = bounds_of(text), np.random.default_rng(0)
    with mpmath.workdps(40):
        for width in (0, 1e-13, 1e-3, 0.3, 1) * 20:
            low = random.uniform(-1.2, 0.2, 2)
            high = low + width * random.random(2)
            least, most = bounds(np.array([low, high]))
            for point in (low, high, [low[0], high[1]], random.uniform(low, high)):
                assert least <= EXACT[text](*map(mp.mpf, point)) <= most
            assert width > 0 or most - least < 1e-12


def test_how_a_monotone_expression_is_written_does_not_matter():
    box = np.array([0.5, 0.9, 2.0, 3.0])
    assert bounds_of("1.5 * x / (1 + 0.5 * x)")(box) == pytest.approx([0.6, 1.35 / 1.45])
    assert bounds_of("y * 2 - y * x")(box) == pytest.approx([2.2, 4.5])


@pytest.mark.parametrize(
    "text", ["min(sqrt(x), 2)", "max(log(x), 0)", "1 / x", "(sqrt(x) < 5) * y", "abs(x^0.5) * y"]
)
def test_what_is_undefined_somewhere_is_not_known(text):
    assert np.isnan(bounds_of(text)(np.array([-1.0, 1.0, 1.0, 2.0]))).any()


def test_an_exact_zero_stays_zero():
    assert bounds_of("y * (1 - x) - 1e80 * exp(-y) * x")(np.array([0, 0, 0, 2.0]))[0] == 0
