import casadi as ca
import numpy as np
import pytest

from ftcopt import DesignError, InputError, Study
from ftcopt.control.bounded.equations import bounded_law, robust_law


def saddle(length=1.0, time=1.0, force=1.0, **controller):
    """x'' = x + u with -1 <= u <= 2, in any units."""
    return {
        "parameters": {"L": length, "S": time, "N": force},
        "sample_time": 0.02 * time,
        "states": {
            "x": {"guess": 0, "min": "-3 * L", "max": "3 * L"},
            "v": {"guess": 0, "min": "-3 * L / S", "max": "3 * L / S"},
        },
        "inputs": {"u": {"min": "-N", "max": "2 * N"}},
        "equations": {"x": "v", "v": "(x + L * u / N) / S^2"},
        "controllers": {"c": {"kind": "bounded-lyapunov", **controller}},
        "sets": {"region": {"kind": "lyapunov", "evidence": "sampled"}},
    }


def test_in_its_region_the_law_keeps_unsymmetric_limits_and_lowers_v():
    alpha, beta = ca.SX.sym("alpha"), ca.SX.sym("beta", 2)
    down, up = np.array([1e6, 0.1]), np.array([3e6, 0.4])
    law = bounded_law(alpha, beta, down, up, 0.05)
    rng = np.random.default_rng(0)
    alphas, betas = rng.normal(size=2000), rng.normal(size=(2000, 2)) / up
    results = ca.Function("law", [alpha, beta], [law.move, law.excess])(alphas[None], betas.T)
    move, excess = results[0].full().T, results[1].full().ravel()
    inside, share = excess <= 0, move / np.where(move > 0, up, down)
    assert 500 < inside.sum() < 1900
    assert (np.abs(share) <= 1).all() and (np.linalg.norm(share[inside], axis=1) <= 1).all()
    assert ((alphas + (betas * move).sum(axis=1))[inside] <= -0.05 + 1e-12).all()


def test_the_robust_law_is_the_printed_one_for_a_bound_given_while_running():
    bound, x, alpha, beta = ca.SX.sym("bound"), 0.08, 0.01, np.array([3e-8, -0.1])
    limits, tuning = np.array([2.8e6, 0.4]), {"decay": 1e-4, "caution": 2.0001, "layer": 1e-4}
    law = robust_law(ca.SX(alpha), ca.SX(beta), limits, limits, x, bound * x / 2, **tuning)
    move, excess = ca.Function("law", [bound], [law.move, law.excess])(0.4304)
    s, b = (1e-4 + 2.0001 * 0.4304 / 2) * x, limits * beta
    gain = (alpha + s * x / (x + 1e-4) + np.hypot(alpha + s, b @ b)) / (
        b @ b * (1 + np.sqrt(1 + b @ b))
    )
    assert move.full().ravel() == pytest.approx(-limits * b * gain, rel=1e-12)
    assert float(excess) == pytest.approx(alpha + s - np.linalg.norm(b))


def test_the_default_design_recovers_from_its_edge_and_does_not_depend_on_units():
    study, other = Study(saddle()), Study(saddle(length=1e5, time=1 / 3600, force=1e-3))
    region = study.design().sets["region"]
    assert other.design().sets["region"].volume / (1e10 * 3600) == pytest.approx(
        region.volume, 0.03
    )
    edge = np.array(region.outlines[0]["points"])
    # No input within the limits recovers from x + v >= 1; a large region comes close to that.
    assert 0.6 < edge.sum(axis=1).max() < 1
    for x, v in edge[::16]:
        result = study.simulate({"start": {"x": x, "v": v}, "duration": 12})
        assert result.recovered
        assert region.margin(study.plant, np.column_stack([result["x"], result["v"]])).min() > -1e-6


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"P": [[1, 2], [2, 1]]}, r"controllers\.c\.P: .*indefinite"),
        ({"P": [1, 1, 1]}, "must have shape 2"),
        ({"output": "x", "states": ["x"]}, "either"),
        ({"P": 1, "coordinates": "relative"}, "x is zero at the operating point"),
        ({"decay_weight": 0.1}, "goes with a given P"),
        ({"output": "y"}, "unknown name 'y'"),
    ],
)
def test_bad_settings_are_refused(settings, message):
    with pytest.raises(InputError, match=message):
        Study(saddle(**settings)).check()


def test_a_mode_out_of_reach_is_named():
    tables = saddle() | {"equations": {"x": "x", "v": "u - v"}}
    with pytest.raises(DesignError, match="cannot be moved by u"):
        Study(tables).design()
