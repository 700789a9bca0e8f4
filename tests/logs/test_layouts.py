"""The shapes that historians, control systems and loggers export."""

import datetime

import numpy as np
import openpyxl
import pandas as pd
import pytest

from ftcopt import InputError
from ftcopt.logs.headers import SoughtSignal
from ftcopt.logs.log import read_log
from ftcopt.logs.settings import Replay
from tests.logs.tank import (
    LEVEL,
    START,
    TIMES,
    UNITS,
    WANTED,
    advised,
    assert_tank,
    read,
    rows,
    table,
)

GOOD = table("time,level,pump", "{t},{y},{u}")
WINCC = '"VarName";"TimeString";"VarValue";"Validity";"Time_ms"'
WINCC_ROW = '"NAME";"{s:%d.%m.%Y %T}";{str(VALUE).replace(chr(46), chr(44))};1;45730419675,9259'
WINCC_END = '"$RT_OFF$";"14.03.2025 10:06:20";0;2;45730420949,0741\n"$RT_COUNT$";25;;;\n'
LABVIEW = "LabVIEW Measurement\t\nSeparator\tTab\nDate\t2025/03/14\n***End_of_Header***\t\n"
SEGMENT = (
    "\nChannels\t2\t\t\nDate\t2025/03/14\t2025/03/14\t\nTime\t{0}\t{0}\t\nY_Unit_Label\tmm\tmL/s\t\n"
    "X0\t0\t0\t\nDelta_X\t10\t10\t\n***End_of_Header***\t\t\t\nX_Value\tlevel\tpump\tComment\n"
)


def wincc(name, value):
    return WINCC_ROW.replace("NAME", name).replace("VALUE", value)


def labview(time):
    row = time + "\t{10 * y:.1f}\t{u}"
    first, second = rows(row, part=slice(6)), rows(row, part=slice(6, 12))
    return LABVIEW + SEGMENT.format("10:04:20.5") + first + SEGMENT.format("10:05:20.5") + second


SHAPES = {
    "by tag": table("tag,time,value", "level,{s},{y}\npump,{s},{u}\nother,{s},Open"),
    "tag after tag": table("Tag,Timestamp,Value", "other,{s},1\n" * 20)
    + rows("pump,{s},{u}")
    + rows("level,{s},{y}"),
    "PI": table(
        "Tag,Timestamp,Value,UOM,Status,Questionable",
        "\\\\PI1\\level,{s:%d-%b-%y %T},{10 * y:.1f},mm,0,False\n"
        "\\\\PI1\\pump,{s:%d-%b-%y %T},{u},,0,False",
    ),
    "PI DataLink": table(",level,,pump\nTimestamp,Value,Timestamp,Value", "{s},{y},{s},{u}"),
    "tags above the times": table("level,,pump,", "{s},{y},{s},{u}"),
    "WinCC": table(WINCC, wincc("level", "y") + "\n" + wincc("pump", "u")) + WINCC_END,
    "WinCC trend": table("level Time;level ValueY;pump Time;pump ValueY", "{s};{y};{s};{u}"),
    "Ignition": table(
        "tagpath,intvalue,floatvalue,dataintegrity,t_stamp",
        "[default]Tank/level,,{y},192,{UNIX + t}000\n[default]Tank/pump,{u},NULL,192,{UNIX + t}013",
    ),
    "FactoryTalk": table(
        ";Date,Time,Millitm,Tagname,Value,Status,Marker",
        "{s:%m/%d/%Y,%T},7,level,{y},,\n{s:%m/%d/%Y,%T},7,pump,{u},,",
    ),
    "foreign titles": table("Punkt;Wann;Betrag", "level;{s};{y}\npump;{s};{u}"),
    "DeltaV": table(
        "Date Time\tlevel/PV\tStatus\tpump/PV\tStatus",
        "{s:%m/%d/%Y %I:%M:%S %p}\t{y}\tGoodNonCascade\t{u}\tGoodCascade",
    ),
    "Campbell": table(
        '"TOA5","Site","CR1000","1234","CR1000.Std.32","CPU:tank.CR1","5","Fast"\n'
        '"TIMESTAMP","RECORD","level","pump"\n"TS","RN","m","mL/s"\n"","","Smp","Min"',
        '"{s}",{t // 10},{y / 100:.4f},{u}',
    ),
    "LabVIEW": labview("{t}"),
    "LabVIEW, each segment from zero": labview("{t % 60}"),
    "LabVIEW without times": labview(""),
    "LabVIEW with commas": labview("{t}.0").replace(".", ","),
    "Arduino": table("ets Jun 8 2016 00:22:57\nready\nmillis,level,pump", "{1000 * t},{y},{u}"),
    "Arduino monitor": table("10:04:19.000 -> level,pump", "{s:%T}.123 -> {y},{u}"),
    "Arduino plotter": rows("{s:%T}.123 -> level:{y},pump:{u}"),
    "names in each line": rows("time_ms={1000 * t} level={y} cm pump={u}"),
    "numpy": table("# time level pump", "{t:.18e} {y:.18e} {u:.18e}"),
    "spaces and units": table("time (s)  level (mm)  pump", "{t}  {10 * y:.1f}  {u}"),
    "descriptions": GOOD.replace("pump\n", "pump\nElapsed,1st tank level,Feed pump\n"),
    "units under descriptions": table(
        "time,level,pump\n,Tank level,Feed pump\nmin,mm,mL/s\n,0,0", "{t / 60},{10 * y:.1f},{u}"
    ),
    "units above": table("min,mm,mL/s\ntime,level,pump", "{t / 60},{10 * y:.1f},{u}"),
    "facts above": "Export of level and pump over time\nStep,10,ms\nRun,A,B\n" + GOOD,
    "units in the names": table("time_s,level_mm,pump / L/min", "{t},{10 * y:.1f},5.4"),
    "pages": table("time,level,pump\ns,cm,mL/s", "{t},{y},{u}", part=slice(6))
    + table("Page 2\ntime,level,pump\ns,cm,mL/s", "{t},{y},{u}", part=slice(6, 12))
    + "Mean,35.5 (12),90\n(12 rows affected)\n",
    "values before their times": table("level,time,pump,time", "{y},{s},{u},{s}"),
    "a state named t1": table("t,level,t1,pump", "{t},{y},{t // 7},{u}"),
}


