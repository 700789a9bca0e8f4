"""do-mpc's example of robust MPC: as an ftcopt study, and set up in do-mpc itself.

The peer has its own equations, so it checks the plant's file too. Both start from the inputs of
the operating point.
"""

import time
import warnings

import casadi as ca
import numpy as np

import ftcopt

STEP, GOAL = 0.005, 0.6
START = {"CA": 0.8, "CB": 0.5, "T": 134.14, "TK": 130.0}
RANGES = {"alpha": [0.95, 1.05], "beta": [0.9, 1.1]}
INPUT_SCALES, MOVE_WEIGHTS = np.array([100.0, 2000.0]), np.array([0.1, 1e-3])
FIRST_INPUTS = np.array([19.0, -4500.0])


def study(backend="realtime", **changes):
    weights = {"Q": [0, 1, 0, 0], "terminal_weight": [0, 1, 0, 0], "R": 0}
    weights["move_weight"] = list(MOVE_WEIGHTS / INPUT_SCALES**2)
    own = {"kind": "nmpc", "backend": backend, "horizon": 20, "elements": 1, "tracked": ["CB"]}
    own |= {"uncertain": RANGES, "back_off": 0, "offset_free": False}
    return ftcopt.Study({"plant": "van-de-vusse", "controllers": {"mpc": own | weights | changes}})


def scenario(steps, **true):
    faults = [{"parameter": name, "value": value} for name, value in true.items()]
    return {
        "duration": STEP * (steps - 1),
        "start": START,
        "setpoints": [{"CB": GOAL}],
        "faults": faults,
    }


def cost(x, u):
    moves = np.diff(np.vstack([FIRST_INPUTS, u]), axis=0) / INPUT_SCALES
    return ((x[:, 1] - GOAL) ** 2).sum() + (moves**2 @ MOVE_WEIGHTS).sum()


def paths(result):
    return [np.transpose([result[name] for name in names]) for names in (START, "FQ")]


def rates(x, u, alpha, beta):
    a, b, inside, jacket = ca.vertsplit(x)
    kelvin = inside + 273.15
    main = 1.287e12 * ca.exp(-9758.3 / kelvin)
    flows = ca.vertcat(beta * main * a, main * b, 9.043e9 * ca.exp(-alpha * 8560 / kelvin) * a**2)
    released, passed = -ca.dot(ca.DM([4.2, -11, -41.85]), flows), 4032 * 0.215 * (inside - jacket)
    return ca.vertcat(
        u[0] * (5.1 - a) - flows[0] - flows[2],
        flows[0] - flows[1] - u[0] * b,
        u[0] * (130 - inside) + (released - passed / 10.01) / (0.9342 * 3.01),
        (u[1] + passed) / (5 * 2),
    )


def peer(horizon=20):
    import do_mpc

    model = do_mpc.model.Model("continuous")
    x = model.set_variable("_x", "x", 4)
    u = ca.vertcat(*(model.set_variable("_u", name) for name in "FQ"))
    model.set_rhs("x", rates(x, u, *(model.set_variable("_p", name) for name in RANGES)))
    model.setup()
    mpc = do_mpc.controller.MPC(model)
    mpc.settings.n_horizon, mpc.settings.n_robust, mpc.settings.t_step = horizon, 1, STEP
    mpc.settings.supress_ipopt_output()
    mpc.scaling["_x", "x"] = np.array([1, 1, 100, 100])
    for name, scale, low, high in zip("FQ", INPUT_SCALES, (5, -8500), (100, 0), strict=True):
        mpc.scaling["_u", name] = scale
        mpc.bounds["lower", "_u", name], mpc.bounds["upper", "_u", name] = low, high
    error = (model.x["x"][1] - GOAL) ** 2
    mpc.set_objective(mterm=error, lterm=error)
    mpc.set_rterm(**dict(zip("FQ", MOVE_WEIGHTS, strict=True)))
    mpc.bounds["lower", "_x", "x"] = np.array([0.1, 0.1, 50, 50])
    mpc.bounds["upper", "_x", "x"] = np.array([2, 2, np.inf, 140])
    mpc.set_nl_cons("T", model.x["x"][2], ub=140, soft_constraint=True, penalty_term_cons=100)
    mpc.set_uncertainty_values(**{name: np.array([1, *ends]) for name, ends in RANGES.items()})
    mpc.setup()
    mpc.x0, mpc.u0 = np.array([*START.values()]), FIRST_INPUTS
    mpc.set_initial_guess()
    return mpc


def with_do_mpc(steps, horizon=20, alpha=1.0, beta=1.0):
    """The states, the inputs, and the time of each ``make_step``."""
    x, u = ca.SX.sym("x", 4), ca.SX.sym("u", 2)
    system = {"x": x, "p": u, "ode": rates(x, u, alpha, beta)}
    flow = ca.integrator("flow", "cvodes", system, 0, STEP, {"reltol": 1e-10})
    states, inputs, times = [np.array([*START.values()])], [], []
    with warnings.catch_warnings(action="ignore"):
        mpc = peer(horizon)
        for _ in range(steps):
            began = time.perf_counter()
            inputs.append(mpc.make_step(states[-1]).ravel())
            times.append(time.perf_counter() - began)
            states.append(flow(x0=states[-1], p=inputs[-1])["xf"].full().ravel())
    return np.array(states[:-1]), np.array(inputs), times
