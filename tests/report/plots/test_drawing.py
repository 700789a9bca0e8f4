import re
from xml.etree import ElementTree

import numpy as np
import pytest

from ftcopt.report.plots.axis import PlotAxis
from ftcopt.report.plots.drawing import Plot, curve
from ftcopt.report.plots.svg import FINE, draw
from ftcopt.report.plots.thinning import thin_line, thin_points, thin_samples


def test_every_strip_keeps_its_extremes():
    x = np.arange(100_000) / 1000
    y = np.random.default_rng(1).standard_cauchy(len(x))
    a, b = thin_line(x, y, 1.0, 100)
    assert len(a) <= 202 and (np.diff(a) > 0).all()
    for strip, values in enumerate(y.reshape(100, -1)):
        kept = b[a // 1 == strip]
        assert (kept.min(), kept.max()) == (values.min(), values.max())


def test_a_gap_is_never_bridged_and_many_gaps_stay_small():
    x = np.arange(100_000) / 1000
    y = np.where((x > 30.5) & (x < 60.5), np.nan, np.sin(x))
    a, _ = thin_line(x, y, 1.0, 100)
    (gap,) = np.flatnonzero(np.isnan(a))
    assert (a[gap - 1], a[gap + 1]) == (30.5, 60.5)
    y[::2] = np.nan
    a, b = thin_line(x, y, 1.0, 100)
    assert len(a) < 1000 and np.isnan(np.diff(b)).all()


def test_a_long_orbit_keeps_its_shape_and_a_short_excursion():
    angle = np.linspace(0, 4000, 400_000)
    radius = 50 + 100 * np.exp(-(((angle - 3000) / 0.1) ** 2))
    x, y = radius * np.cos(angle), radius * np.sin(angle)
    a, b = thin_line(x, y, 1.0, 2000)
    assert len(a) < 4000
    assert np.nanmax(np.hypot(a, b)) == pytest.approx(radius.max(), abs=1)
    # Only neighbours are joined, so no chord cuts across the orbit.
    assert np.nanmax(np.hypot(np.diff(a), np.diff(b))) <= np.hypot(np.diff(x), np.diff(y)).max()


def test_a_cloud_keeps_its_outliers():
    x, y = np.random.default_rng(2).normal(0, 30, (2, 100_000))
    x[777], y[777] = 140, -140
    a, b = thin_points(x, y, 1.0, 1000)
    assert len(a) <= 1006 and (140, -140) in zip(a, b, strict=True)


@pytest.mark.parametrize(
    ("low", "high", "log"),
    [(0, 1, False), (468.01, 468.02, False), (-3e7, 2e6, False), (1e-9, 3e-9, False)]
    + [(1e-12, 1e3, True), (2, 40, True), (3, 4, True), (-1e300, 1e300, False)],
)
def test_a_tick_says_the_value_at_its_place(low, high, log):
    axis = PlotAxis.around([np.array([low, high], dtype=float)], log, None, 0.0)
    ticks = axis.ticks(4)
    assert 2 <= len(ticks) <= 8 and len({label for _, label in ticks}) == len(ticks)
    for share, label in ticks:
        value = low * (high / low) ** share if log else low + share * (high - low)
        assert float(label) == pytest.approx(value, rel=1e-9, abs=0 if log else 1e-9 * (high - low))


def drawn_values(svg, style):
    """The points of a line, read back through the labels of the axes."""
    root = ElementTree.fromstring(svg)
    across, down = (list(root.find(f"g[@class='{name}']")) for name in ("mid", "end"))
    start, moves = root.find(f"svg/path[@class='{style}']").get("d")[1:].split("l")
    steps = np.array(re.findall(r"-?\d+", f"{start} {moves}"), dtype=float).reshape(-1, 2)
    x, y = np.cumsum(steps, axis=0).T / FINE
    to_x = np.polyfit(*np.array([(t.get("x"), t.text) for t in across[:-1]], dtype=float).T, 1)
    to_y = np.polyfit(*np.array([(t.get("y"), t.text) for t in down], dtype=float).T, 1)
    return np.polyval(to_x, x), np.polyval(to_y, y + 4)


def test_a_spike_of_one_sample_is_drawn_where_it_is():
    t = np.linspace(0, 1000, 1_000_001)
    y = np.full(len(t), 20.0)
    y[700_000], y[200_000] = 90, -10
    svg = draw(Plot("t", "y", [curve("a", t, y)]), 570, 320)
    x, y = drawn_values(svg, "line")
    assert len(svg) < 3000
    assert (x[y.argmax()], y.max()) == pytest.approx((700, 90), rel=0.01)
    assert (x[y.argmin()], y.min()) == pytest.approx((200, -10), abs=2)


def test_steps_hold_each_value_until_the_next():
    svg = draw(Plot("t", "y", [curve("a", [0, 10, 20], [0, 10, 10], "steps")]), 570, 320)
    expected = [[0, 10, 10, 20], [0, 0, 10, 10]]
    np.testing.assert_allclose(drawn_values(svg, "steps"), expected, atol=0.1)


def test_what_leaves_the_range_is_written_out():
    plot = Plot("t", "y", [curve("a", [0, 1, 2], [0, 1234, 0])], y_range=(0, 1))
    plot.curves.append(curve("undrawn", [0, None], [0, 5]))
    assert re.findall("[↑↓][^<]*", draw(plot, 380, 200)) == ["↑ a 1234"]


STYLES = ["line", "dashed", "steps", "points", "crosses", "area", "bars", "level", "moment"]


@pytest.mark.parametrize("style", STYLES)
@pytest.mark.parametrize("log", [False, True])
@pytest.mark.filterwarnings("error")
def test_every_style_takes_any_numbers(style, log):
    rng = np.random.default_rng(3)
    awkward = [[], [1], [0, 0], [None, None], [1, np.inf, -np.inf, 2], [-1.7e308, 1e-320, 1.7e308]]
    for values in [*awkward, rng.normal(size=20_000)]:
        series = curve("<a>", values, values[::-1], style, notes=["<b>"])
        svg = draw(Plot("<x>", "&", [series], log, log), 380, 200)
        ElementTree.fromstring(svg)
        assert "nan" not in svg and len(svg) < 150_000
    svg = draw(Plot("x", "y", [curve("a", [1, 2, 3], [1, 3, 2], style)], log, log), 380, 200)
    assert f'<path class="{style}"' in svg


def test_a_very_long_signal_keeps_its_peaks_and_gaps():
    x = np.arange(200_003.0)
    y = np.random.default_rng(0).normal(size=len(x))
    y[[777, 150_001]], y[90_010] = (50, -60), np.nan
    a, b = thin_samples(x, y, np.inf)
    assert len(a) < len(x) / 4 and np.array_equal(b, y[a.astype(int)], equal_nan=True)
    assert {0, 777, 90_009, 90_010, 90_011, 150_001, 200_002} <= set(a)
    assert len(thin_samples(x, y, 1000)[0]) == len(x)
