"""How long the certified supervisor waits, and what it costs beside one simulated trajectory."""

import time

import casadi as ca
import numpy as np
from scipy.integrate import solve_ivp

from tests.benchmarks.measure import figure, span, table
from tests.supervisor.certified.plants import CASES

HEALTHY_SAMPLES, SEEDS = 100, 3


def t2_laws(point):
    def cooling(x):
        return [point.u[0] + (x - point.x)[:2] @ [1e6, 7e6], point.u[1]]

    return cooling, lambda x: [cooling(x)[0], point.u[1] + (x - point.x)[:2] @ [100, -60]]


def held(value):
    return lambda point: (lambda x: point.u, lambda x: [value])


# From the operating point, each plant's nominal law and its backup.
LAWS = {
    "core and wall": held(0),
    "T2, both sensors": t2_laws,
    "T2, T alone": t2_laws,
    "five tanks": held(280),
    "column A": held(3),
}


def faulty_rates(plant, faults, signals):
    """(x, commands) -> x' with the faults present."""
    sizes = {f.get("fault", f.get("parameter")): f["value"] for f in faults} | signals
    parameters = {name: sizes[name] for name in plant.parameters if name in sizes}
    f, w = ([sizes.get(name, 0) for name in group] for group in (plant.faults, plant.disturbances))
    u = plant.saturate(plant.x, commands := ca.SX.sym("u", len(plant.inputs)), parameters)
    return ca.Function(
        "rates", [plant.x, commands], [plant.derivative(plant.x, u, f, w, parameters)]
    )


def point_of_no_return(plant, rates, laws, length):
    """The latest start of the backup, on exact states and with no delay, that keeps the limits."""

    def room(t, x):
        # Concentrations may rest on their limit of zero.
        return (np.minimum(plant.state_max - x, x - plant.state_min) / plant.scales.x).min() + 1e-7

    def run(law, x):
        def rate(t, x):
            return rates(x, law(x)).full().ravel()

        options = {"rtol": 1e-9, "atol": 1e-11, "max_step": length / 100, "dense_output": True}
        return solve_ivp(rate, (0, length), x, "LSODA", events=room, **options)

    room.terminal = True
    unaided = run(laws[0], plant.operating_point.x)
    low, high = 0, unaided.t[-1]
    for _ in range(14):
        middle = (low + high) / 2
        low, high = (low, middle) if run(laws[1], unaided.sol(middle)).status else (middle, high)
    return low


def one_sample(plant, rates):
    """The time that SciPy takes to follow a single trajectory over a sample."""
    point, began = plant.operating_point, time.perf_counter()
    for _ in range(100):
        solve_ivp(lambda t, x: rates(x, point.u).full().ravel(), (0, plant.sample_time), point.x)
    return (time.perf_counter() - began) / 100


def row(name):
    make, faults, more, length = CASES[name]
    began, study = time.perf_counter(), make()
    evidence, plant = study.design().part("supervisor").evidence, study.plant
    designed, onset = time.perf_counter(), HEALTHY_SAMPLES * plant.sample_time
    scenario = {
        "duration": onset + length,
        "noise": {name: {"uniform": size} for name, size in study.spec.assumptions.noise.items()},
        "faults": [fault | {"at": onset} for fault in faults],
    }
    runs = [study.simulate(scenario | more | {"seed": k}, detailed=False) for k in range(SEEDS)]
    each = (time.perf_counter() - designed) / sum(len(run["t"]) for run in runs)
    waits = np.array([run.events("switch")[0]["time"] - onset for run in runs])
    if evidence != "proved" or waits.min() <= 0 or any(run.verdict != "safe" for run in runs):
        raise RuntimeError(f"{name} is not proved, not safe, or switched while it was healthy")
    rates = faulty_rates(plant, faults, more.get("signals", {}))
    last = point_of_no_return(plant, rates, LAWS[name](plant.operating_point), length)
    return [
        name[0].upper() + name[1:],
        len(plant.states),
        f"{last:.4g} {plant.time_unit}",
        f"{waits.min() / last:.2f} to {waits.max() / last:.2f}",
        span(designed - began),
        span(each),
        f"{figure(each / one_sample(plant, rates))}×",
    ]


def shares(folder):
    columns = ["Plant", "States", "Point of no return", "Share", "Design", "A sample"]
    return table([*columns, "Times SciPy's"], [row(name) for name in CASES])
