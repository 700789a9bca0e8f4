"""One step of feedback-linearising MPC, beside the same QP in parametrised cvxpy."""

import time

import cvxpy as cp
import numpy as np

import ftcopt
from ftcopt.control.flmpc.kind import Flmpc
from ftcopt.control.flmpc.step import FlmpcStep
from tests.benchmarks.measure import faster, same, span, table
from tests.control.flmpc.signals import healthy

SETTINGS = Flmpc(
    inputs=["Q"],
    output=["CA"],
    coefficients=[1, 10, 2],
    prediction_horizon=20,
    output_weight=1,
    move_weight=1,
)
SOLVERS = {
    "OSQP": {"eps_abs": 1e-6, "eps_rel": 1e-6, "polishing": False},
    "CLARABEL": {},
    "HIGHS": {},
}


def start_up():
    """The step, and its (signals, memory) at each sample of the reactor's start from cold."""
    tables = {"format": 1, "plant": "cstr", "controllers": {"mpc": SETTINGS}}
    study = ftcopt.Study(
        tables | {"sample_time": ftcopt.load_study("cstr-flmpc").plant.sample_time}
    )
    plant = study.plant
    start = {"T": 300, "CA": 4, "CB": 0}
    run = study.simulate({"duration": 199 * plant.sample_time, "start": start}, detailed=False)
    step = FlmpcStep(SETTINGS, plant, "benchmark")
    given, memory = [], step.blank
    for count, x in enumerate(np.transpose([run[name] for name in plant.states])):
        given.append((healthy(step, x, count), memory))
        memory = step(*given[-1])[0].copy()
    return step, given


def clocked(work, cases):
    """The median, 99th percentile and worst of the times of ``work``, and its answers."""
    work(*cases[0])
    times, answers = [], []
    for case in cases:
        began = time.perf_counter()
        answer = work(*case)
        times.append(time.perf_counter() - began)
        answers.append(np.array(answer))
    return np.percentile(times, [50, 99, 100]), np.array(answers)


def with_cvxpy(size, solver):
    """Compiled once, warm-started, and given only new values for its parameters."""
    w, A = cp.Variable(size), cp.Parameter((size, size))
    g, lower, upper = (cp.Parameter(size) for _ in range(3))
    cost = cp.Minimize(cp.sum_squares(w) / 2 + g @ w)
    problem = cp.Problem(cost, [lower <= A @ w, A @ w <= upper])

    def solve(*data):
        g.value, A.value, lower.value, upper.value = data
        problem.solve(solver, warm_start=True, enforce_dpp=True, **SOLVERS[solver])
        return w.value

    return solve


def against_cvxpy(folder):
    step, given = start_up()
    ours, memories = clocked(lambda *case: step(*case)[0], given)
    qps = [[part.full().squeeze() for part in step.qp(*case)] for case in given]
    T, planned = step.linear.T, memories[:, step.memory.at["v"]]
    moves = planned - np.append(0, planned[:-1, 0])[:, None]
    found = {solver: clocked(with_cvxpy(len(T), solver), qps) for solver in SOLVERS}
    solver = min(found, key=lambda name: found[name][0][0])
    theirs, answers = found[solver]
    same("the planned moves", moves, answers @ T.T, 1e-4 * np.abs(moves).max())
    rows = [
        [f"cvxpy with {solver}, the QP alone", *map(span, theirs), ""],
        ["ftcopt, the whole step", *map(span, ours), faster(ours[0], theirs[0])],
    ]
    columns = ["Step", "Median", "99th percentile", "Worst", "Faster by"]
    return table(columns, rows)
