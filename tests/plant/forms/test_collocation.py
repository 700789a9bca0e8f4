import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import spsolve

from ftcopt.plant.forms.collocation import Mesh, radau

UNEVEN = np.array([1.0, 1.4, 2.5, 2.7, 4.0, 5.0])


def test_the_points_and_weights_are_those_of_hairer_and_wanner():
    root = 6**0.5
    assert radau(3).nodes == pytest.approx([0, (4 - root) / 10, (4 + root) / 10, 1])
    assert radau(3).quadrature == pytest.approx([(16 - root) / 36, (16 + root) / 36, 1 / 9])


@pytest.mark.parametrize("points", [2, 3])
def test_the_order_is_twice_the_points_less_one(points):
    def error(elements):
        mesh = Mesh(np.linspace(0, 1, elements + 1), points)
        first = 1.0 * (mesh.lengths == 0)
        decay = spsolve(mesh.slopes + sparse.diags_array(mesh.lengths + first), first)
        return decay[-1] - np.exp(-1)

    assert np.log2(error(8) / error(16)) == pytest.approx(2 * points - 1, abs=0.1)


@pytest.mark.parametrize("lag", [0, 0.13, 1.5, 9])
def test_a_dead_time_shifts_a_parabola_and_keeps_the_integral_of_a_step(lag):
    mesh = Mesh(UNEVEN, 3)
    shift, before = mesh.delayed(lag)
    filled = (mesh.lengths > 0) & (before == 0)
    assert (shift @ mesh.times**2)[filled] == pytest.approx((mesh.times[filled] - lag) ** 2)
    late = shift @ (1.0 * (mesh.times > 2.5)) + 7 * before
    integral = (late * mesh.lengths)[1:].reshape(-1, 3) @ mesh.element.quadrature
    assert integral.sum() == pytest.approx(max(2.5 - lag, 0) + 7 * min(lag, 4))
