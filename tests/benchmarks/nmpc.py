"""One step of nonlinear MPC, beside do-mpc used directly."""

import time
import warnings
from typing import NamedTuple

import casadi as ca
import numpy as np

import ftcopt
from ftcopt.solvers.optimise.nlp import WARM
from tests.benchmarks.measure import compiling, faster, modes, same, span, table

STEPS, HORIZON, ROUNDS = 100, 20, 3


class Case(NamedTuple):
    """A start far from the set point, then an unmeasured wave that keeps the controller busy."""

    plant: str
    step: float
    inputs: list
    weights: list
    move_weight: float
    start: list
    upset: str
    size: float
    frequency: float
    steps: int = STEPS

    def study(self, backend=None, **more):
        tables = {"format": 1, "plant": self.plant, "sample_time": self.step}
        plant = ftcopt.Study(tables).plant
        tables["outputs"] = {f"read{i}": name for i, name in enumerate(plant.states)}
        moves = self.move_weight / plant.scales.u[plant.index("inputs", self.inputs)] ** 2
        mpc = {"kind": "nmpc", "backend": backend, "inputs": self.inputs, "horizon": HORIZON}
        mpc |= {"Q": self.weights, "terminal_weight": self.weights, "R": 0, "elements": 1}
        mpc |= {"move_weight": list(moves), "back_off": 0, "offset_free": False} | more
        return ftcopt.Study(tables | {"controllers": {"mpc": mpc} if backend else {}})

    def scenario(self, plant):
        wave = f"{self.size} * (1 - cos({self.frequency} * t))"
        fault = {"fault": self.upset, "value": wave}
        if self.upset in plant.inputs:
            fault = {"actuator": self.upset, "bias": wave}
        start = dict(zip(plant.states, self.start, strict=True))
        scenario = {"duration": self.step * (self.steps - 1), "start": start}
        if self.upset in plant.disturbances:
            return scenario | {"signals": {self.upset: wave}}
        return scenario | {"faults": [fault | {"at": 0}]}

    def cost_of(self, plant, result):
        x, u = (np.transpose([result[n] for n in some]) for some in (plant.states, self.inputs))
        return self.cost(plant, x, u)

    def cost(self, plant, x, u):
        chosen, rest = plant.index("inputs", self.inputs), plant.operating_point
        moves = np.diff(np.vstack([rest.u[chosen], u]), axis=0) / plant.scales.u[chosen]
        return ((x - rest.x) ** 2 @ self.weights).sum() + self.move_weight * (moves**2).sum()


CASES = {
    "CSTR": Case("cstr", 0.05, ["TA0"], [1e-2, 4, 0], 0.1, [370, 4, 0], "Q", 5000, 3),
    "Four tanks": Case(
        "four-tanks", 5, ["v1", "v2"], [1, 1, 0, 0], 1, [6, 18, 1, 1], "leak", 0.007, 0.03
    ),
}


def controller(case, plant):
    """do-mpc as its tutorial sets it up, with IPOPT's warm start turned on as in ftcopt."""
    import do_mpc

    chosen, rest = plant.index("inputs", case.inputs), plant.operating_point
    model = do_mpc.model.Model("continuous")
    x, u = model.set_variable("_x", "x", len(rest.x)), ca.SX(rest.u)
    u[chosen] = model.set_variable("_u", "u", len(chosen))
    model.set_rhs("x", plant.derivative(x, u))
    model.setup()
    mpc = do_mpc.controller.MPC(model)
    mpc.settings.n_horizon, mpc.settings.t_step = HORIZON, case.step
    mpc.settings.supress_ipopt_output()
    mpc.settings.nlpsol_opts |= {f"ipopt.{key}": value for key, value in WARM.items()}
    cost = ca.dot(ca.DM(case.weights), (model.x["x"] - rest.x) ** 2)
    mpc.set_objective(mterm=cost, lterm=cost)
    mpc.set_rterm(u=case.move_weight)
    mpc.scaling["_x", "x"], mpc.scaling["_u", "u"] = plant.scales.x, plant.scales.u[chosen]
    low, high = plant.input_limits(rest.x)
    mpc.bounds["lower", "_u", "u"], mpc.bounds["upper", "_u", "u"] = low[chosen], high[chosen]
    # IPOPT relaxes bounds a little, and the slope of a root is not finite at an empty tank.
    mpc.bounds["lower", "_x", "x"] = plant.state_min + 1e-6 * plant.scales.x
    mpc.bounds["upper", "_x", "x"] = plant.state_max
    mpc.setup()
    mpc.x0, mpc.u0 = np.array(case.start, dtype=float), rest.u[chosen]
    mpc.set_initial_guess()
    return mpc


def with_do_mpc(case, plant):
    """The closed-loop cost, and the time of each ``make_step``."""
    t, given, u = (
        ca.SX.sym("t"),
        ca.SX.sym("given", len(case.inputs)),
        ca.SX(plant.operating_point.u),
    )
    u[plant.index("inputs", case.inputs)] = given
    wave = case.size * (1 - ca.cos(case.frequency * t))
    if case.upset in plant.inputs:
        u[plant.inputs.index(case.upset)] += wave
        rate = plant.derivative(plant.x, u)
    elif case.upset in plant.disturbances:
        rate = plant.derivative(plant.x, u, None, wave)
    else:
        rate = plant.derivative(plant.x, u, wave)
    system = {"x": ca.vertcat(plant.x, t), "p": given, "ode": ca.vertcat(rate, 1)}
    flow = ca.integrator("flow", "cvodes", system, 0, case.step, {"reltol": 1e-10})
    mpc, states, inputs, times = controller(case, plant), [np.append(case.start, 0.0)], [], []
    for _ in range(case.steps):
        began = time.perf_counter()
        command = mpc.make_step(states[-1][:-1])
        times.append(time.perf_counter() - began)
        inputs.append(command.ravel())
        states.append(flow(x0=states[-1], p=command)["xf"].full().ravel())
    return case.cost(plant, np.array(states)[:-1, :-1], np.array(inputs)), times


def compare(label, case):
    plant = case.study().plant
    contenders = {"`do-mpc`": ("do-mpc", "never")}
    for mode, how in modes().items():
        contenders[f"`realtime`, {how}"] = ("realtime", mode)
    studies = {name: case.study(backend) for name, (backend, _) in contenders.items()}
    found, excess = {name: [] for name in ("peer", *contenders)}, {}
    # The contenders take turns, so that a slow spell of the machine falls on all of them.
    for _ in range(ROUNDS):
        cost, times = with_do_mpc(case, plant)
        found["peer"].append(np.percentile(times, [50, 99, 100]))
        for name, (_, mode) in contenders.items():
            with compiling(mode):
                result = studies[name].simulate(case.scenario(plant))
            seconds = result.summary["results"]["mpc"]["step_seconds"]
            found[name].append([seconds[key] for key in ("median", "p99", "worst")])
            excess[name] = case.cost_of(plant, result) / cost - 1
            same(f"the cost of {name} on the {label}", excess[name], 0, 0.01)
    peer = np.median(found["peer"], axis=0)
    rows = [[label, "do-mpc used directly", *map(span, peer), "", ""]]
    for name in contenders:
        own = np.median(found[name], axis=0)
        cells = [*map(span, own), f"{excess[name]:+.3%}", faster(own[0], peer[0])]
        rows.append(["", name, *cells])
    return rows


def against_do_mpc(folder):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        rows = [row for label, case in CASES.items() for row in compare(label, case)]
    columns = ["Plant", "Controller", "Median", "99th percentile", "Worst", "Cost"]
    return table([*columns, "Faster by"], rows)
