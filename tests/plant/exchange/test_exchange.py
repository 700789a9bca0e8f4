"""Models from other libraries give the same numbers as they do there."""

import warnings

import casadi as ca
import control
import numpy as np
import pytest

from ftcopt import InputError, Plant, Study
from ftcopt.plant import from_casadi, from_control, from_do_mpc, to_control


@pytest.mark.parametrize("kind", [ca.SX, ca.MX])
def test_casadi(kind):
    x, u, k, t = kind.sym("x", 2), kind.sym("flow rate"), kind.sym("k", 2), kind.sym("t")
    term = x[0]
    for _ in range(60):
        term = ca.tanh(term) + 0.1 * term * ca.cos(term)
    rates = ca.vertcat(u - k[0] * term + t, ca.if_else(x[0] > 1, x[0], -2) - k[1] * x[1] ** 3)
    tables = from_casadi(x, rates, u, parameters=[(k, [2, 3])], faults=t, outputs={"y": x[1] / 2})
    plant = Plant(tables)
    assert (plant.states, plant.inputs, plant.faults) == (("x_0", "x_1"), ("flow_rate",), ("t_",))
    original = ca.Function("original", [x, u, t, k], [rates])
    for point in np.random.default_rng(0).uniform(-2, 2, (10, 4)):
        expected = original(point[:2], *point[2:], [2, 3]).full().ravel()
        assert plant.derivative(point[:2], *point[2:]) == pytest.approx(expected, rel=1e-12)
    assert plant.direct == {"x_1": ("y", 0.5, 0)}


def test_casadi_refusals():
    x, p = ca.SX.sym("x"), ca.SX.sym("p")
    with pytest.raises(InputError, match="'p' is used"):
        from_casadi(x, p - x)
    with pytest.raises(InputError, match="study files lack"):
        from_casadi(x, ca.erf(x))
    with pytest.raises(InputError, match="rates: must have 2 entries"):
        from_casadi([x, p], -x)


@pytest.mark.parametrize("kind", ["SX", "MX"])
def test_do_mpc(kind):
    with warnings.catch_warnings(action="ignore"):
        import do_mpc
    model = do_mpc.model.Model("continuous", kind)
    c, u = model.set_variable("_x", "c", (2, 1)), model.set_variable("_u", "feed")
    k, load = model.set_variable("_p", "k"), model.set_variable("_tvp", "load")
    model.set_rhs("c", ca.vertcat(u + load - k * c[0] ** 2, k * c[0] ** 2 - c[1]))
    model.set_meas("product", c[1])
    model.setup()
    with pytest.raises(InputError, match="needs a value for k"):
        from_do_mpc(model)
    more = {"inputs": {"feed": {"nominal": 8}}, "states": {"c_0": {"guess": 1}}}
    plant = Study({"plant": from_do_mpc(model, {"k": 2}), **more}).plant
    assert plant.operating_point.values == pytest.approx({"c_0": 2, "c_1": 8, "feed": 8})
    assert (plant.outputs, plant.disturbances) == (("product",), ("load",))


def test_python_control_there_and_back():
    system = control.ss([[-1, 2], [0, -3]], [[0], [1]], [[1, 0]], [[0.5]], inputs="valve")
    study = Study({"plant": from_control(system), "sample_time": 0.1})
    result = study.simulate({"duration": 3, "signals": {"valve": 1}})
    assert result["y_0"] == pytest.approx(control.step_response(system, result["t"])[1], abs=1e-7)
    back = to_control(study.plant, sampled=True)
    assert back.input_labels == ["valve"]
    assert back(0.3j) == pytest.approx(system.sample(0.1)(0.3j))
    with pytest.raises(InputError, match="continuous"):
        from_control(back)
