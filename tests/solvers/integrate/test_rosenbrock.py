"""The integrator that is a graph, against closed forms."""

import casadi as ca
import numpy as np
import pytest

from ftcopt.solvers.integrate.rosenbrock import rosenbrock_step, watched_flow

x, p = ca.SX.sym("x", 2), ca.SX.sym("p")


def flow(rate, scale=1.0, steps=2000):
    return watched_flow(
        x, p, rate, np.full(2, scale), x[0], tolerance=1e-8, points=200, steps=steps
    )


def test_a_step_has_order_four_and_its_error_estimate_order_three():
    h = ca.SX.sym("h")
    step = ca.Function("step", [x, h], rosenbrock_step(x, -(x**3), h))
    errors = []
    for length in (0.01, 0.005):
        end, estimate = (each.full().ravel() for each in step([1, 0], length))
        errors.append(np.abs([end[0] - (1 + 2 * length) ** -0.5, estimate[0]]))
    assert np.log2(errors[0] / errors[1]) == pytest.approx([5, 4], abs=0.2)


@pytest.mark.parametrize("scale", [1, 1e-9])
def test_a_stiff_pair_is_followed_with_its_peak_in_any_units(scale):
    """x0 = p (e^-t - e^-pt) / (p - 1) peaks at t = ln p / (p - 1)."""
    end, most = flow(ca.vertcat(p * (x[1] - x[0]), -x[1]), scale)([0, scale], 1e6, 2)
    assert float(end[0]) / scale == pytest.approx(np.exp(-2) / (1 - 1e-6), abs=1e-6)
    assert float(most) / scale == pytest.approx(1e6 ** (-1 / (1e6 - 1)), abs=1e-6)


def test_what_cannot_be_followed_ends_as_nan():
    escape = flow(ca.vertcat(x[0] ** 2, 0))
    assert float(escape([1, 0], 0, 0.5)[0][0]) == pytest.approx(2, abs=1e-6)
    assert escape([1, 0], 0, 0)[0].full().ravel().tolist() == [1, 0]
    assert np.isnan(float(escape([1, 0], 0, 2)[0][0]))
    assert np.isnan(float(flow(ca.vertcat(-ca.sqrt(x[0]) - 1, 0))([1, 0], 0, 5)[0][0]))
    assert np.isnan(float(flow(-x, steps=100)([1, 0], 0, 1)[0][0]))
