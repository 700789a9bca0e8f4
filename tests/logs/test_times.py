"""Times on every scale and in every spelling give the same 110 seconds, or are refused."""

import datetime

import numpy as np
import pytest

from ftcopt import InputError
from tests.logs.tank import TIMES, advised, assert_tank, read, rows, table

MIDNIGHT = datetime.datetime(2025, 3, 14, 23, 59, 10)
AUTUMN = datetime.datetime(2025, 10, 26, 2, 59)


def timed(title, template, **how):
    return table(f"{title};level;pump", template + ";{y};{u}", **how)


@pytest.mark.parametrize(
    ("title", "template"),
    [
        *(
            (title, "{t / 60:.7f}")
            for title in (
                *("Time_min", "Time / min", "Minutes", "Time in minutes", "t/min", "t_min"),
                *("TimeMin", "Zeit [Min.]", "Elapsed minutes", "time, min", "Run time (minutes)"),
            )
        ),
        ("Hours", "{t / 3600:.9f}"),
        ("time_h", "{t / 3600:.9f}"),
        ("millis", "{1000 * t}"),
        ("time_ms", "{1000 * t}"),
        ("micros", "{10**6 * t}"),
        ("time (µs)", "{10**6 * t}"),
        ("# time", "{t}"),
        ("time", "{t / 60:.7f} min"),
        ("time", "{UNIX + t}"),
        ("Time (UTC)", "{UNIX + t}.25"),
        ("time", "{UNIX + t}000"),
        ("time", "{UNIX + t}000000"),
        ("time", "{UNIX + t}123456789"),
        ("time", "{UNIX + 2082844800 + t}"),
        ("time", "{(UNIX + 11644473600 + t) * 10**7}"),
        ("time", "{(UNIX + 62135596800 + t) * 10**7}"),
        ("time", "{45730.42 + t / 86400:.10f}"),
        ("Time_ms", "{(45730.42 + t / 86400) * 1e6:.4f}"),
        ("time (mm:ss)", "{t // 60:02}:{t % 60:02}"),
        ("time [min:sec]", "{t // 60}:{t % 60:02}"),
        ("time", "{(59 + t // 60) % 60:02}:{t % 60:02}.0"),
        ("time", "0 days 00:{t // 60:02}:{t % 60:02}"),
        ("time", "3.00:{t // 60:02}:{t % 60:02}"),
        ("time (hhmmss)", "{s:%H%M%S}"),
    ],
)
def test_counted_time(tmp_path, title, template):
    assert_tank(read(tmp_path, timed(title, template)))


@pytest.mark.parametrize("start", [datetime.datetime(2025, 3, 14, 11, 59, 20), MIDNIGHT])
@pytest.mark.parametrize(
    "pattern",
    [
        *("%Y%m%d%H%M%S", "%Y%m%d%H%M%S250", "%Y%m%d%H%M%S.5", "%y%m%d%H%M%S", "%Y%m%dT%H%M%SZ"),
        *("%Y%m%d_%H%M%S", "%Y-%m-%d_%H-%M-%S", "%Y-%m-%d-%H.%M.%S.000000", "%d.%m.%Y %H.%M.%S"),
        *("%F %T CET", "%F %T IST", "%F %T:000", "%F %T UTC+1", "%FT%T+01:00[Europe/Berlin]"),
        *("%F %T Europe/Berlin", "%y/%m/%d %T", "%d/%m/%y %T", "%m/%d/%y %I:%M:%S %p"),
        *("%d-%b-%y %T", "%d. März %Y %T", "%a %b %d %T CET %Y", "%A, %B %d, %Y %I:%M:%S %p"),
        *("%T", "%H.%M.%S", "%Hh%Mm%Ss", "%-H:%-M:%-S", "%Y/%m/%d %T.%f", "%T %d/%m/%Y"),
    ],
)
def test_stamps(tmp_path, pattern, start):
    assert_tank(read(tmp_path, timed("time", "{s:" + pattern + "}", start=start)))


