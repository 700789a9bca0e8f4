import math
import random

import casadi as ca
import pytest

from ftcopt import InputError
from ftcopt.plant.expression import parse


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("2 + 3 * 4", 14),
        ("-2^2", -4),
        ("2^-1", 0.5),
        ("2^-1 * 4", 2),
        ("2**3**2", 512),
        ("2^3*2", 16),
        ("8 / 4 / 2", 1),
        ("1 - 2 - 3", -4),
        ("1 + 1 < 3", 1),
        ("\u22123 \u00d7 1e\u22121", -0.3),
        ("min(3, 1, 2) + max(1, 5)", 6),
        ("clip(7, 0, 2) * sign(-3) * abs(-2)", -4),
        ("where(lambda > 0, log(lambda), log(-lambda))", math.log(2)),
        ("\u03c1 * E - e", 11),
        ("(-2)^3", -8),
    ],
)
def test_value(text, value):
    assert parse(text).number({"lambda": 2, "\u03c1": 3, "E": 4, "e": 1}) == pytest.approx(value)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("__import__('os').system('ls')", "never code"),
        ("x{0}", "never code"),
        ("lambda: 1", "never code"),
        ("1 if x else 2", "expected an operator"),
        ("x.real", "unknown name"),
        ("epx(1)", "did you mean 'exp'"),
        ("2 x", "expected an operator at character 3"),
        ("0,5", "decimals take a point"),
        ("(1 + 2", "ends where"),
        ("", "ends where"),
        ("0 < x < 1", "cannot be chained"),
        ("clip(1, 2)", "takes 3"),
        ("x\u00b2", r"write \^2"),
        ("1e999", "too large"),
        ("0 / 0 + sqrt(-1)", "finite"),
        ("(" * 5000 + "1" + ")" * 5000, "nested"),
        ("-" * 5000 + "1", "nested"),
        ("t", "let a disturbance"),
    ],
    ids=lambda value: value[:20],
)
def test_refusal(text, message):
    with pytest.raises(InputError, match=message):
        parse(text).number({"x": 1})


def test_a_long_sum_is_not_nesting():
    assert parse(" + ".join(["1"] * 20_000)).number({}) == 20_000


def _random_text(rng, depth):
    if depth == 0:
        return rng.choice(["x", "y", "2.0", "0.5", "3.0"])
    a, b = _random_text(rng, depth - 1), _random_text(rng, rng.randrange(depth))
    forms = ["{} + {}", "{} - {}", "{} * {}", "{} / {}", "-{}", "({})", "tanh({})", "max({}, {})"]
    return rng.choice([*forms, "({}) ** 2.0 - {}", "{} / y ** -x * {}"]).format(a, b)


def test_random_expressions_agree_with_python():
    rng, compared = random.Random(1), 0
    for _ in range(500):
        text, scope = _random_text(rng, 4), {"x": 1.3, "y": 0.7}
        try:
            expected = eval(text, {"tanh": math.tanh}, scope)
        except ZeroDivisionError:
            continue
        assert parse(text).number(scope) == pytest.approx(expected, rel=1e-9, abs=1e-9), text
        compared += 1
    assert compared > 450


def test_random_text_parses_or_is_refused_in_one_line():
    rng, outcomes = random.Random(2), set()
    pieces = [*"x1.e+-*/^(),<=! _'\n\0", "exp", "min", "where", "**", "\u03c1", "\u0663", "\u2212"]
    for _ in range(5000):
        text = "".join(rng.choices(pieces, k=rng.randint(1, 7)))
        try:
            outcomes.add(parse(text).evaluate({"x": ca.SX.sym("x")}).shape)
        except InputError as error:
            outcomes.add(len(str(error).splitlines()))
    assert outcomes == {(1, 1), 1}
