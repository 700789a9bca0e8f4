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


def test_every_function_of_a_study_file_comes_back_from_casadi():
    x = ca.SX.sym("x")
    rate = ca.asin(x) + 2 * ca.acos(x) + ca.atan(x) * ca.sinh(x) + ca.atan2(x, -2) / ca.cosh(x)
    expected = float(ca.Function("rate", [x], [rate])(0.3))
    assert Plant(from_casadi(x, rate)).derivative(0.3, []) == pytest.approx([expected], rel=1e-14)


@pytest.mark.parametrize("source", ["casadi", "do-mpc"])
def test_algebraic_variables(source):
    # With z = x / 2, the state obeys x' = u - x / 2.
    if source == "casadi":
        x, z, u = map(ca.MX.sym, "xzu")
        tables = from_casadi(x, u - z, u, algebraic=z, zero=2 * z - x, outputs={"y": 3 * z})
        with pytest.raises(InputError, match="zero: must have 1 entries"):
            from_casadi(x, u - z, u, algebraic=z)
    else:
        with warnings.catch_warnings(action="ignore"):
            import do_mpc
        model = do_mpc.model.Model("continuous")
        x, z, u = (model.set_variable(f"_{name}", name) for name in "xzu")
        model.set_rhs("x", u - z)
        model.set_alg("half", 2 * z - x)
        model.set_meas("y", 3 * z)
        model.setup()
        tables = from_do_mpc(model)
    result = Study({"plant": tables}).simulate({"duration": 3, "signals": {"u": 1}})
    assert result["y"] == pytest.approx(3 - 3 * np.exp(-result["t"] / 2), abs=1e-6)


def test_wood_berry_from_its_transfer_functions():
    column = control.tf(
        [[[12.8], [-18.9]], [[6.6], [-19.4]]],
        [[[16.7, 1], [21, 1]], [[10.9, 1], [14.4, 1]]],
        inputs=["reflux", "steam"],
        outputs=["top", "bottom"],
    )
    # Luyben's tuning.
    loops = {
        name: {"kind": "pid", "inputs": u, "variable": name, "gain": gain, "integral_time": time}
        for name, u, gain, time in (
            ("top", "reflux", 0.375, 8.29),
            ("bottom", "steam", -0.075, 23.6),
        )
    }
    plant = from_control(column, [[1, 3], [7, 3]])
    study = Study({"plant": plant, "sample_time": 0.1, "controllers": loops})
    result = study.simulate({"duration": 200, "setpoints": [{"top": 1, "bottom": 0}]})
    # The reference sums the errors at the samples.
    iae = [0.1 * np.abs(errors).sum() for errors in (result["top"] - 1, result["bottom"])]
    assert iae == pytest.approx((4.63, 16.5), rel=4e-3)


def test_transfer_functions_of_any_order_with_a_direct_term():
    rows = [[[2, -1, 3], [1], [0], [4]]], [[[1, 2, 5], [1, 2, 5], [1], [2]]]
    system, times = control.tf(*rows), [0.5, 0.2, 0, 0.3]
    study = Study({"plant": from_control(system, times), "sample_time": 0.1})
    assert len(study.plant.ode.declared) == 2
    result = study.simulate({"duration": 3, "signals": dict.fromkeys(study.plant.inputs, 1)})
    steps = [control.step_response(system[0, j], result["t"])[1] for j in range(2)]
    expected = np.pad(steps[0][:-5], (5, 0)) + np.pad(steps[1][:-2], (2, 0))
    assert result["y_0"] == pytest.approx(expected + 2 * (result["t"] > 0.25), abs=1e-6)
    for wrong in ([1, 2], -1, "long"):
        with pytest.raises(InputError, match="dead_times: must be"):
            from_control(system, wrong)
    with pytest.raises(InputError, match="more zeros than poles"):
        from_control(control.tf([1, 0], [1]))
