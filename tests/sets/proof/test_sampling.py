import casadi as ca
import numpy as np
from pytest import approx

from ftcopt.sets.proof.falsify import held_steps
from ftcopt.sets.proof.sampling import EdgeRays


def test_rays_meet_a_thin_ellipse_all_round_and_leave_other_variables_alone():
    centre, axes = np.array([5.0, -3.0, 7.0]), np.array([100, 1])

    def margin(points):
        return 1 - np.linalg.norm((points - centre)[:, :2] / axes, axis=1)

    points = EdgeRays(margin, centre, np.array([1.0, 1.0, 0.0]), 200).points(0.25)
    assert margin(points) == approx(0.25, abs=1e-5)
    assert (points[:, 2] == 7).all()
    assert (np.ptp(points[:, :2], axis=0) > 1.4 * axes).all()


def test_fixed_steps_hold_the_reading_and_then_renew_it():
    # Over a hold h, x' = x - p x(0) multiplies x by p + (1 - p) e^h.
    x, read, p = map(ca.SX.sym, "xrp")
    rate = ca.Function("rate", [x, read, p], [x - p * read])
    *_, end = held_steps(rate, x, p, 0.2, steps=10, holds=2)
    assert float(ca.Function("end", [x, p], [end])(1, 3)) == approx((3 - 2 * np.exp(0.2)) ** 2)
