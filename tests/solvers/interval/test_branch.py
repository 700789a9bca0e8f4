import casadi as ca
import numpy as np
import pytest

from ftcopt.errors import InputError
from ftcopt.solvers.interval.branch import bound_maximum, enclose_range, prove_nonpositive
from ftcopt.solvers.interval.branch_search import Goal

X = ca.SX.sym("x", 2)
x, y = X[0], X[1]
# The six-hump camel function, whose least value is known to be -1.0316284535.
CAMEL = (4 - 2.1 * x**2 + x**4 / 3) * x**2 + x * y + (4 * y**2 - 4) * y**2
CAMEL_LEAST = -1.0316284535


def of(*expressions):
    return ca.Function("f", [X], [ca.vertcat(*expressions)])


def test_a_narrow_margin_is_proved_and_a_narrow_excess_refuted():
    assert prove_nonpositive(of(CAMEL_LEAST - 1e-8 - CAMEL), [-3, -2], [3, 2]).status == "proved"
    false = of(-1, CAMEL_LEAST + 1e-8 - CAMEL)
    proof = prove_nonpositive(false, [-3, -2], [3, 2])
    assert (proof.status, proof.record.status, proof.output) == ("refuted", "refuted", 1)
    assert float(false(proof.point)[1]) >= proof.value > 0


def test_a_spike_that_sampling_would_miss_is_found():
    spike = 2 * ca.exp(-1e12 * ((x - 0.123456) ** 2 + (y + 0.7) ** 2)) - 1
    proof = prove_nonpositive(of(spike), [-1, -1], [1, 1])
    assert proof.status == "refuted"
    assert proof.point == pytest.approx([0.123456, -0.7], abs=1e-6)


def test_slopes_are_not_trusted_across_a_jump():
    # It falls wherever it has a derivative, and is negative at both ends.
    saw = ca.if_else(x > 0.3, 0.31, -1) - x
    assert prove_nonpositive(of(saw), [0, 0], [1, 0]).status == "refuted"
    assert prove_nonpositive(of(saw - 0.011), [0, 0], [1, 0]).status == "proved"


@pytest.mark.parametrize(("offset", "status"), [(1e-7, "proved"), (-1e-7, "refuted")])
def test_side_conditions(offset, status):
    claim, disc = of(x + y - np.sqrt(2) - offset), of(x**2 + y**2 - 1)
    proof = prove_nonpositive(claim, [-2, -2], [2, 2], conditions=disc, budget=5000)
    assert proof.status == status
    assert proof.point is None or np.hypot(*proof.point) <= 1


def test_an_exact_zero_is_nonpositive():
    touching = of(-ca.fmax(x, 0) * ca.exp(y))
    assert prove_nonpositive(touching, [-1, -1], [1, 1]).status == "proved"


def test_the_budget_counts_boxes():
    identity = of(ca.exp(x) * ca.exp(y) - ca.exp(x + y))
    proof = prove_nonpositive(identity, [0, 0], [1, 1], budget=700)
    assert (proof.status, proof.record.iterations) == ("undecided", 700)
    assert prove_nonpositive(of(x), [0, 0], [1, 1], budget=0).status == "undecided"


def test_a_domain_error_matters_only_where_the_conditions_hold():
    claim = of(-ca.sqrt(x) - 1)
    proof = prove_nonpositive(claim, [-1, 0], [2, 0])
    assert proof.status == "undecided"
    assert proof.point[0] < 0
    assert "undefined" in proof.reason
    assert prove_nonpositive(claim, [-1, 0], [2, 0], conditions=of(0.1 - x)).status == "proved"


def test_an_undefined_condition_excludes_nothing():
    proof = prove_nonpositive(of(-x), [-1, 0], [1, 0], conditions=of(ca.sqrt(x) + 1), budget=2000)
    assert proof.status == "undecided"


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
def test_ranges_are_guaranteed_and_tight_in_any_unit(unit):
    outputs = ca.vertcat(CAMEL, ca.sin(x) * y, 7, ca.fmin(x, 1) ** 2) * unit
    scaled = of(ca.substitute(outputs, X, ca.vertcat(x / unit, y * unit)))
    found = enclose_range(scaled, [-3 * unit, -2 / unit], [3 * unit, 2 / unit], tolerance=1e-6)
    least, most = np.array([CAMEL_LEAST, -2, 7, 0]), np.array([162.9, 2, 7, 9])
    assert found.record.status == "proved"
    for excess in (least - found.lower / unit, found.upper / unit - most):
        assert (excess >= -1e-10).all()
        assert (excess <= 1e-6 * (most - least) + 1e-10).all()


def test_matrices_are_read_column_by_column_and_inputs_in_order():
    a, b = ca.SX.sym("a"), ca.SX.sym("b")
    matrix = ca.SX(2, 2)
    matrix[0, 1], matrix[1, 1] = a, b
    found = enclose_range(ca.Function("f", [a, b], [matrix, a * b]), [1, 3], [2, 4])
    assert found.lower == pytest.approx([0, 0, 1, 3, 3])
    assert found.upper == pytest.approx([0, 0, 2, 4, 8])


def test_a_pole_gives_an_infinite_range_and_a_small_budget_a_loose_one():
    found = enclose_range(of(1 / x, CAMEL), [-3, -2], [2.9, 2], budget=100)
    assert (found.lower[0], found.upper[0]) == (-np.inf, np.inf)
    assert -np.inf < found.lower[1] <= CAMEL_LEAST
    assert found.lower[1] < CAMEL_LEAST - 0.02
    assert found.record.status == "undecided"


def test_random_constrained_maxima_bound_a_fine_grid():
    rng = np.random.default_rng(3)
    grid = np.reshape(np.meshgrid(*[np.linspace(-2, 2, 81)] * 2), (2, -1))
    terms = ca.vertcat(x, y, x * y, ca.sin(3 * x), ca.fabs(x - y), ca.tanh(y) ** 2)
    for _ in range(10):
        f, g, h = (ca.dot(ca.DM(rng.normal(size=6)), terms) for _ in range(3))
        f += rng.normal() * ca.sign(y - 1)
        conditions = of(g - 0.5, h - 0.5)
        found, _ = bound_maximum(
            of(f), [-2, -2], [2, 2], Goal(absolute=1e-3), conditions=conditions, budget=4000
        )
        values = np.array(of(f, g - 0.5, h - 0.5)(grid))
        assert values[0, (values[1:] <= 0).all(axis=0)].max() <= found.bound
        assert found.bound <= found.attained + 0.01
        assert np.max(conditions(found.point).full()) <= 0


def test_bad_boxes_are_refused():
    with pytest.raises(InputError, match="lower: must not be above upper"):
        prove_nonpositive(of(x), [1, 0], [0, 0])
    with pytest.raises(InputError, match="upper: must hold finite numbers"):
        enclose_range(of(x), [0, 0], [np.inf, 0])
