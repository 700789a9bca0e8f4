import casadi as ca
import pytest

from ftcopt.solvers.graphs.walking import damped_roots, rounded_roots


@pytest.mark.parametrize("size", [ca.fabs, lambda gap: ca.fmax(gap, 0)])
def test_the_root_between_two_levels_has_a_finite_slope_and_changes_nowhere_else(size):
    x = ca.SX.sym("x", 2)
    roots = rounded_roots(
        ca.vertcat(ca.sqrt(size(x[0] - x[1])), ca.sqrt(size(x[0]))), 1e-9, ca.SX(0, 1)
    )
    values = ca.Function("values", [x], [roots, ca.jacobian(roots[0], x[0])])
    assert values([5, 1])[0].elements() == [2, 5**0.5]
    assert float(values([1e-20, 0])[0][1]) == pytest.approx(1e-10, rel=1e-12)
    assert float(values([2 + 1e-14, 2])[1]) == pytest.approx(4e-9**-0.5, rel=1e-3)


@pytest.mark.parametrize(
    ("gain", "gap", "root", "steep"),
    [
        (-1, 1e-8, 1e-6, 0),  # within the band, it decays with the time constant 0.01
        (-1, 1e-6, 1e-3, 1),
        (-1, 1, 1, 0),
        (-1e-3, 1e-8, 1e-4, 0),  # slow enough as it is
        (1, 1e-8, 1e-4, 0),  # it widens its gap
    ],
)
def test_only_a_root_that_closes_a_gap_within_the_slack_is_damped(gain, gap, root, steep):
    x = ca.SX.sym("x", 2)
    rates = ca.vertcat(gain * ca.sign(x[0] - x[1]) * ca.sqrt(ca.fabs(x[0] - x[1])), 0)
    damped = ca.Function("damped", [x], damped_roots(rates, x, 1e-8 * ca.SX.ones(2), ca.SX(0.01)))
    for sign in (1, -1):
        found, count = damped([sign * gap, 0])
        assert float(found[0]) == pytest.approx(sign * gain * root, rel=1e-12)
        assert float(count) == steep
