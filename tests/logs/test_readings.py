"""Cells that are no readings, or are not what they seem."""

import numpy as np
import pytest

from ftcopt import InputError
from ftcopt.logs.headers import SoughtSignal
from tests.logs.tank import LEVEL, WANTED, advised, assert_tank, read, table

GAP = [np.nan if row == 5 else level for row, level in enumerate(LEVEL)]


def at_50(odd, usual="{y}"):
    """The template of a cell that is odd in one row."""
    return "{" + f'"{odd}" if t == 50 else {usual.strip("{}")}' + "}"


def with_level(odd):
    return table("time;level;pump", "{t};" + at_50(odd) + ";{u}")


def flagged(title, good, bad):
    return table(
        f"time,level,{title},pump", f"{{t}},{at_50(0)},{at_50(bad, chr(34) + good + chr(34))},{{u}}"
    )


@pytest.mark.parametrize(
    ("title", "good", "bad"),
    [
        ("level status", "Good", "Bad"),
        ("level.Quality", "Good_Provisional", "Bad_Stale"),
        ("Status_level", "OK", "I/O Timeout"),
        ("Quality", "GOOD", "UncertainLastUsableValue"),
        ("levelQuality", "192", "0"),
        ("level quality code", "0x80", "0x4C"),
        ("StatusCode", "0", "2150694912"),
        ("status", "0", "-253"),
        ("Validity", "1", "0"),
        ("Questionable", "False", "True"),
        ("level_flag", "", "suspect"),
    ],
)
def test_a_reading_flagged_as_bad_is_a_gap(tmp_path, title, good, bad):
    log = read(tmp_path, flagged(title, good, bad))
    assert_tank(log, GAP)
    assert log.notes == [f"in 1 row(s), level is left out, as {title!r} says {bad}"]


def test_one_flag_after_all_the_signals_is_that_of_the_row(tmp_path):
    log = read(tmp_path, table("time,level,pump,quality", "{t},{y},{u}," + at_50("Bad", '"Good"')))
    assert [np.isnan(values).sum() for values in log.values.values()] == [1, 1]


@pytest.mark.parametrize(("good", "bad"), [("0", "1"), ("1", "0"), ("A", "E"), ("Auto", "Fault")])
def test_unknown_flags_drop_nothing_until_they_are_explained(tmp_path, good, bad):
    log = read(tmp_path, text := flagged("status", good, bad))
    assert log.values["level"][5] == 0
    assert_tank(read(tmp_path, text, **advised(log.warnings[0])), GAP)
    assert_tank(read(tmp_path, text, quality={"level": "none"}), np.nan_to_num(GAP))


def test_a_column_of_flags_may_be_named(tmp_path):
    assert_tank(read(tmp_path, flagged("X", "Good", "Bad"), quality={"level": "X"}), GAP)


@pytest.mark.parametrize("code", [-9999, -999.9, 9999, -127, 32767, -3.4028235e38, 9.9e37])
def test_a_code_for_no_reading_is_told_and_can_be_set(tmp_path, code):
    log = read(tmp_path, text := with_level(code))
    assert log.values["level"][5] == code
    assert_tank(read(tmp_path, text, **advised(log.warnings[0])), GAP)


def test_a_code_is_recognised_before_its_unit_is_converted(tmp_path):
    log = read(tmp_path, with_level(-9999).replace("level", "level (m)"), missing=-9999)
    assert_tank(log, 100 * np.array(GAP))


@pytest.mark.parametrize(
    ("cell", "side", "bound"),
    [
        (">60", "above", 60),
        (">= 60.5 cm", "above", 60.5),
        ("≥60", "above", 60),
        ("<-1", "below", -1),
    ],
)
def test_a_censored_reading_is_neither_a_number_nor_a_gap(tmp_path, cell, side, bound):
    log = read(tmp_path, with_level(cell))
    assert_tank(log, GAP, warnings=1)
    bounds = getattr(log, side)["level"]
    assert bounds[5] == bound and np.isnan(bounds).sum() == 11
    assert len(log.above) + len(log.below) == 1


def test_a_bound_is_converted_with_its_column(tmp_path):
    assert read(tmp_path, with_level(">600").replace("level", "level (mm)")).above["level"][5] == 60


@pytest.mark.parametrize("word", ["Over Range", "+OVER", "-INF", "ovf", "1.#INF", "<LOD"])
def test_a_word_for_off_the_scale_is_a_warning(tmp_path, word):
    log = read(tmp_path, with_level(word))
    assert_tank(log, GAP, warnings=1)
    assert repr(word) in log.warnings[0]


@pytest.mark.parametrize(("on", "off"), [("TRUE", "FALSE"), ("On", "Off"), ("WAHR", "FALSCH")])
def test_a_switch_is_one_or_zero(tmp_path, on, off):
    log = read(tmp_path, table("time,level,pump", "{t},{y}," + at_50(off, f'"{on}"')))
    assert log.values["pump"].tolist() == [1] * 5 + [0] + [1] * 6


