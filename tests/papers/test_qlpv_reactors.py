"""Ortiz-Torres et al. (2020). Figures that it does not print were recomputed independently."""

import functools

import numpy as np
import pytest

from ftcopt import DesignError, Study

SECOND, THIRD = "qlpv-cstr2", "qlpv-cstr3"
PRINTED = "fault-printed-gains"
SIGNAL = {SECOND: "pio.Tj.bias", THIRD: "pio.Fj.bias"}
SIZES = {SECOND: (2, 5), THIRD: (5, 15)}


@pytest.fixture(scope="module")
def on_printed_form(built_in):
    """The study on the paper's form and sectors, with other gains."""

    def variant(name, observer, law=None):
        printed = built_in(name).resolve(PRINTED)[0].tables["observers"]["pio"]
        table = {key: value for key, value in printed.items() if key != "H"} | observer
        law = {"kind": "accommodation", "reference": "inputs", "vertices": "form", "Q": 1} | (
            law or {}
        )
        return Study(
            built_in(name).tables | {"observers": {"pio": table}, "controllers": {"ftc": law}}
        )

    return variant


def printed_design(outcome, name):
    data = outcome(name, PRINTED).design.data
    return data["observers"]["pio"], data["controllers"]["ftc"]


def figures(result, name):
    """IAE and peak of the error in T; IAE of the fault's error, and its peak from 150 to 300."""
    t = result["t"]
    fault = np.where(t < 300, SIZES[name][0] + np.sin(t / 30), SIZES[name][1])
    error, miss = abs(result["T"] - result["ftc.T.reference"]), abs(result[SIGNAL[name]] - fault)
    integral = functools.partial(np.trapezoid, x=t[t >= 100])
    steady = miss[(t >= 150) & (t < 300)].max()
    return integral(error[t >= 100]), error[t >= 100].max(), integral(miss[t >= 100]), steady


def vertex_entries(form, row, column):
    low, high = np.array(form["sectors"]).T
    slopes = np.array(form["slopes"])[:, row, column]
    ends = np.sort([low * slopes, high * slopes], axis=0).sum(axis=1)
    return ends + form["constant"][row][column]


def test_steady_states(built_in):
    second, third = (built_in(name).plant.operating_point.x for name in (SECOND, THIRD))
    assert (abs(second - [0.9435, 314.583]) < [1e-4, 0.005]).all()
    assert (abs(third - [305.037, 303.563, 0.9755]) < [0.005, 0.005, 1e-4]).all()


def test_sectors(built_in, on_printed_form):
    form = built_in(SECOND).design().data["observers"]["pio"]["form"]
    assert form["sectors"][0] == pytest.approx([0.01045, 0.14615], abs=1e-5)
    premises = {"z1": "-J * r * Cs / T", "z2": "Tj", "z3": "r"}
    study = on_printed_form(THIRD, {"premises": premises}).with_overrides(
        {"controllers.ftc": False}
    )
    form = study.design().data["observers"]["pio"]["form"]
    expected = [[-0.0268, -0.0054], [296, 310], [0.0155, 0.0397]]
    assert np.array(form["sectors"]) == pytest.approx(np.array(expected), abs=1e-4)
    assert [premise["unmeasured"] for premise in form["premises"]] == [["Cs"], [], []]


def test_printed_vertices(outcome):
    second, third = (printed_design(outcome, name)[0]["form"] for name in (SECOND, THIRD))
    assert vertex_entries(second, 1, 0) == pytest.approx([2.326, 29.707], abs=0.03)
    assert vertex_entries(second, 0, 0) == pytest.approx([-1.142, -1.011])
    assert vertex_entries(third, 0, 0) == pytest.approx([-3.081, -3.067], abs=0.002)
    assert vertex_entries(third, 1, 3) == pytest.approx([-0.537, -0.265], abs=0.006)


@pytest.mark.parametrize(
    ("name", "gamma", "pole"), [(SECOND, 1.728, -0.061), (THIRD, 0.9862, -0.125)]
)
def test_printed_gains_are_certified_but_not_with_the_printed_gamma(name, gamma, pole, outcome):
    observer, law = printed_design(outcome, name)
    assert (law["gamma"], law["gamma_at_vertices"]) == pytest.approx((gamma, gamma), abs=0.002)
    assert observer["slowest_pole"] == pytest.approx(pole, abs=0.002)
    assert min((observer["margins"] | law["margins"]).values()) > 0