@pytest.mark.parametrize("shape", SHAPES)
def test_each_shape_is_read_with_no_setting(tmp_path, shape):
    assert_tank(read(tmp_path, SHAPES[shape]))


@pytest.mark.parametrize(
    ("text", "columns"),
    [
        (rows("{t};{y};{u}").replace(".", ","), {"t": 1, "level": 2, "pump": 3}),
        (rows("{u}\t{s}\t{y}"), {"level": "3", "pump": "1"}),
        (table("a,b (mm),c", "{t},{10 * y:.1f},{u}"), {"t": "1", "level": "2", "pump": "3"}),
        (table("time,101,2", "{t},{u},{y}"), {"level": "2", "pump": "101"}),
        (table("name,time,value", "LT1,{s},{y}\nFT1,{s},{u}"), {"level": "LT1", "pump": "FT1"}),
        (table("tagid,time,value", "7,{s},{y}\n2,{s},{u}"), {"level": "7", "pump": "2"}),
        (SHAPES["by tag"], {"level": "value", "pump": "value"}),
        (table("time,level,time,pump", "{s},{y},{s},{u}"), {"t": "time"}),
    ],
)
def test_columns_by_number_and_by_tag(tmp_path, text, columns):
    assert_tank(read(tmp_path, text, columns=columns))


@pytest.mark.parametrize(
    "text",
    [
        rows("{t},{y},{u}"),
        table("time,level,pump,level", "{t},{y},{u},0"),
        table("time,time,level,pump", "{t},{2 * t},{y},{u}"),
    ],
)
def test_the_numbers_that_a_refusal_gives_work(tmp_path, text):
    with pytest.raises(InputError) as refusal:
        read(tmp_path, text)
    assert_tank(read(tmp_path, text, **advised(refusal.value.message)))


def test_one_tag_of_wincc_and_never_two_as_one(tmp_path):
    one = table(WINCC, wincc("LT1", "y")) + WINCC_END
    log = read(tmp_path, one, wanted=WANTED[:1], columns={"level": "VarValue"})
    assert log.values["level"].tolist() == LEVEL and "2 row(s) that only mark" in log.notes[0]
    two = one + rows(wincc("LT2", "1"), START + datetime.timedelta(hours=1))
    with pytest.raises(InputError, match="--column level=TAG .*LT1, LT2"):
        read(tmp_path, two, wanted=WANTED[:1], columns={"level": "VarValue"})


@pytest.mark.parametrize("again", ["time,pump,level", "time,level (mm),pump", "level,time,pump"])
def test_a_second_header_with_other_columns_is_refused(tmp_path, again):
    with pytest.raises(InputError, match="line 14 repeats the header"):
        read(tmp_path, f"{GOOD}{again}\n120,90,40\n")


def test_a_last_line_that_broke_off_is_no_reading(tmp_path):
    log = read(tmp_path, GOOD + "120,4")
    assert_tank(log, warnings=1)
    assert "Line 14 breaks off" in log.warnings[0]
    assert_tank(read(tmp_path, GOOD.rstrip()))


