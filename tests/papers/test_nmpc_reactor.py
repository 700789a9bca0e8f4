"""NMPC on the reactor and the quadruple tank, against do-mpc used directly, and its studies."""

import casadi as ca
import numpy as np
import pytest

import ftcopt

REACTOR = {"plant": "cstr", "sample_time": 0.05}
TANKS = {
    "plant": "four-tanks",
    "sample_time": 3,
    "outputs": {f"h{i}": f"h{i}" for i in range(1, 5)},
}


def plain_mpc(tables, inputs, Q, move, **more):
    """The textbook problem: no terminal LQR cost, back-off or estimate of mismatch."""
    plant = ftcopt.Study(tables).plant
    moves = move / plant.scales.u[plant.index("inputs", inputs)] ** 2
    own = {"kind": "nmpc", "inputs": inputs, "horizon": 20, "elements": 1, "move_weight": moves}
    own |= {"Q": Q, "terminal_weight": Q, "R": 0, "back_off": 0, "offset_free": False}
    return ftcopt.Study(tables | {"controllers": {"mpc": own | more}})


def do_mpc_directly(plant, inputs, Q, move, name, most, start, steps):
    import do_mpc

    chosen, point = plant.index("inputs", inputs), plant.operating_point
    model = do_mpc.model.Model("continuous")
    x, u = model.set_variable("_x", "x", (len(start), 1)), ca.SX(point.u)
    u[chosen] = model.set_variable("_u", "u", (len(chosen), 1))
    model.set_rhs("x", plant.derivative(x, u))
    model.setup()
    mpc = do_mpc.controller.MPC(model)
    mpc.settings.n_horizon, mpc.settings.t_step = 20, plant.sample_time
    mpc.settings.supress_ipopt_output()
    cost = ca.dot(ca.DM(Q), (model.x["x"] - point.x) ** 2)
    mpc.set_objective(mterm=cost, lterm=cost)
    mpc.set_rterm(u=np.full(len(chosen), move))
    mpc.scaling["_x", "x"], mpc.scaling["_u", "u"] = plant.scales.x, plant.scales.u[chosen]
    for side, bound in zip(("lower", "upper"), plant.input_limits(point.x), strict=True):
        mpc.bounds[side, "_u", "u"] = bound[chosen]
    mpc.bounds["upper", "_x", "x"] = plant.vector("states", {name: most}, plant.state_max)
    mpc.setup()
    mpc.x0, mpc.u0 = np.array(start, float), point.u[chosen]
    mpc.set_initial_guess()
    ode = {"x": plant.x, "p": plant.u, "ode": plant.derivative(plant.x, plant.u)}
    flow = ca.integrator("flow", "cvodes", ode, 0, plant.sample_time, {"reltol": 1e-9})
    states, commands, full = [np.array(start, float)], [], point.u.copy()
    for _ in range(steps + 1):
        commands.append(mpc.make_step(states[-1]).ravel())
        full[chosen] = commands[-1]
        states.append(flow(x0=states[-1], p=full)["xf"].full().ravel())
    return np.array(states[:-1]), np.array(commands)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("tables", "inputs", "Q", "move", "name", "most", "start"),
    [
        (REACTOR, ["TA0"], [1e-4, 4, 0], 0.1, "T", 392, [388, 4, 0]),
        (TANKS, ["v1", "v2"], [1, 1, 0, 0], 1, "h4", 2.5, [5, 15, 1.6, 1.4]),
    ],
    ids=["reactor", "tanks"],
)
def test_closed_loop_costs_agree_with_a_state_limit_active(
    tables, inputs, Q, move, name, most, start
):
    plant, steps = ftcopt.Study(tables).plant, 25
    chosen, point = plant.index("inputs", inputs), plant.operating_point

    def cost(states, commands):
        moves = np.diff(np.vstack([point.u[chosen], commands]), axis=0) / plant.scales.u[chosen]
        return ((states - point.x) ** 2 @ Q).sum() + move * (moves**2).sum()

    costs = [cost(*do_mpc_directly(plant, inputs, Q, move, name, most, start, steps))]
    scenario = {
        "duration": steps * plant.sample_time,
        "start": dict(zip(plant.states, start, strict=True)),
    }
    for backend in ("do-mpc", "pyomo", "realtime"):
        limits = [{"name": name, "max": most}]
        result = plain_mpc(tables, inputs, Q, move, backend=backend, limits=limits).simulate(
            scenario
        )
        assert result.summary["results"]["mpc"]["failures"] == 0
        assert result[name].max() == pytest.approx(most, abs=0.01 * plant.scales.named[name])
        costs.append(
            cost(*(np.array([result[k] for k in keys]).T for keys in (plant.states, inputs)))
        )
    assert max(costs) < 1.01 * min(costs)


@pytest.mark.parametrize(
    ("driven", "cases"),
    [
        ("Q", [((300, 4), 0.70, 4.63)]),
        ("TA0", [((300, 4), 0.85, 12.32), ((410, 3.59), 0.50, 1.83)]),
        ("CA0", [((385, 3.6), 0.40, 0.565), ((380, 3.6), 0.60, 3.07)]),
    ],
)
def test_settling_and_error_of_each_configuration(driven, cases):
    # The figures are those of a separate do-mpc script; its IAE is a sum over samples.
    study = plain_mpc(REACTOR, [driven], [0.01, 4, 0], 0.1, backend="realtime")
    point = study.plant.operating_point.values
    for (T, CA), settling, iae in cases:
        result = study.simulate({"duration": 2, "start": {"T": T, "CA": CA}})
        errors = np.abs(result["T"] - point["T"])
        outside = (errors > 1) | (np.abs(result["CA"] - point["CA"]) > 0.01)
        assert result["t"][np.flatnonzero(outside)[-1] + 1] == pytest.approx(settling, abs=0.1)
        assert 0.05 * errors.sum() == pytest.approx(iae, rel=0.03)


def test_each_failure_brings_the_next_configuration(outcome):
    for scenario in ("two-failures", "early-failures"):
        result = outcome("cstr-nmpc", scenario)
        taken = [event["to"] for event in result.events("switch")]
        assert taken == ["feed-temperature", "feed-concentration"] and result.recovered


def test_a_hopeless_switch_is_refused_and_fails_when_forced(outcome):
    refused, forced = outcome("cstr-nmpc", "refused"), outcome("cstr-nmpc", "forced")
    assert refused.events("no-fallback") and not refused["feed-concentration.running"].any()
    solves = forced.summary["results"]["feed-concentration"]
    assert solves["steps"] > 30 and solves["failures"] == 0
    assert not forced.recovered and forced["T"][-1] < 305


def test_t2_keeps_to_its_set_only_with_the_set_and_the_estimate(built_in, outcome):
    def least_margin(scenario):
        result, study = outcome("t2-nmpc", scenario), built_in("t2-nmpc")
        states = np.column_stack([result["CA"], result["T"]])
        return study.design().sets["sos"].margin(study.plant, states).min()

    assert 0 < least_margin("step-20") < 0.02 and 0 < least_margin("slow-ramp-16") < 0.02
    assert least_margin("step-20-no-set") < 0 and least_margin("step-20-no-estimate") < 0