@pytest.mark.parametrize(
    ("name", "multiplier", "gamma"),
    [
        (SECOND, 1, 3.970),
        (SECOND, 10, 1.361),
        (SECOND, 10.3, 1.345),
        (SECOND, 20, 1.089),
        (SECOND, 100, 1 / 1.011),
        (SECOND, 1e4, 1 / 1.011),
        # The concentration cannot be controlled, so no λ gives the printed 0.960.
        (THIRD, 1, 1 / 1.014),
        (THIRD, 1e4, 1 / 1.014),
    ],
)
def test_theorem_one(name, multiplier, gamma, on_printed_form):
    study = on_printed_form(name, {"synthesis": "joint", "multiplier": multiplier, "Q": 1})
    design = study.with_overrides({"controllers.ftc": False}).design().data["observers"]["pio"]
    assert design["joint"]["gamma"] == pytest.approx(gamma, abs=1e-3)
    assert design["slowest_pole"] < 0


def test_the_search_over_lambda_gives_the_law_its_gain(on_printed_form):
    study = on_printed_form(SECOND, {"synthesis": "joint", "Q": 1}, {"continuous": True})
    data = study.with_overrides({"sample_time": 0.001}).design().data
    joint = data["observers"]["pio"]["joint"]
    assert joint["gamma"] == pytest.approx(1 / 1.011, rel=0.01)
    assert joint["multiplier"] < max(tried["multiplier"] for tried in joint["search"])
    assert np.array(data["controllers"]["ftc"]["K"]) == pytest.approx(np.array(joint["K"]))


@pytest.mark.parametrize(
    ("name", "radius", "gamma"),
    [(SECOND, 10, 1.625), (SECOND, 20, 1.137), (SECOND, 50, 0.990), (THIRD, 10, 0.9862)],
)
def test_separate_design(name, radius, gamma, on_printed_form):
    law = {"minimise": "gamma", "pole_radius": radius, "decay_rate": 0, "continuous": True}
    design = on_printed_form(name, {}, law).design().data["controllers"]["ftc"]
    assert design["gamma"] == pytest.approx(gamma, abs=0.002)
    if radius == 20:
        assert design["K"][0] == pytest.approx([6.422, 7.969], rel=0.005)


@pytest.mark.parametrize("name", [SECOND, THIRD])
def test_the_concentration_caps_the_decay_rate(name, on_printed_form):
    with pytest.raises(
        DesignError, match=r"decay_rate: is out of reach: the mode at -1.01., in Cs"
    ):
        on_printed_form(name, {}, {"decay_rate": 1.05}).design()


@pytest.mark.parametrize(
    ("name", "expected", "delay"),
    [(SECOND, (25.1, 1.36, 102.4, 0.43), 4.5), (THIRD, (5.52, 0.45, 108.7, 0.19), 1.4)],
)
def test_runs_with_the_printed_gains(name, expected, delay, outcome):
    result = outcome(name, PRINTED)
    assert figures(result, name) == pytest.approx(expected, rel=0.05)
    assert result.events("alarm")[0]["time"] == pytest.approx(100 + delay, abs=0.1)


@pytest.mark.parametrize(
    ("name", "H", "K", "expected", "delay"),
    [
        (SECOND, [[0], [2.908], [4.302]], [[6.422, 7.969]], (2.80, 1.14, 6.35, 0.022), 0.36),
        (
            THIRD,
            [[0, 0], [0, 2], [0, 0], [0, -15]],
            [[-14.16, -4.585, 0]],
            (1.38, 0.45, 17.1, 0.021),
            0.40,
        ),
    ],
)
def test_runs_with_faster_constant_gains(name, H, K, expected, delay, on_printed_form):
    result = on_printed_form(name, {"H": H}, {"K": K, "continuous": True}).simulate("fault")
    assert figures(result, name) == pytest.approx(expected, rel=0.05)
    assert result.events("alarm")[0]["time"] == pytest.approx(100 + delay, abs=0.1)


