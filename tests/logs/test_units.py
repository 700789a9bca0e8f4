"""Conversions, against the definitions of the units (NIST Special Publication 811)."""

import subprocess
import sys

import pytest

from ftcopt.logs.units import conversion

PSI, GALLON = 0.45359237 * 9.80665 / 0.0254**2, 231 * 0.0254**3


@pytest.mark.parametrize(
    ("value", "theirs", "expected", "ours"),
    [
        (212, "degF", 100, "°C"),
        (212, "DEG F", 373.15, "K"),
        (100, "C", 212, "F"),
        (25, "℃", 298.15, "K"),
        (25, "ºC", 298.15, "kelvin"),
        (25, "Â°C", 298.15, "K"),
        (491.67, "°R", 0, "degC"),
        (9, "°F/min", 300, "K/h"),
        (9, "delta_degF", 5, "K"),
        (4.18, "kJ/kg K", 4180, "J/(kg·°C)"),
        (1, "W/m2K", 1e-3, "kW/m²/K"),
        (1, "psi", PSI / 1e5, "bar"),
        (2, "barg", 3.01325, "bara"),
        (2, "bar(g)", 2e5 / PSI, "psig"),
        (0, "PSIG", 101.325, "kPa"),
        (101.325, "kPa abs", 0, "barg"),
        (1, "kg/cm2g", 0.980665, "barg"),
        (1, "MPA", 10, "bar"),
        (1, "mPa", 1e-9, "MPa"),
        (1000, "mmH2O", 9806.65, "Pa"),
        (3.6, "m³/h", 1, "L/s"),
        (3.6, "M3/HR", 1000, "mL/s"),
        (60, "l/min", 3.6, "m^3 h-1"),
        (1, "gpm", 60 * GALLON, "m3/h"),
        (1, "bbl/d", 42 * GALLON / 24, "m3/h"),
        (1, "t/h", 1000, "kg/h"),
        (1, "kmol/m3", 1, "mol/L"),
        (60, "Nm3/h", 1000, "NL/min"),
        (1, "kNm", None, "kg"),
        (5, "MM", 0.5, "cm"),
        (90, "%", 0.9, "-"),
        (1, "%", 1e4, "ppm"),
        (60, "rpm", 6.283185307179586, "rad/s"),
        (1, "Nm3/h", None, "m3/h"),
        (1, "Nm3/h", None, "Sm3/h"),
        (1, "ton/h", None, "kg/h"),
        (1, "rpm", None, "Hz"),
        (1, "g/kg", None, "mol/mol"),
        (1, "wt%", None, "mol%"),
        (1, "PV", None, "V"),
        (1, "dBm", None, "mW"),
        (1, "9**9**9", None, "m"),
        (1, "%LEL", 1, "% lel"),
    ],
)
def test_conversion(value, theirs, expected, ours):
    found = conversion(theirs, ours)
    if expected is None:
        assert found is None
    else:
        assert found.gain * value + found.offset == pytest.approx(expected, rel=1e-9, abs=1e-10)


def test_a_log_in_the_studys_units_loads_neither_pint_nor_pyarrow(tmp_path):
    (path := tmp_path / "log.csv").write_text("time,T_degC\nmin,deg C\n0,1\n1,2\n")
    script = (
        "import sys; from ftcopt.logs.log import Replay, SoughtSignal, read_log\n"
        "read_log(sys.argv[1], [SoughtSignal('T', ['T'])], {'t': 's', 'T': '°C'}, Replay())\n"
        "sys.exit('pint' in sys.modules or 'pyarrow' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", script, str(path)]).returncode == 0
