"""The figures that the offline scripts print, against publications and second methods."""

import re
import runpy
from pathlib import Path

import numpy as np
import pytest
from pytest import approx
from scipy.linalg import expm, solve_discrete_are

FOLDER = Path(__file__).resolve().parents[1] / "offline"


@pytest.fixture
def printed(request, capsys):
    """Runs the script that the test is named after. Gives the numbers after a label's colon."""
    name = request.node.name.removeprefix("test_").replace("_", "-")
    runpy.run_path(str(FOLDER / f"{name}.py"), run_name="__main__")
    lines = [line.partition(":") for line in capsys.readouterr().out.splitlines()]

    def figures(label):
        found = [rest for head, _, rest in lines if label in head]
        assert found, label
        return [float(word) for word in re.findall(r"-?\d+\.?\d*(?:e[-+]\d+)?", " ".join(found))]

    return figures


def test_every_script_has_a_test():
    names = {f"test_{path.stem.replace('-', '_')}" for path in FOLDER.glob("*.py")}
    assert names <= set(globals())


def test_cstr_flmpc(printed):
    assert printed("Steady") == approx([388.57, 3.59], abs=0.005)
    assert printed("relative degree") == [2, 2, 2]
    assert printed("free move") == approx([0.614696, 0.118129, 0.033965] * 3, abs=1e-5)
    assert printed("spectral radius") == approx([0.9801] * 3, abs=1e-4)


def test_cstr_nmpc(printed):
    # The Jacobian in T and CA by hand, at the published steady state. CB only decays.
    T, CA, dilution = 388.571, 3.5908, 4.998
    energy, heat = np.array([5e4, 7.53e4, 7.53e4]) / 8.314, np.array([5e4, 5.2e4, 5.4e4]) / 231
    k = np.array([3e6, 3e5, 3e5]) * np.exp(-energy / T)
    by_T = k * CA * energy / T**2
    A = np.array([[heat @ by_T, heat @ k], [-by_T.sum(), -k.sum()]]) - dilution * np.eye(2)
    B = np.array([[1 / 231, dilution, 0], [0, 0, dilution]])
    A, B = np.hsplit(expm(0.05 * np.block([[A, B], [np.zeros((3, 5))]]))[:2], [2])
    assert printed("open loop") == approx([np.abs(np.linalg.eigvals(A)).max()], abs=1e-3)
    gains = np.reshape(printed("gain of"), (3, 3))
    radii = [np.abs(np.linalg.eigvals(A + np.outer(B[:, i], gains[i, :2]))).max() for i in range(3)]
    assert max(radii) < 1
    assert printed("under that law") == approx(
        np.maximum(radii, np.exp(-0.05 * dilution)), abs=0.05
    )


def test_cstr_series(printed):
    assert printed("Steady") == approx([388.57, 429.24], abs=0.005)
    # Without its controller the first reactor falls from the set point to its cold steady state.
    assert printed("Bounds on") == approx([301.1, 388.57, 3.591, 3.995], rel=2e-3)
    low, high = printed("recovery region")
    assert low < 429.24 < high


def test_cstr_switching(printed):
    assert printed("Level of V") == approx([0.01297, 0.2594, 0.1343], rel=0.02)
    assert printed("T in that region")[1::2] == approx([410, 412, 406], abs=1)


def test_hex_reactor(printed):
    bounds = printed("Inlet temperatures")
    assert (bounds[0], bounds[-1]) == (71, 81)
    assert max(printed("poles of the bank")[::2]) < 0
    assert printed("Backstepping") == [1, 1, 1]


def test_qlpv_cstr2(printed):
    ends = 7.2e10 * np.exp(-8750 / np.array([296, 325]))
    assert printed("Range of the premise") == approx(ends, rel=1e-3)
    assert printed("Gamma") == approx([3.970, 1.361, 1.089, 0.9891], rel=2e-3)


def test_qlpv_cstr3(printed):
    ends = 7.2e10 * np.exp(-8750 / np.array([300, 310]))
    assert sorted(printed("Range of the premise")) == approx([*ends, 296, 310], rel=1e-3)
    assert printed("Slowest pole") == approx([-0.125], abs=1e-3)
    assert printed("Gamma") == approx([0.9862], abs=1e-3)


def test_quadruple_tank(printed):
    # Johansson (2000), Eqs. 1 and 2, with both pumps at 3 V.
    areas, outlets = np.array([28, 32, 28, 32]), np.array([0.071, 0.057, 0.071, 0.057])
    feeds = np.array([[0.7 * 3.33, 0], [0, 0.6 * 3.35], [0, 0.4 * 3.35], [0.3 * 3.33, 0]])
    flows = (np.eye(4) + np.eye(4, k=2)) @ feeds @ [3, 3]
    levels = (flows / outlets) ** 2 / 1962
    assert printed("Steady levels") == approx(levels, abs=1e-3)
    A = (np.eye(4, k=2) - np.eye(4)) * flows / (2 * levels) / areas[:, None]
    A, B = np.hsplit(expm(np.block([[A, feeds / areas[:, None]], [np.zeros((2, 6))]]))[:4], [4])
    P = solve_discrete_are(A, B, np.diag([1, 1, 0, 0]), np.eye(2))
    K = -np.linalg.solve(np.eye(2) + B.T @ P @ B, B.T @ P @ A)
    assert printed("Gain of") == approx(K.ravel(), abs=1e-4)
    # The linear model ends where the law would ask pump 1 for less than 0 V.
    assert printed("Highest h1") == approx([levels[0] - 3 / K[0, 0]], abs=0.01)


def test_t2_nmpc(printed):
    assert printed("Area") == approx([0.51702], rel=5e-3)
    assert printed("looks ahead") == approx([2])
    assert printed("Weights") == approx([0.01 / 0.1**2, 0.1 / 1**2])


def test_t2_proved(printed):
    assert printed("Area") == approx([0.7 * (479.9 - 456)], abs=0.005)
    printed("Up to 30 K the envelope is ok")
    assert printed("Up to 31 K the envelope is refuted")


def test_t2_reactor(printed):
    assert printed("Area") == approx([0.51702, 0.42330, 0.42321], rel=5e-3)
    assert printed("Parity vector") == approx([262.847, 18.2349], rel=1e-5)
    assert printed("never leaves") == approx([9.90], abs=0.02)
    assert printed("hours until") == approx([20, 1.117], abs=0.005)


def test_t2_runaway(printed):
    # The margin falls at a nearly steady rate, so the threshold follows the sample and the delay.
    rates = np.array(printed("Threshold")) / (0.01 + np.array([0, 0.05, 0.2]))
    assert rates == approx([rates[0]] * 3, rel=0.15)