@pytest.mark.parametrize(
    ("titles", "template"),
    [
        ("Day;Time", "{s:%F;%T}"),
        ("Time;Logged on", "{s:%T;%d.%m.%Y}"),
        ("Datum;Uhrzeit", "{s:%d.%m.%y;%H.%M.%S}"),
        ("A;B", "{s:%F;%T}"),
        ("Date;Time", "{s:%Y%m%d;%T}"),
        ("Date;Time (hhmmss)", "{s:%Y%m%d;%H%M%S}"),
        ("Date;Time", "{45716 + s.day};{s:%T}"),
        ("Date;Time", "{f'{s:%F}' * (t in (0, 50))};{s:%T}"),
        ("Day;Time", "{s.day};{s:%T}"),
        ("Year;DOY;Time", "{s:%Y;%j;%T}"),
        ("Year;Month;Day;Hour;Minute;Second", "{s:%Y;%-m;%-d;%-H;%-M;%-S}"),
        ("Date;Time;Millitm", "{s:%m/%d/%Y;%T};5"),
        ("Date;Seconds", "{s:%F};{(86350 + t) % 86400}"),
        ("Timestamp;Elapsed (min)", "{s};{t / 60:.2f}"),
        ("Local time;UTC time", "{s:%F %H:%M};{s}"),
    ],
)
def test_a_time_in_several_columns(tmp_path, titles, template):
    later = MIDNIGHT + datetime.timedelta(days=2)
    text = timed(titles, template, start=MIDNIGHT)
    log = read(tmp_path, text + rows(template + ";1;2", later, slice(1)))
    assert log.times - log.times[0] == pytest.approx([*TIMES, 2 * 86400])


def test_milliseconds_in_a_column_of_their_own(tmp_path):
    text = "Time,ms,level,pump\n10:00:00,5,1,1\n10:00:00,505,2,1\n10:00:01,50,3,1\n"
    assert read(tmp_path, text).times == pytest.approx([0, 0.5, 1.045])


def test_what_was_understood_is_said(tmp_path):
    (sentence,) = read(tmp_path, timed("time", "{UNIX + t}000000000")).understood()
    assert sentence == (
        "The 12 rows run from t = 0 to 110 s in steps of 10 s, read as Unix nanoseconds; time "
        "counts from 2025-03-14 10:04:20 UTC."
    )


@pytest.mark.parametrize(
    ("text", "message", "remedy"),
    [
        (timed("time", "{s:%H%M%S}"), "time_format to hhmmss", {"time_format": "hhmmss"}),
        (timed("time", "{t // 60}:{t % 60:02}"), "hh:mm or mm:ss", {"time_format": "mm:ss"}),
        (timed("time", "{t // 60}:{t % 60:02}"), "hh:mm or mm:ss", {"time_unit": "s"}),
        (timed("time", "{s:%d/%m %T}"), "time_format", {"time_format": "%d/%m %H:%M:%S"}),
        (timed("time", "{s:%j|%H|%M|%S}"), "time_format", {"time_format": "%j|%H|%M|%S"}),
        (timed("time (ticks)", "{1000 * t}"), "time_unit", {"time_unit": "ms"}),
        (timed("time", "{s:%F %H:%M}"), "same time.*replay.step", {"step": 10}),
        (table("level,pump", "{y},{u}"), "replay.step", {"step": 10}),
        (table("level,pump,Ts", "{y},{u},{'10' * (not t)}"), "step.*NUMBER$", {"step": 10}),
        (
            timed("time", "{s}", start=AUTUMN).replace(" 03:", " 02:"),
            "line 8 goes back.*time_zone.*Europe/Berlin",
            {"time_zone": "Europe/Berlin"},
        ),
        (
            timed("time", "{s} IST", start=AUTUMN.replace(hour=1))
            .replace(" 02:", " 01:")
            .replace("0 IST", "0 GMT")
            .replace("GMT", "IST", 6),
            "zones IST and GMT.*time_zone",
            {"time_zone": "Europe/Dublin"},
        ),
    ],
)
def test_the_setting_that_a_refusal_names_settles_it(tmp_path, text, message, remedy):
    with pytest.raises(InputError, match=message):
        read(tmp_path, text)
    assert_tank(read(tmp_path, text, **remedy))


