"""Every interval operation must hold the value that mpmath computes with 200 bits."""

import casadi as ca
import mpmath as mp
import numpy as np
import pytest

from ftcopt.plant.expression import FUNCTIONS
from ftcopt.solvers.interval.graph import IntervalGraph

X = ca.SX.sym("x", 2)


def shared(build):
    return lambda a, b: build(ca, a, b), lambda a, b: build(mp, a, b)


def unary(name):
    return shared(lambda library, a, b: getattr(library, name)(a))


def plain(build):
    return build, build


def table(a):
    a = min(max(a, -1), 2)
    return 1 - 2 * a if a < 0 else 1 + 1.5 * a


SMOOTH = {
    **{
        name: unary(name)
        for name in [
            "exp",
            "log",
            "sqrt",
            "sin",
            "cos",
            "tan",
            "tanh",
            "sinh",
            "cosh",
            "atan",
            "expm1",
            "log1p",
            "fabs",
        ]
    },
    "add": plain(lambda a, b: a + b),
    "sub": plain(lambda a, b: a - b),
    "mul": plain(lambda a, b: a * b),
    "div": plain(lambda a, b: a / b),
    "neg": plain(lambda a, b: -a),
    "twice": plain(lambda a, b: 2 * a),
    "inv": plain(lambda a, b: 1 / a),
    "sq": plain(lambda a, b: a * a),
    "cube": plain(lambda a, b: a**3),
    "root": plain(lambda a, b: a**0.3),
    "negative power": plain(lambda a, b: a**-1.5),
    "high odd power": plain(lambda a, b: a**101),
    "high even power": plain(lambda a, b: a**-102),
    "pow": plain(lambda a, b: a**b),
    "hypot": shared(lambda library, a, b: library.hypot(a, b)),
    "atan2": shared(lambda library, a, b: library.atan2(a, b)),
    "log10": (lambda a, b: FUNCTIONS["log10"][0](a), lambda a, b: mp.log(a) / np.log(10)),
    "interp": (lambda a, b: FUNCTIONS["interp"][0](a, -1, 0, 2, 3, 1, 4), lambda a, b: table(a)),
    "fmin": (ca.fmin, min),
    "fmax": (ca.fmax, max),
    "shared terms": shared(lambda m, a, b: a * m.exp(-b * b) - a * a / (1 + m.fabs(a - b))),
}
JUMPING = {
    **{name: unary(name) for name in ("sign", "floor", "ceil")},
    "lt": plain(lambda a, b: a < b),
    "le": plain(lambda a, b: a <= b),
    "eq": plain(lambda a, b: a == b),
    "ne": plain(lambda a, b: a != b),
    "not": (lambda a, b: ca.logic_not(a), lambda a, b: not a),
    "and": (ca.logic_and, lambda a, b: bool(a and b)),
    "or": (ca.logic_or, lambda a, b: bool(a or b)),
    "copysign": (ca.copysign, lambda a, b: abs(a) if b >= 0 else -abs(a)),
    "if_else_zero": (lambda a, b: ca.if_else(a, b, 0), lambda a, b: b if a else 0),
    "jumps within": (
        lambda a, b: ca.sin(ca.sign(a - b) * a + ca.if_else(b > 1, a * b, -a)) * b - a,
        lambda a, b: mp.sin(mp.sign(a - b) * a + (a * b if b > 1 else -a)) * b - a,
    ),
    "where": (
        lambda a, b: ca.if_else(a > b, ca.log(a), a * b) - a,
        lambda a, b: (mp.log(a) if a > b else a * b) - a,
    ),
}
OPERATIONS = SMOOTH | JUMPING | {name: unary(name) for name in ("asin", "acos")}


def random_boxes(rng, count):
    """Ordinary, tiny, huge and special ends; a third of the sides are points."""
    special = [0, 1, -1, 2, -3, np.pi / 2, np.pi, -np.pi, 5e-324, -1e-310, 1e-170, 710, -750, 1e200]
    kinds = [
        rng.normal(0, 2, (2, count)),
        rng.normal(0, 1, (2, count)) * 10.0 ** rng.integers(-20, 20, (2, count)),
        rng.choice(special, (2, count)),
    ]
    start = np.choose(rng.integers(0, 3, (2, count)), kinds)
    width = rng.choice([0, 0, 1e-9, 0.1, 1, 5], (2, count)) * rng.random((2, count))
    end = start + width * rng.choice([-1, 1], (2, count))
    return np.minimum(start, end), np.maximum(start, end)


def exact(reference, point):
    """The real value, or None where there is none."""
    try:
        value = mp.mpmathify(reference(*map(mp.mpf, point)))
    except ZeroDivisionError:
        return None
    return value if isinstance(value, mp.mpf) and mp.isfinite(value) else None


