from functools import partial

import casadi as ca
import numpy as np
import pytest

from ftcopt.errors import InputError
from ftcopt.sets.proof.decrease import LyapunovCandidate, prove_decrease

VAN_DER_POL_LEVEL = 2.3044776
X = ca.SX.sym("x", 2)
x, y = X[0], X[1]
# The centre, and the ends of a box around it.
SQUARE = ([0, 0], [-4, -4], [4, 4])
largest_proved_level = partial(prove_decrease, tolerance=1e-3)


def van_der_pol(units=(1, 1), centre=(0, 0), speed=1):
    a, b = (x - centre[0]) / units[0], (y - centre[1]) / units[1]
    flow = speed * ca.vertcat(-b * units[0], (a + (a**2 - 1) * b) * units[1])
    box = np.add(centre, np.multiply(SQUARE, units))
    return LyapunovCandidate(X, 1.5 * a**2 - a * b + b**2, *box, flow=flow)


@pytest.mark.parametrize("change", [{}, {"units": (1e5, 1e-4), "centre": (3e6, 1), "speed": 1e-3}])
def test_van_der_pol_is_proved_up_to_its_known_level_and_refuted_beyond(change):
    candidate = van_der_pol(**change)
    found = largest_proved_level(candidate, 10)
    assert found.status == "proved"
    assert 0.998 * VAN_DER_POL_LEVEL < found.level < VAN_DER_POL_LEVEL
    assert found.core < 1e-20
    assert prove_decrease(candidate, 2.30447).status == "proved"
    assert prove_decrease(candidate, 2.30448).status != "proved"

    beyond = prove_decrease(candidate, 2.31)
    rate = ca.jtimes(candidate.value, X, candidate.flow)
    value, slope = ca.Function("check", [X], [candidate.value, rate])(beyond.point)
    assert beyond.status == beyond.records[-1].status == "refuted"
    assert float(value) <= 2.31
    assert float(slope) >= 0


def test_a_small_budget_costs_size_and_never_truth():
    levels = [largest_proved_level(van_der_pol(), 10, budget=n).level for n in (0, 300, 1200)]
    assert levels[0] == 0
    assert max(levels) < VAN_DER_POL_LEVEL
    assert prove_decrease(van_der_pol(), 2.3, budget=300).status == "undecided"


def test_the_shifted_cubic_attracts_up_to_distance_one():
    s = ca.SX.sym("s")
    cubic = LyapunovCandidate(s, (s - 2) ** 2, [2], [-6], [10], flow=(s - 2) ** 3 - (s - 2))
    assert 0.998 < largest_proved_level(cubic, 50).level < 1


def test_a_tiny_limit_cycle_around_the_centre_is_not_overlooked():
    growth = 1e-8 - x**2 - y**2
    flow = ca.vertcat(growth * x - 1e-6 * y, growth * y + 1e-6 * x)
    found = prove_decrease(LyapunovCandidate(X, x**2 + y**2, *SQUARE, flow=flow), 1)
    assert found.status == "refuted"
    assert np.hypot(*found.point) <= 1e-4


def test_a_centre_that_is_no_equilibrium_is_refuted():
    candidate = LyapunovCandidate(X, x**2 + y**2, *SQUARE, flow=ca.vertcat(1e-3 - x, -y))
    assert prove_decrease(candidate, 1).status == "refuted"


def test_a_flow_without_a_derivative_is_followed_into_a_small_core():
    flow = -ca.sign(X) * ca.sqrt(ca.fabs(X)) - X
    found = prove_decrease(LyapunovCandidate(X, x**2 + y**2, *SQUARE, flow=flow), 1)
    assert found.status == "proved"
    assert 0 < found.core < 1e-11


def test_a_lasting_disturbance_needs_a_floor():
    # x' = -x + y with |y| <= 0.1 falls exactly where |x| > 0.1.
    candidate = LyapunovCandidate(X, x**2, [0, 0], [-2, -0.1], [2, 0.1], flow=ca.vertcat(y - x, 0))
    answers = [prove_decrease(candidate, 1, floor=floor).status for floor in (0, 0.009, 0.011, 1)]
    assert answers == ["refuted", "refuted", "proved", "proved"]


def test_limits_and_the_box_cap_the_level():
    disc = {"variables": X, "value": x**2 + y**2, "centre": [0, 0], "lower": [-4, -4], "flow": -X}
    limited = largest_proved_level(LyapunovCandidate(**disc, upper=[4, 4], limits=x + y - 1), 9)
    assert 0.499 < limited.level < 0.5
    boxed = LyapunovCandidate(**disc, upper=[0.3, 5])
    assert 0.0898 < largest_proved_level(boxed, 9).level < 0.09
    assert prove_decrease(boxed, 0.1).status == "undecided"


def test_a_second_well_of_the_function_is_not_taken_for_the_first():
    s = ca.SX.sym("s")
    wells = LyapunovCandidate(s, (s * (s - 2)) ** 2, [0], [-1], [3], flow=-s * (s - 1) * (s - 2))
    assert prove_decrease(wells, 0.5, budget=5000).status != "proved"


def test_a_singular_function_is_undecided_and_a_missing_range_is_refused():
    flat = LyapunovCandidate(X, (x + y) ** 2, *SQUARE, flow=-X)
    assert prove_decrease(flat, 1).status == "undecided"
    with pytest.raises(InputError, match="lower: must hold finite"):
        prove_decrease(LyapunovCandidate(X, x**2, [0, 0], [-2, -np.inf], [2, 1], flow=-X * y), 1)
