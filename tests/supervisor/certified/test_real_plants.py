"""Rate limits, algebraic variables, dead time and analysers, against closed forms and SciPy."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import ftcopt
from tests.supervisor.certified.plants import law

STEP = 0.1


def guarded(backup="0", nominal="3", noise=0.005, assumptions=None, **tables):
    """By default x' = (u + f - x) / 5, at rest at 1. The nominal command would take it past 2."""
    plain = {
        "sample_time": STEP,
        "states": {"x": {"guess": 1, "min": -1, "max": 2}},
        "inputs": {"u": {"nominal": 1, "min": 0, "max": 3}},
        "faults": {"f": {"max": 0.2}},
        "equations": {"x": "(u + f - x) / 5"},
        "outputs": {"y": "x"},
        "controllers": {"main": law(nominal, True), "cut": law(backup)},
        "assumptions": {"noise": {"y": noise}, **(assumptions or {})},
        "supervisor": {"kind": "certified", "backup": "cut", "delay": STEP},
    }
    return ftcopt.Study(plain | tables)


def run(study, duration=9, noise=0.005, fault=0.2):
    faults = [{"fault": "f", "value": fault}]
    result = study.simulate(
        {"duration": duration, "faults": faults, "noise": {"y": {"uniform": noise}}}
    )
    assert result.design.part("supervisor").evidence == "proved"
    assert (result.verdict, result.summary["within_assumptions"]) == ("safe", True)
    assert not result.events("assumption-broken")
    return result, result.events("switch")[0]["time"]


def integrated(rate, start, times, commands, slew=None, lag=0.0, rest=1.0):
    """The states at ``times`` under held commands, which are slewed and then delayed."""
    knots, values = [times[0]], [rest]
    for time, command in zip(times, commands, strict=True):
        needed = max(abs(command - values[-1]) / slew if slew else 0, 1e-9)
        reached = values[-1] + (command - values[-1]) * min(0.999999 * STEP / needed, 1)
        knots += [time + min(needed, 0.999999 * STEP), time + STEP]
        values += [reached, reached]

    def field(t, x):
        return rate(x, np.interp(t - lag, knots, values))

    return solve_ivp(
        field, times[[0, -1]], start, t_eval=times, rtol=1e-8, atol=1e-11, max_step=STEP
    ).y


def encloses(result, name, values, slack=1e-5):
    low, high = result[f"bounds.{name}.low"], result[f"bounds.{name}.high"]
    return ((low - slack <= values) & (values <= high + slack)).all()


def tank(x, u):
    return (u + 0.2 - x) / 5


def last_moment(slew, lag):
    """When the command must go from 3 to 0, by closed forms.

    The input ramps up in 2 / slew, and down from the moment that is sought until it meets x - f.
    """
    ramp = 2 / slew if slew else 0.0
    x = 1.2 - 0.2 * np.exp(-lag / 5)
    x = 3.2 - 5 * slew + (x - 1.2 + 5 * slew) * np.exp(-ramp / 5) if slew else x

    def peak(wait):
        top, t = 3.2 + (x - 3.2) * np.exp(-wait / 5), np.linspace(0, 3 / (slew or 1), 3000)
        away = 3.2 + 5 * slew
        return (away - slew * t + (top - away) * np.exp(-t / 5)).max() if slew else top

    return ramp + brentq(lambda wait: peak(wait) - 2, 0, 20)


@pytest.mark.parametrize(("slew", "lag"), [(2, 0), (0, 0.75), (25, 0.5)])
def test_a_slow_or_late_input_is_cut_in_time(slew, lag):
    valve = {"nominal": 1, "min": 0, "max": 3} | ({"rate": slew} if slew else {})
    equation = f"(delay(u, {lag}) + f - x) / 5"
    result, switched = run(guarded(inputs={"u": valve}, equations={"x": equation}))
    [x] = integrated(
        tank, [1.0], result["t"], np.where(result["t"] < switched - 1e-9, 3, 0), slew, lag
    )
    assert encloses(result, "x", x) and x.max() < 2
    assert 0.85 < switched / last_moment(slew, lag) < 1


@pytest.mark.parametrize("sensor", [{"delay": 0.35}, {"every": 0.5, "delay": 0.5}, {"every": 0.45}])
def test_late_readings_cut_the_box_of_their_own_time(sensor):
    result, switched = run(guarded(outputs={"y": {"value": "x", **sensor}}), duration=5, fault=0.1)
    commands = np.where(result["t"] < switched - 1e-9, 3, 0)
    [x] = integrated(lambda x, u: (u + 0.1 - x) / 5, [1.0], result["t"], commands)
    assert encloses(result, "x", x) and x.max() < 2
    # The reading's error, and what the unknown fault does in a second. With no reading it is 0.13.
    assert result["bounds.x.high"][-1] - result["bounds.x.low"][-1] < 0.01 + 0.2 / 5 * 1.1
    assert 0.85 < switched / (5 * np.log(2.1 / 1.1)) < 1


@pytest.mark.parametrize(("gain", "slew"), [(1.5, 0), (0.3, 5)])
def test_a_feedback_backup_works_on_old_readings_through_a_late_valve(gain, slew):
    study = guarded(
        f"1 - {gain} * (y - 1)",
        inputs={"u": {"nominal": 1, "min": 0, "max": 3} | ({"rate": slew} if slew else {})},
        equations={"x": "(delay(u, 0.2) + f - x) / 5"},
        outputs={"y": {"value": "x", "every": 0.2, "delay": 0.1}},
    )
    result, switched = run(study, duration=6)
    [x] = integrated(tank, [1.0], result["t"], np.clip(result["u.command"], 0, 3), slew, 0.2)
    assert encloses(result, "x", x) and x.max() < 2
    assert switched > 0.8 * last_moment(slew, 0.2)


