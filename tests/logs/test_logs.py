"""Logs as historians and spreadsheets write them."""

import datetime
import random

import numpy as np
import openpyxl
import pandas as pd
import pytest

from ftcopt import InputError
from ftcopt.logs.headers import SoughtSignal
from ftcopt.logs.log import read_log
from ftcopt.logs.settings import Replay

TIMES, T, FLOW = [0, 30, 90], [20.5, -1.25, 1234.5], [1, 2, 3]
CLEAN = "t,T,flow\n0,20.5,1\n30,-1.25,2\n90,1234.5,3\n"


def read(source, **settings):
    wanted = [
        SoughtSignal("T", ["T.measured", "T"]),
        SoughtSignal("flow", ["flow.command", "flow"]),
    ]
    return read_log(source, wanted, {"t": "s", "T": "°C", "flow": ""}, Replay(**settings))


@pytest.fixture
def written(tmp_path):
    def write(text, encoding="utf-8"):
        (path := tmp_path / "log.csv").write_bytes(text.encode(encoding))
        return path

    return write


def stamped(*stamps):
    rows = zip(stamps, T, FLOW, strict=True)
    return "Timestamp\tT\tflow\n" + "".join("\t".join(map(str, row)) + "\n" for row in rows)


def is_clean(log):
    found = [log.times, log.values["T"], log.values["flow"]]
    return np.shape(found) == (3, 3) and np.allclose(found, [TIMES, T, FLOW], rtol=0, atol=1e-5)


@pytest.mark.parametrize(
    "text",
    [
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("\n", ",,\n\n"),
        CLEAN.replace(",", "   "),
        CLEAN.replace(",", ";").replace(".", ","),
        "sep=;\nExport of T, flow\n\n" + CLEAN.replace(",", ";"),
        CLEAN.replace("-", "\u2212").replace("1234.5", '"1,234.5"'),
        'Time,T,Flow\n0,"20,5",1\n30,"-1,25",2\n90,"1.234,5",3\n',
        "Time [min];T (°C);FLOW\n0;20,5;1\n0,5;(1,25);2\n1,5;1\u00a0234,5;3\n",
        "Time,T,flow\nms,degC,1/s\n0,20.5 °C,1\n30000,-1.25,2\n9e4,1234.5,3\n",
        "t,T,flow\n90,1234.5,3\n30,-1.25,2\n30,-1.25,2\nt,T,flow\n0,20.5,1\nTotal,9,9\n",
        "t,T,T.measured,flow,flow.command\n0,9,20.5,9,1\n30,9,-1.25,9,2\n90,9,1234.5,9,3\n",
        "Date,Time,T,flow\n31/1/24,23:59:30,20.5,1\n1/2/24,00:00:00,-1.25,2\n1/2/24,0:01,1234.5,3\n",
        stamped("2024-03-31T01:59:30+01:00", "2024-03-31T03:00:00+02:00", "2024-03-31 01:01:00Z"),
        stamped("01.02.2024 23:59:30,5", "02.02.2024 00:00:00,5", "02.02.2024 00:01:00,5"),
        stamped("1/2/2024 11:59:30 AM", "1/2/2024 12:00:00 PM", "1/2/2024 12:01 PM"),
        stamped("31-Jan-24 23:59:30", "01-Feb-24", "Feb 1, 2024 00:01:00"),
        stamped("23:59:30", "00:00:00", "00:01:00"),
        stamped(1700000000, 1700000030, 1700000090),
    ],
)
def test_each_form_reads_as_the_clean_file(written, text):
    assert is_clean(read(written(text)))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1252"])
def test_encodings(written, encoding):
    log = read(written(CLEAN.replace("T,", "T (°C),"), encoding))
    assert is_clean(log) and log.notes == []


def test_workbook_and_frame(tmp_path):
    start = datetime.datetime(2024, 2, 1, 23, 59, 30)
    stamps = [start + datetime.timedelta(seconds=time) for time in TIMES]
    book = openpyxl.Workbook()
    book.active.append(["Notes on T"])
    sheet = book.create_sheet("data")
    for row in [["Unit 7"], [], ["Time", "T", "flow"], *zip(stamps, T, FLOW, strict=True)]:
        sheet.append(row)
    book.save(path := tmp_path / "log.xlsx")
    assert is_clean(read(path))
    assert is_clean(read(pd.DataFrame({"T": T, "flow": FLOW}, index=pd.DatetimeIndex(stamps))))
    book.copy_worksheet(sheet)
    book.save(path)
    with pytest.raises(InputError, match="set replay.sheet"):
        read(path)
    assert is_clean(read(path, sheet="data"))
    path.write_bytes(path.read_bytes()[:-200])
    with pytest.raises(InputError, match="no readable xlsx"):
        read(path)