@pytest.mark.parametrize("name", OPERATIONS)
def test_operation_encloses_exact_values_and_difference_quotients(name):
    build, reference = OPERATIONS[name]
    rng = np.random.default_rng(1)
    lower, upper = random_boxes(rng, 150)
    graph = IntervalGraph(X, build(X[0], X[1]))
    rough, found = graph.bound(lower, upper), graph.enclose(lower, upper)
    assert found.value.known.mean() > 0.25
    assert not (found.value.known & ~rough.known).any() or name in ("shared terms", "where")
    with mp.workprec(200):
        for k in np.flatnonzero(found.value.known[0]):
            lo, hi = lower[:, k], upper[:, k]
            points = [lo, hi, (hi[0], lo[1]), rng.uniform(lo, hi), np.clip(0, lo, hi)]
            values = [exact(reference, point) for point in points]
            assert None not in values, (lo, hi)
            for bounds in (rough, found.value):
                assert not any(v < bounds.lo[0, k] or v > bounds.hi[0, k] for v in values), (lo, hi)
            for side, (first, second) in enumerate([(0, 2), (2, 1)]):
                step = mp.mpf(hi[side]) - mp.mpf(lo[side])
                if step > 0:
                    quotient = (values[second] - values[first]) / step
                    slack = mp.mpf(2) ** -190 * abs(values[first]) / step
                    assert not quotient + slack < found.gradient.lo[0, side, k], (lo, hi)
                    assert not quotient - slack > found.gradient.hi[0, side, k], (lo, hi)


@pytest.mark.parametrize("name", SMOOTH)
def test_a_point_is_enclosed_to_rounding(name):
    points = np.random.default_rng(2).uniform(0.5, 1.4, (2, 50))
    found = IntervalGraph(X, SMOOTH[name][0](X[0], X[1])).bound(points, points)
    assert (found.hi - found.lo <= 1e-13 * np.maximum(found.magnitude, 1)).all()


def over(expression, lower, upper):
    box = (np.array(ends, dtype=float)[:, None] for ends in (lower, upper))
    return IntervalGraph(X, expression).enclose(*box)


@pytest.mark.parametrize(
    "expression",
    [
        ca.sqrt(X[0]),
        ca.log(X[0]),
        1 / X[0],
        X[0] ** 0.5,
        ca.tan(2 * X[0]),
        ca.erf(X[0]),
        ca.asin(X[0] + 1e-9),
        ca.acos(X[0] - 1e-9),
        ca.atan2(X[0], X[1] - 1),
        ca.atan2(X[1], X[0]),
        ca.fmin(ca.sqrt(X[0]), 1),
        ca.sin(ca.log(X[0])),
        ca.sqrt(X[0]) < 5,
        ca.if_else(ca.sqrt(X[0]) < 5, 1, 2),
        ca.sqrt(X[0]) ** X[1],
    ],
    ids=str,
)
def test_domain_errors_and_unknown_operations_give_no_enclosure(expression):
    found = over(expression, [-1, 0], [1, 0])
    assert np.isnan(found.value).all()


def test_a_call_that_cannot_be_expanded_gives_no_enclosure():
    table = ca.interpolant("table", "linear", [[0, 1, 2]], [0, 5, 1])
    found = over(ca.vertcat(table(X[0]), X[1]), [0, 0], [2, 1])
    assert found.value.known[:, 0].tolist() == [False, True]


def test_zeros_and_signs_survive_rounding():
    found = over(ca.vertcat(X[0] * ca.exp(X[1]), ca.fmax(X[1], 0) / 3 * 0.1), [0, -1], [0, 1])
    assert found.value.lo[:, 0].tolist() == [0, 0]
    assert found.value.hi[0, 0] == 0


def test_a_choice_is_bounded_by_its_branches_and_not_by_their_sum():
    found = over(ca.if_else(X[0] > 0, 3 + X[1], 4), [-1, 0], [1, 0.5])
    assert np.ravel(found.value) == pytest.approx([3, 4])


def test_excess_falls_with_the_square_of_the_width():
    # x (1 - x) has its maximum, 1/4, at 1/2.
    for width in (1e-1, 1e-3):
        found = over(X[0] * (1 - X[0]), [0.5 - width, 0], [0.5 + width, 0])
        assert 0 <= found.value.hi[0, 0] - 0.25 <= 2.01 * width**2


def test_a_jump_hides_only_its_own_variable_and_keeps_the_mean_value_form():
    found = over(
        ca.if_else(X[0] > 0, 0.1, 0) + X[1] - X[1] * 0.999 * ca.cos(X[0]), [-0.01, 1], [0.01, 2]
    )
    assert found.gradient.known[0, :, 0].tolist() == [False, True]
    assert found.gradient.lo[0, 1, 0] > 0
    assert np.ravel(found.value) == pytest.approx([0.001, 0.102], abs=1e-3)
    assert np.ravel(found.centre) == pytest.approx([0.0015, 0.0015])


def test_inverse_waves_are_tight_up_to_the_ends_of_their_ranges():
    found = over(ca.vertcat(ca.asin(X[0]), ca.acos(X[0]), ca.atan2(X[1], X[0])), [-1, 1], [1, 2])
    assert found.value.lo[:, 0] / np.pi == pytest.approx([-0.5, 0, 0.25], abs=1e-14)
    assert found.value.hi[:, 0] / np.pi == pytest.approx([0.5, 1, 0.75], abs=1e-14)