@pytest.mark.parametrize("titles", ["Timestamp 2", "time", "pump time", "time_pump", "Time.1", ""])
def test_an_input_logged_on_change_keeps_its_value(tmp_path, titles):
    changes = {
        0: f"{START:%F} 08:00:00,90",
        10: f"{START:%F} 10:05:05,20",
        20: f"{START:%F} 12:00,0",
    }
    text = "".join(
        f"{line},{changes.get(t, ',')}\n"
        for t, line in zip(TIMES, rows("{s},{y}").split("\n"), strict=False)
    )
    log = read(tmp_path, f"time,level,{titles},pump\n{text}")
    assert log.times.tolist() == sorted([*TIMES, 45]) and "10:04:20" in log.origin
    assert log.values["pump"].tolist() == [90] * 5 + [20] * 8 and log.held == ["pump"]
    assert log.values["level"][5] == pytest.approx((34.5 + 35.43) / 2)
    assert np.flatnonzero(log.between["level"]).tolist() == [5]


def test_stamps_that_are_passed_over_are_told(tmp_path):
    text = table("time,level,Changed,pump", "{s},{y},{s:%F} {s.hour + t // 10}:04:20,{u + t}")
    (warning,) = read(tmp_path, text).warnings
    assert_tank(read(tmp_path, text, **advised(warning)))


def test_outputs_scanned_in_turn_share_rows_and_keep_their_peaks(tmp_path):
    text = table("tag,time,value", "level,{t},{y}\npump,{t + 3},{500 if t == 50 else t + 3}")
    log = read(tmp_path, text, wanted=[WANTED[0], SoughtSignal("pump", ["pump"])])
    assert log.step == 10 and log.times.tolist() == sorted([*TIMES, 3, 53])
    assert np.nanmax(log.values["pump"]) == 500
    assert log.values["pump"][-4:] == pytest.approx(log.times[-4:])


def test_an_analyser_is_never_interpolated(tmp_path):
    text = table("tag,time,value", "level,{t},{y}") + "pump,25,1\npump,70,2\n"
    log = read(tmp_path, text, wanted=[WANTED[0], SoughtSignal("pump", ["pump"], role="analyser")])
    assert log.times[np.isfinite(log.values["pump"])].tolist() == [25, 70]


@pytest.mark.parametrize("form", ["index", "zone", "elapsed", "by tag"])
def test_parquet(tmp_path, form):
    stamps = pd.Timestamp(START) + pd.to_timedelta(TIMES, "s")
    frame = pd.DataFrame({"level": LEVEL, "pump": pd.array([90] * 12, "Int64")}, stamps)
    {
        "index": frame,
        "zone": frame.tz_localize("Asia/Kolkata").reset_index(names="when"),
        "elapsed": frame.set_axis(stamps - stamps[0]),
        "by tag": frame.melt(var_name="tag", ignore_index=False).astype({"value": float}),
    }[form].to_parquet(path := tmp_path / "log.parquet")
    assert_tank(read_log(path, WANTED, UNITS, Replay()))
    path.write_bytes(path.read_bytes()[:-9])
    with pytest.raises(InputError, match="no readable Parquet"):
        read_log(path, WANTED, UNITS, Replay())


@pytest.mark.parametrize(
    ("title", "unit", "stored", "shown"),
    [("pump (%)", "%", 0.9, "0%"), ("pump", "%", 0.9, "0.0%"), ("pump", "%", 90, '0"%"')],
)
def test_a_workbooks_percent_cells_are_read_as_shown(tmp_path, title, unit, stored, shown):
    book = openpyxl.Workbook()
    book.active.append(["Date", "Time", "level", title])
    for time, level in zip(TIMES, LEVEL, strict=True):
        stamp = START + datetime.timedelta(seconds=time)
        book.active.append([stamp.date(), stamp.time(), level, stored])
        book.active.cell(book.active.max_row, 4).number_format = shown
    book.save(path := tmp_path / "log.xlsx")
    assert_tank(read_log(path, WANTED, UNITS | {"pump": unit}, Replay()))


def test_a_tag_in_two_spellings_is_told(tmp_path):
    text = SHAPES["by tag"]
    assert_tank(read(tmp_path, text.replace("level", "level\0", 1)))
    (warning,) = read(tmp_path, text.replace("level", "Level", 1)).warnings
    assert "'Level' are not used" in warning


def test_spreadsheet_days_for_each_tag(tmp_path):
    text = table("tag,time,value", "level,{45730.42 + t / 86400:.10f},{y}") + "pump,45730.1,90\n"
    assert_tank(read(tmp_path, text))
