import casadi as ca
import pytest

from ftcopt.solvers.graphs.walking import rounded_roots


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