def test_off_among_measured_values_is_no_zero(tmp_path):
    log = read(tmp_path, with_level("OFF"))
    assert_tank(log, GAP)
    assert log.notes == ["in 1 row(s), level is 'OFF': no reading"]


def test_percent_cells_for_a_signal_without_a_unit(tmp_path):
    text = table("time,level,pump", "{t},{y},{u}%")
    log = read(tmp_path, text, {"pump": ""})
    assert log.values["pump"] == pytest.approx([0.9] * 12)
    assert_tank(read(tmp_path, text, {"pump": ""}, **advised(log.warnings[0])))


def test_a_unit_in_the_cells_is_converted_and_two_are_refused(tmp_path):
    text = table("time,level,pump", "{t},{10 * y:.1f} mm,{u}")
    assert_tank(read(tmp_path, text))
    with pytest.raises(InputError, match="line 7.*not a plain number"):
        read(tmp_path, text.replace("354.3 mm", "35.43 cm"))


def test_one_letter_after_a_name_is_not_taken_for_a_unit(tmp_path):
    text = table("time,level_m,pump", "{t},{y / 100},{u}")
    log = read(tmp_path, text, columns={"level": "level_m"})
    assert log.values["level"][0] == 0.3
    assert_tank(read(tmp_path, text, columns={"level": "level_m"}, **advised(log.warnings[0])))


def test_the_index_of_a_member_is_no_unit(tmp_path):
    wanted = [SoughtSignal(f"x[{i}]", [f"x[{i}]"]) for i in (1, 2)]
    log = read(tmp_path, "t,x[1],x[2] (ppm)\n0,1,1\n10,1,1\n", {"x[1]": "%", "x[2]": "%"}, wanted)
    assert [values[0] for values in log.values.values()] == [1, pytest.approx(1e-4)]


@pytest.mark.parametrize(("theirs", "ours"), [("%", "cm"), ("Nm3/h", "m3/h"), ("cm", "notches")])
def test_units_that_cannot_be_converted_leave_the_numbers_and_a_warning(tmp_path, theirs, ours):
    text = table(f"time,level ({theirs}),pump", "{t},{y},{u}")
    assert_tank(log := read(tmp_path, text, {"level": ours}), warnings=1)
    assert log.notes == [
        f"the log gives level in {theirs}, the study in {ours}; nothing was converted"
    ]
    assert_tank(read(tmp_path, text, {"level": ours}, **advised(log.warnings[0])))


@pytest.mark.parametrize(("theirs", "ours", "shift"), [("barg", "bar", 1), ("bar", "barg", -1)])
def test_a_pressure_that_may_be_gauge_or_absolute(tmp_path, theirs, ours, shift):
    text = table(f"time,level ({theirs}),pump", "{t},{y},{u}")
    log = read(tmp_path, text, {"level": ours})
    assert_tank(log, np.array(LEVEL) + shift * 1.01325, warnings=1)
    assert_tank(read(tmp_path, text, {"level": ours}, **advised(log.warnings[0])))


def test_a_difference_of_temperatures_is_noticed(tmp_path):
    text, units = table("time,level (°C),pump", "{t},{y},{u}"), {"level": "K"}
    absolute, rise = ([SoughtSignal("level", ["level"], typical=t), WANTED[1]] for t in (350, 25))
    log = read(tmp_path, text, units, absolute)
    assert_tank(log, np.array(LEVEL) + 273.15)
    assert log.notes == ["the log gives level in °C, the study in K; it was converted: plus 273.15"]
    (warning,) = read(tmp_path, text, units, rise).warnings
    assert_tank(read(tmp_path, text, units, rise, **advised(warning)))


def test_a_fraction_under_a_percent_sign_is_noticed(tmp_path):
    wanted = [WANTED[0], SoughtSignal("pump", ["pump"], typical=70)]
    text = table("time,level,pump (%)", "{t},{y},0.9")
    (warning,) = read(tmp_path, text, {"pump": "%"}, wanted).warnings
    assert_tank(read(tmp_path, text, {"pump": "%"}, wanted, **advised(warning)))


def test_a_comma_far_down_is_not_read_by_a_guess(tmp_path):
    text = "t\tlevel\tpump\n" + "".join(f"{10 * row}\t1\t1\n" for row in range(6000))
    with pytest.raises(InputError, match="line 6002, column 'level'.*replay.decimal"):
        read(tmp_path, text + "60000\t1,250\t1\n")


@pytest.mark.parametrize("pad", ["", " "])
def test_many_plain_numbers_are_read_exactly(tmp_path, pad):
    """Without padding they take a faster way."""
    rng = np.random.default_rng(0)
    values = (rng.normal(size=700) * 10.0 ** rng.integers(-12, 12, 700)).tolist()
    text = "".join(f"{10 * row},{pad}{value!r},1\n" for row, value in enumerate(values))
    assert read(tmp_path, "t,level,pump\n" + text).values["level"].tolist() == values