@pytest.mark.parametrize(("name", "expected"), [(SECOND, (5917, 146.5)), (THIRD, (620, 2.26))])
def test_runs_without_accommodation(name, expected, outcome):
    result = outcome(name, "fault-no-accommodation")
    assert figures(result, name)[:2] == pytest.approx(expected, rel=0.05)
    assert result[SIGNAL[name]][-1] == pytest.approx(SIZES[name][1], abs=1e-3)


def test_the_runaway(outcome):
    result = outcome(SECOND, "fault-no-accommodation")
    assert result.violations[0]["time"] == pytest.approx(303.4, abs=0.05)
    assert result.violations[0]["worst"] == pytest.approx(469, abs=0.5)
    assert result.events("left-sector")


def test_the_printed_start_is_outside_the_printed_sector(outcome):
    event = outcome(THIRD, PRINTED).events("left-sector")[0]
    assert (event["time"], event["premise"]) == (0, "z1")


@pytest.mark.parametrize(("name", "most"), [(SECOND, 3.0), (THIRD, 1.5)])
def test_the_default_design(name, most, outcome):
    fault, healthy = outcome(name, "fault"), outcome(name, "healthy")
    assert figures(fault, name)[0] <= most
    assert 100 < fault.events("alarm")[0]["time"] < 100.5
    assert (healthy["T.measured"] - healthy["T"]).std() == pytest.approx(0.1, rel=0.05)
    assert not healthy.events("alarm")
    assert abs(healthy["pio.Cs"] - healthy["Cs"])[healthy["t"] > 10].max() < 1e-3


@pytest.mark.parametrize("name", [SECOND, THIRD])
def test_the_report_compares_the_models_and_shows_the_certificate(name, outcome):
    result = outcome(name, "fault")
    shown = {
        item["title"]: item for item in result.design.data["exhibits"] + result.details["exhibits"]
    }
    assert {"Vertex poles", "LMI margins", "γ against gain size", "Scheduling weights"} <= set(
        shown
    )
    panels = shown["Nonlinear, qLPV and linear model"]["panels"]
    temperature = next(panel for panel in panels if panel["y_label"] == "T (K)")
    nonlinear, qlpv, linear = (np.array(series["y"]) for series in temperature["series"])
    assert abs(nonlinear[::10] - qlpv).max() < 1e-6 < 0.5 < abs(nonlinear - linear).max()
    truth = shown["Estimates of pio"]["panels"][0]["series"][1]
    assert (truth["label"], truth["y"][-1]) == ("true", pytest.approx(SIZES[name][1]))


def test_the_estimates_drive_an_nmpc(outcome):
    result = outcome(SECOND, "fault-nmpc")
    assert result.design.data["controllers"]["ftc"]["kind"] == "nmpc"
    # The steady state of the energy and mass balances at Tj = 299.
    assert result["T"][-1] == pytest.approx(322.87, abs=0.005)
    assert result["Tj.command"][-1] == pytest.approx(299 - 5, abs=0.01)


def test_seborgs_step_down(outcome):
    result = outcome(SECOND, "step-290")
    temperatures = np.interp([1, 2, 10], result["t"], result["T"])
    assert temperatures == pytest.approx([318.602, 312.740, 312.656], abs=0.01)
    assert result["Cs"][-1] == pytest.approx(0.9519, abs=1e-4)


def test_seborgs_step_up(outcome):
    result = outcome(SECOND, "step-305")
    t, T = result["t"], result["T"]
    peaks = np.flatnonzero((T[1:-1] > T[:-2]) & (T[1:-1] > T[2:])) + 1
    assert result.summary["peaks"]["T"]["max"] == pytest.approx(441.45, abs=0.3)
    assert t[peaks[0]] == pytest.approx(0.580, abs=0.005)
    assert T[peaks[1:4]] == pytest.approx([405.79, 405.49, 405.46], abs=0.1)
    assert np.diff(t[peaks[2:]]).mean() == pytest.approx(2.193, abs=0.01)
    assert (abs(np.array([result["Cs"][-1], T[-1]]) - [0.0814, 383.85]) < [0.001, 0.1]).all()
