import casadi as ca
import numpy as np
import pytest

from ftcopt.solvers.integrate.cvodes import Trajectories
from ftcopt.solvers.integrate.schemes import BOGACKI_SHAMPINE, CLASSIC, DORMAND_PRINCE


def one_step(scheme, h):
    """The true and the estimated error on x' = 2 t x from t = 1, whose solution is e^(t²)."""
    end, estimate = scheme.step(lambda x, share: 2 * (1 + share * h) * x, np.e, h)
    return np.abs([end - np.exp((1 + h) ** 2), estimate])


@pytest.mark.parametrize(
    ("scheme", "order"), [(BOGACKI_SHAMPINE, 3), (CLASSIC, 4), (DORMAND_PRINCE, 5)]
)
def test_each_scheme_has_its_order(scheme, order):
    long, short = one_step(scheme, 0.02), one_step(scheme, 0.01)
    assert np.log2(long[0] / short[0]) == pytest.approx(order + 1, abs=0.3)
    if scheme.error:
        assert np.log2(long[1] / short[1]) == pytest.approx(order, abs=0.3)


def test_a_solution_is_kept_up_to_where_it_blows_up():
    x, k = ca.SX.sym("x"), ca.SX.sym("k")
    path = Trajectories(x, k, k * x**2, np.ones(1))(np.ones(1), [1.0], 1.99)[:, 0]
    times = np.linspace(0, 1.99, len(path))
    np.testing.assert_allclose(path[times < 0.9], 1 / (1 - times[times < 0.9]), rtol=1e-5)
    assert np.isnan(path[times > 1]).all()