def test_an_algebraic_variable_may_jump_with_its_input():
    flow = {"q": {"guess": 1, "zero": "(1 + x) * q - 2 * u"}}
    study = guarded(algebraic=flow, equations={"x": "(q + f - x) / 5"}, outputs={"y": "x + q"})
    result, switched = run(study, duration=7)
    commands = np.where(result["t"] < switched - 1e-9, 3, 0)
    [x] = integrated(lambda x, u: tank(x, 2 * u / (1 + x)), [1.0], result["t"], commands)
    assert encloses(result, "x", x) and encloses(result, "q", 2 * commands / (1 + x))
    assert 1.9 < x.max() < 2


def test_an_equilibrium_with_a_limit_and_a_sensor_on_an_algebraic_variable():
    algebraic = {
        "A": {"guess": 0.3, "zero": "A + B - x"},
        "B": {"guess": 0.7, "max": 1.5, "zero": "B - 3 * A"},
    }
    states = {"x": {"guess": 1, "min": -1, "max": 4}}
    equations = {"x": "(u + f - A - B) / 5"}
    study = guarded(states=states, algebraic=algebraic, equations=equations, outputs={"y": "B"})
    result, switched = run(study)
    [x] = integrated(tank, [1.0], result["t"], np.where(result["t"] < switched - 1e-9, 3, 0))
    assert encloses(result, "x", x) and encloses(result, "B", 0.75 * x) and x.max() < 2
    assert 0.85 < switched / last_moment(0, 0) < 1


def test_a_ph_that_only_its_charge_balance_gives():
    """x is the excess of acid, in mmol/L, over a buffer of 4 mmol/L."""
    balance = "x + 1000 * (10^(pH - 14) - 10^(-pH)) - 4 / (1 + 10^(pH - 6.35))"
    states = {"x": {"guess": 1, "min": 0, "max": 4}}
    algebraic = {"pH": {"guess": 7, "min": 6.35, "max": 9, "zero": balance}}
    result, switched = run(guarded("0.5", states=states, algebraic=algebraic, outputs={"y": "pH"}))
    [x] = integrated(tank, [1.0], result["t"], np.where(result["t"] < switched - 1e-9, 3, 0.5))

    def charge(pH, x):
        return x + 1000 * (10 ** (pH - 14) - 10**-pH) - 4 / (1 + 10 ** (pH - 6.35))

    pH = np.array([brentq(charge, 2, 12, (value,)) for value in x])
    assert encloses(result, "x", x) and encloses(result, "pH", pH) and pH.min() > 6.35
    assert 0.8 < switched / last_moment(0, 0) < 1


def algebraic(zero, guess=1):
    return {"algebraic": {"z": {"guess": guess, "zero": zero}}}


@pytest.mark.parametrize(
    ("tables", "cause"),
    [
        ({"equations": {"x": "(u + f - delay(x, 1)) / 5"}}, "covers a dead time on a whole output"),
        (algebraic("z^3 + z - x - u"), "must be linear in its variable"),
        (algebraic("z + sign(z) - 2 * x"), "a kink or a step"),
        (
            algebraic("z^3 - 3 * z + 2 - x", 0.4)
            | {"assumptions": {"start": {"x": [0.1, 1.1], "z": [0, 1.2]}}},
            "fix z",
        ),
        ({"inputs": {"u": {"nominal": 1, "max": "2 + x", "rate": 1}}}, "fixed limits on u"),
        ({"operating_point": {"start": {"x": 1}}}, "no steady state"),
    ],
)
def test_what_is_not_covered_is_refused(tables, cause):
    with pytest.raises((ftcopt.InputError, ftcopt.DesignError), match=cause):
        guarded(**tables).design()


def test_runs_beyond_the_model_are_not_called_covered():
    study = guarded(outputs={"y": {"value": "x", "every": 0.3, "delay": 0.2}})
    for cause, more in {
        "actuator u fails": {"faults": [{"actuator": "u", "stiction": 0.1}]},
        "u has more noise": {"noise": {"u": 0.01}},
        "y is off by 0.006": {"faults": [{"at": 0.5, "sensor": "y", "bias": 0.006}]},
    }.items():
        summary = study.simulate({"duration": 1, **more}).summary
        assert not summary["within_assumptions"] and cause in " ".join(summary["warnings"])


def test_a_log_may_begin_with_a_valve_on_its_way_and_a_reading_that_is_held():
    study = guarded(
        inputs={"u": {"nominal": 1, "min": 0, "max": 3, "rate": 2}},
        equations={"x": "(delay(u, 0.3) + f - x) / 5"},
        outputs={"y": {"value": "x", "every": 0.5, "delay": 0.2}},
        assumptions={"start": {"x": [0.8, 1.4]}},
    )
    log = study.simulate({"duration": 3}).frame.iloc[8:]
    tables = {k: v for k, v in study.tables.items() if k not in ("supervisor", "controllers")}
    watching = ftcopt.Study(tables, observers={"bounds": {"kind": "bounds"}})
    result = ftcopt.replay(watching, log[["t", "y.measured", "u.command"]])["replay"]
    assert not result.events() and encloses(result, "x", log["x"].to_numpy())
    assert result["bounds.x.high"][-1] - result["bounds.x.low"][-1] < 0.05
