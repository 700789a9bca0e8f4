"""Plants to fit, and their logs, made by closed forms and SciPy without any part of ftcopt."""

import numpy as np
from scipy.integrate import solve_ivp
from scipy.signal import lfilter

from ftcopt import Study


def steps(random, rows, length, low=-1.0, high=1.0):
    """Random levels, each held for ``length`` rows."""
    return np.repeat(random.uniform(low, high, rows // length + 1), length)[:rows]


def noise(random, rows, size, pole=0.0):
    """Stationary Gaussian noise; white, or through a first-order filter with that pole."""
    white = random.standard_normal(rows + 500)
    return size * lfilter([np.sqrt(1 - pole**2)], [1, -pole], white)[500:]


def lagged(u, gain, lag, dead=0.0, start=0.0, step=1.0):
    """The exact response of gain exp(-dead s) / (lag s + 1) to a held input that was 0 before."""
    whole, part = divmod(dead / step, 1)
    pole, late = np.exp(-step / lag), np.exp(-(1 - part) * step / lag)
    weights = np.r_[np.zeros(int(whole) + 1), 1 - late, late - pole]
    return lfilter(gain * weights, [1, -pole], u) + start * pole ** np.arange(len(u))


def integrated(rates, start, times, inputs):
    """The states at ``times`` for x' = rates(x, u), where ``inputs(k, x)`` is held from row k."""
    states, applied = [np.array(start, dtype=float)], []
    for k, span in enumerate(np.diff(times)):
        applied.append(inputs(k, states[-1]))
        moved = solve_ivp(
            lambda t, x: rates(x, applied[-1]), (0, span), states[-1], rtol=1e-9, atol=1e-12
        )
        states.append(moved.y[:, -1])
    return np.array(states), np.array([*applied, applied[-1]])


def lag_study(equation="(K * u - x) / tau", outputs=None, fit=None, **more):
    """A first-order plant. The logs have K = 2 and tau = 10, so the guesses are three times off."""
    tables = {
        "sample_time": 1,
        "parameters": {"K": 6, "tau": 3.3},
        "states": {"x": {}},
        "inputs": {"u": {}},
        "equations": {"x": equation},
        "outputs": outputs or {"y": "x"},
        "fit": {"starts": 1, "held_out": 0} | (fit or {}),
    }
    return Study(tables, **more)


def lag_log(seed, rows=300, size=0.05, pole=0.0, dead=0.0, start=0.5):
    random = np.random.default_rng(seed)
    u = steps(random, rows, 25)
    y = lagged(u, 2, 10, dead, start) + noise(random, rows, size, pole)
    return {"t": np.arange(rows, dtype=float), "u": u, "y": y}


def unstable_study(**fit):
    """x' = a x + b u. The logs have a = 0.5 and b = 2."""
    parameters = {"a": 1.5, "b": 0.7}
    return lag_study("a * x + b * u", fit=fit, parameters=parameters, sample_time=0.2)


def unstable_log(seed, rows=400, size=0.05, moves=1.0, jolts=0.0):
    """Under a proportional controller that acts on the noisy readings; it grows by e^40."""
    random, pole = np.random.default_rng(seed), np.exp(0.5 * 0.2)
    wanted, errors = moves * steps(random, rows, 30), noise(random, rows, size)
    pushes, x, readings, inputs = noise(random, rows, jolts, 0.8), 0.1, [], []
    for target, error, push in zip(wanted, errors, pushes, strict=True):
        readings.append(x + error)
        inputs.append(0.8 * (target - readings[-1]))
        x = pole * x + (pole - 1) / 0.5 * 2 * (inputs[-1] + push)
    return {"t": 0.2 * np.arange(rows), "u": np.array(inputs), "y": np.array(readings)}


def heater_study(Ua, Ub, CpH, CpS):
    """Dowling's model of the Temperature Control Lab."""
    return Study(
        {
            "time_unit": "s",
            "sample_time": 1,
            "parameters": {"Ua": Ua, "Ub": Ub, "CpH": CpH, "CpS": CpS, "Tamb": 22.2},
            "states": {"TH": {"guess": 40}, "TS": {"guess": 40}},
            "inputs": {"Q1": {"nominal": 50, "min": 0, "max": 100}},
            "equations": {
                "TH": "(Ua * (Tamb - TH) + Ub * (TS - TH) + 0.032 * Q1) / CpH",
                "TS": "Ub * (TH - TS) / CpS",
            },
            "outputs": {"T1": "TS"},
        }
    )


def heater_error(log, Ua, Ub, CpH, CpS):
    """The RMS error of that model when it runs freely from the room's temperature."""

    def rates(t, x):
        flow, heat = Ub * (x[0] - x[1]), 0.032 * np.interp(t, log["Time"], log["Q1"])
        return (Ua * (22.2 - x[0]) - flow + heat) / CpH, flow / CpS

    times = log["Time"]
    run = solve_ivp(rates, times[[0, -1]], [22.2, 22.2], t_eval=times, max_step=1, rtol=1e-7)
    return np.sqrt(np.mean((run.y[1] - log["T1"]) ** 2))