@pytest.mark.parametrize("cell", ["Bad", "", "#N/A", "#DIV/0!", "inf", "[-11059] No Good Data"])
def test_a_word_is_a_missing_value(written, cell):
    values = read(written(CLEAN.replace("-1.25", cell))).values["T"]
    assert np.isnan(values).tolist() == [False, True, False]


@pytest.mark.parametrize(
    ("text", "message", "remedy"),
    [
        (
            stamped("1/2/2024 23:59:30", "2/2/2024 0:00:00", "2/2/2024 0:01:00"),
            "day or the month",
            {"day_first": True},
        ),
        (
            "t;T;flow\n0;20.500;1\n30;-1.250;2\n90;1234;3\n",
            "line 2, column 'T'.*decimals or thousands",
            {"decimal": "."},
        ),
        (CLEAN.replace("flow", "FI-101"), "--column flow=", {"columns": {"flow": "fi-101"}}),
        (
            stamped(*(45000 + time / 86400 for time in TIMES)),
            "may count days",
            {"time_unit": "d"},
        ),
        (CLEAN.replace("t,T", "time,t"), "", None),
        (CLEAN.replace("flow", "flow,T"), "could each be T", None),
        (CLEAN.replace("90", "20"), "line 4 goes back in time", None),
        (CLEAN.replace("90", "30"), "line 4 has the same time", None),
        (CLEAN.replace(".", ","), "line 2 has 4 cells", None),
        (CLEAN.replace("20.5", "20.5.1"), "line 2, column 'T'.*not a plain number", None),
        (CLEAN.replace("20.5", '"20.5'), "quote", None),
        (CLEAN.partition("\n")[2], "no header row", None),
        ("t,T,flow\n", "no rows", None),
        ("t,T,flow\n0,Bad,1\n1,Bad,1\n", "holds no number", None),
    ],
)
def test_what_is_ambiguous_or_wrong_is_named(written, text, message, remedy):
    with pytest.raises(InputError, match=message or "no column for T"):
        read(written(text))
    if remedy:
        log = read(written(text), **remedy)
        assert log.times - log.times[0] == pytest.approx(TIMES, abs=1e-5)
        assert log.values["T"][:2].tolist() == T[:2]


def test_random_spellings_give_the_numbers_that_were_written(written):
    rng = random.Random(0)
    for _ in range(150):
        separator, point = rng.choice([",.", ";,", ";.", "\t,", "\t.", "|,"])
        spelling = rng.choice(["{:.2f}", "{:.6e}", '"{:,.2f}"', " {:+.4f} "])
        marks = str.maketrans(".,", ".," if point == "." else ",.")
        values = np.round(
            np.array(
                [[rng.uniform(-1, 1) * 10 ** rng.randint(0, 4) for _ in "ab"] for _ in range(6)]
            ),
            2,
        )
        order = rng.sample(range(3), 3)
        rows = [["Time", "T", rng.choice(["flow", "Flow"])]]
        rows += [
            [str(k), *(spelling.format(v).translate(marks) for v in pair)]
            for k, pair in enumerate(values)
        ]
        end = rng.choice(["", separator]) + rng.choice(["\n", "\r\n", "\n\n"])
        text = rng.choice(["", "Daily report\n"]) + "".join(
            separator.join(row[i] for i in order) + end for row in rows
        )
        log = read(written(text, rng.choice(["utf-8", "utf-8-sig", "utf-16"])))
        assert np.column_stack([log.values["T"], log.values["flow"]]) == pytest.approx(values), text


@pytest.mark.parametrize("count", [400, pytest.param(5000, marks=pytest.mark.long)])
def test_damaged_files_give_a_log_or_one_line(tmp_path, count):
    rng, outcomes = random.Random(1), set()
    samples = [CLEAN, stamped("1/2/2024 11:59:30 AM", "2024-02-03T12:00Z", "4 Feb 2024 12:01")]
    for _ in range(count):
        data = bytearray(rng.choice(samples).encode(rng.choice(["utf-8", "utf-8", "utf-16"])))
        for _ in range(rng.randint(1, 4)):
            at = rng.randrange(len(data))
            data[at : at + rng.randint(0, 3)] = rng.choices(
                b'019,.;:-/"\n\0\xff eT(', k=rng.randint(0, 3)
            )
        (path := tmp_path / "log").write_bytes(data)
        try:
            outcomes.add("log" if (np.diff(read(path).times) > 0).all() else "disorder")
        except InputError as error:
            outcomes.add(len(str(error).splitlines()))
    assert outcomes == {"log", 1}