@pytest.mark.parametrize("template", ["{t / 60:.7f}", "{1000 * t}", "{10 + t // 60}:{t % 60:02}"])
def test_a_step_far_from_the_sample_time_is_told_with_its_remedy(tmp_path, template):
    (warning,) = read(tmp_path, text := timed("time", template)).warnings
    assert "far from the study's sample_time of 10 s" in warning
    assert_tank(read(tmp_path, text, **advised(warning)))


def test_a_date_whose_year_may_be_first_or_last(tmp_path):
    text = "time,level,pump\n24/02/23 10:00:00,1,1\n24/03/23 10:00:00,1,1\n"
    with pytest.raises(InputError, match="replay.year_first"):
        read(tmp_path, text)
    assert read(tmp_path, text, year_first=True).times[1] == 29 * 86400
    assert read(tmp_path, text, year_first=False).times[1] == 28 * 86400


def test_zone_names_carry_a_log_through_the_autumn(tmp_path):
    text = timed("time", "{s} CEST", start=AUTUMN, part=slice(6))
    assert_tank(read(tmp_path, text + rows("{s:%F 02:%M:%S} CET;{y};{u}", AUTUMN, slice(6, 12))))


@pytest.mark.parametrize("minutes", [10, 60])
@pytest.mark.parametrize("order", [1, -1])
def test_a_year_in_local_time_is_evenly_spaced(tmp_path, minutes, order):
    import zoneinfo

    zone, unix = zoneinfo.ZoneInfo("America/Chicago"), 1741400000 + 60 * minutes * np.arange(150)
    unix = np.concatenate([unix + 100_000 - 5000 * minutes * (minutes > 10), unix + 20_640_000])
    stamps = [datetime.datetime.fromtimestamp(int(time), zone) for time in unix][::order]
    text = "time,level,pump\n" + "".join(f"{s:%F %T},{s.timestamp()},0\n" for s in stamps)
    log = read(tmp_path, text, time_zone="America/Chicago")
    assert len({stamp.utcoffset() for stamp in stamps[:150]}) == 2
    assert (log.times + unix[0]).tolist() == log.values["level"].tolist() == unix.tolist()


def test_the_hour_that_spring_skips_is_no_silent_gap(tmp_path):
    text = timed("time", "{s}", start=datetime.datetime(2025, 3, 30, 1, 59)).replace(" 02:", " 03:")
    assert "set replay.time_zone" in read(tmp_path, text).warnings[0]
    assert_tank(read(tmp_path, text, time_zone="Europe/Berlin"))
    with pytest.raises(InputError, match="did you mean 'Europe/Berlin'"):
        read(tmp_path, text, time_zone="Europe/Berlim")


def test_a_step_that_the_stamps_contradict_is_told(tmp_path):
    (warning,) = read(tmp_path, timed("time", "{s:%F %H:%M}"), step=30).warnings
    assert "drift from their stamps" in warning


@pytest.mark.parametrize("times", [[0, 10, 20], [0, 100, 200, 300], [36260, 36270, 36280]])
def test_plain_seconds_are_not_taken_for_a_clock(tmp_path, times):
    text = "time,level,pump\n" + "".join(f"{time},1,1\n" for time in times)
    assert read(tmp_path, text).times.tolist() == times


def test_stamps_of_one_width_are_read_as_any_others(tmp_path):
    """They take a faster way, which padding in each cell closes."""
    seconds = np.cumsum(np.random.default_rng(0).integers(1, 9_000_000, 700)) / 1000
    stamps = [MIDNIGHT + datetime.timedelta(seconds=float(time)) for time in seconds]
    for pad in ("", " "):
        text = "".join(f"{stamp:%d.%m.%Y %T.%f}{pad};1;1\n" for stamp in stamps)
        log = read(tmp_path, "time;level;pump\n" + text)
        assert log.times == pytest.approx(seconds - seconds[0], abs=1e-6)
