"""Draws a plot as SVG. A report has hundreds, for which Matplotlib is too slow and too wordy."""

from __future__ import annotations

import itertools
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
from markupsafe import Markup, escape

from ftcopt.arrays import Array
from ftcopt.report.data.text import text
from ftcopt.report.plots.axis import PlotAxis
from ftcopt.report.plots.drawing import Curve, Plot, beyond
from ftcopt.report.plots.thinning import thin_line, thin_points, thin_samples

# Paths are in whole numbers of this many to the pixel; the style sheet's widths assume it.
PIECE = 50_000
FINE = 4
LETTER = 6.0
# Notes must not touch in a wide font either.
NOTE_LETTER = 6.8
MAX_NOTES = 60
_CROSS = "m-14-14l28 28m0-28l-28 28"
_MARKS = {
    "points": "M44 24h0",
    "crosses": "M44 24" + _CROSS,
    "moment": "M44 0v48",
    **dict.fromkeys(("area", "bars"), "M8 6h72v36h-72z"),
}


@dataclass(frozen=True)
class _Frame:
    """The axes, in a box of pixels whose origin is its top left corner."""

    x: PlotAxis
    y: PlotAxis
    width: int
    height: int
    coarseness: float

    def pixels(self, x: Array, y: Array) -> tuple[Array, Array]:
        across, up = self.x.share(x), self.y.share(y)
        # Browsers drop huge coordinates; what is this far out leaves the box all but straight.
        return np.clip(across, -2e3, 2e3) * self.width, np.clip(1 - up, -2e3, 2e3) * self.height


def swatch(style: str, colour: str) -> Markup:
    """The sample of a style that a legend shows."""
    shape = _MARKS.get(style, "M4 24h80")
    return Markup(f'<svg class="key" viewBox="0 0 88 48">{_path(style, colour, shape)}</svg>')


@np.errstate(over="ignore", invalid="ignore")
def draw(plot: Plot, width: int, height: int, coarseness: float = 1.0) -> Markup:
    """The SVG element of ``plot``, with curves thinned to strips of ``coarseness`` pixels."""
    plot = _shortened(plot)
    x, y = _axes(plot)
    if plot.rows:
        height = max(height if len(plot.rows) > 6 else 0, 64 + 18 * min(len(plot.rows), 60))
        stride = -(-len(plot.rows) // 60)
        shares = y.share(np.arange(len(plot.rows), dtype=float)).tolist()
        names = [_cut(str(row), width // 18) for row in plot.rows]
        y_ticks = list(zip(shares, names, strict=True))[::stride]
    else:
        y_ticks = y.ticks(max((height - 56) // 36, 3))
    left = round(max(44, 10 + LETTER * max((len(label) for _, label in y_ticks), default=0)))
    top, frame = 22, _Frame(x, y, width - left - 14, height - 56, coarseness)
    x_ticks = x.ticks(frame.width // 60)
    longest = max((len(label) for _, label in x_ticks), default=0)
    x_ticks = x_ticks[:: int((longest + 1) * LETTER * len(x_ticks) / frame.width / 1.15) + 1]
    across = [(round(share * frame.width), label) for share, label in x_ticks]
    down = [(round((1 - share) * frame.height), label) for share, label in y_ticks]
    grid = [f"M{at} 0v{frame.height}" for at, _ in across]
    grid += [f"M0 {at}h{frame.width}" for at, _ in down]
    box = f'width="{frame.width}" height="{frame.height}"'
    parts = [
        f'<svg class="plot" role="img" viewBox="{-left} {-top} {width} {height}">',
        f"<title>{escape(plot.y_label)} against {escape(plot.x_label)}</title>",
        f'<path class="grid" d="{"".join(grid)}"/><rect {box}/>',
        _text(4 - left, -9, _cut(plot.y_label, width / 6.6), "name"),
        '<g class="mid">',
        *(_text(at, frame.height + 14, label) for at, label in across),
        _text(frame.width // 2, frame.height + 29, _cut(plot.x_label, frame.width / LETTER)),
        '</g><g class="end">',
        *(_text(-5, at + 4, label) for at, label in down),
        f'</g><svg {box} viewBox="0 0 {frame.width * FINE} {frame.height * FINE}">',
        *(_path(c.style, c.colour, _shape(c, plot, frame)) for c in plot.curves),
        "</svg>",
        *_notes(plot, frame),
        *([] if plot.rows else _beyond(plot, frame)),
        "</svg>",
    ]
    return Markup("".join(parts))


def _shortened(plot: Plot) -> Plot:
    """The plot with fewer samples in its longest lines, unless its axes could show the loss."""
    if plot.log_x or plot.log_y or None in (plot.x_range or ()):
        return plot
    low, high = np.array(plot.x_range or (-np.inf, np.inf), dtype=float)
    curves = []
    for c in plot.curves:
        x, y = (
            thin_samples(c.x, c.y, abs(high - low))
            if c.style in ("line", "dashed", "steps")
            else (c.x, c.y)
        )
        curves.append(replace(c, x=x, y=y))
    return replace(plot, curves=curves)


def _axes(plot: Plot) -> tuple[PlotAxis, PlotAxis]:
    xs = [c.x for c in plot.curves if c.style != "level"]
    ys = [c.y for c in plot.curves if c.style != "moment"]
    if bars := [c for c in plot.curves if c.style == "bars"]:
        ys.append(np.zeros(1))
        places = np.concatenate([c.x for c in bars])
        half = _spacing(places) / 2
        xs += [] if plot.log_x else [places - half, places + half]
    marked = any(c.style in ("points", "crosses", "area", "moment") for c in plot.curves)
    y_range = plot.y_range or ((-0.6, len(plot.rows) - 0.4) if plot.rows else None)
    return (
        PlotAxis.around(xs, plot.log_x, plot.x_range, 0.04 if marked else 0.0),
        PlotAxis.around(ys, plot.log_y, y_range, 0.06),
    )


def _spacing(places: Array) -> float:
    steps = np.diff(np.unique(places[np.isfinite(places)]))
    return float(steps.min()) if steps.size else 1.0


def _shape(curve: Curve, plot: Plot, frame: _Frame) -> str:
    coarse = frame.coarseness
    most = int(2400 / coarse)
    if curve.style == "line" and len(curve.x) > 2 * PIECE:
        # In pieces, a long path takes little memory.
        cuts = (slice(first, first + PIECE + 1) for first in range(0, len(curve.x), PIECE))
        pieces = [thin_line(*frame.pixels(curve.x[c], curve.y[c]), coarse, 4 * most) for c in cuts]
        x, y = (np.concatenate([np.append(piece[i], np.nan) for piece in pieces]) for i in (0, 1))
        return _polyline(*thin_line(x, y, coarse, most))
    x, y = frame.pixels(curve.x, curve.y)
    if curve.style == "level":
        return "".join(f"M0 {at}h{frame.width * FINE}" for at in _places(y, frame.height, coarse))
    if curve.style == "moment":
        return "".join(f"M{at} 0v{frame.height * FINE}" for at in _places(x, frame.width, coarse))
    if curve.style in ("points", "crosses"):
        mark = "h0" if curve.style == "points" else _CROSS
        x, y = thin_points(x, y, coarse, (4 if curve.style == "points" else 2) * most)
        return "".join(f"M{a} {b}{mark}" for a, b in zip(_fine(x), _fine(y), strict=True))
    if curve.style == "bars":
        return _bars(curve, plot, frame)
    if curve.style == "area":
        return _polygons(x, y, most)
    if curve.style == "steps" and len(x) > 1:
        x, y = np.repeat(x, 2)[1:], np.repeat(y, 2)[:-1]
    return _polyline(*thin_line(x, y, coarse, most))


def _fine(pixels: Array) -> list[int]:
    return np.rint(pixels * FINE).astype(int).tolist()


def _places(pixels: Array, size: int, coarse: float) -> list[int]:
    pixels = pixels[(pixels >= -0.01) & (pixels <= size + 0.01)]
    return _fine(pixels[np.unique(pixels // coarse, return_index=True)[1]])


def _polyline(x: Array, y: Array, end: str = "") -> str:
    known = np.isfinite(x) & np.isfinite(y)
    if not known.any():
        return ""
    first = (known & ~np.append(False, known[:-1]))[known]
    points = np.rint(np.column_stack([x, y])[known] * FINE).astype(np.int64)
    moved = first | np.diff(points, axis=0, prepend=0).any(axis=1)
    points, first = points[moved], first[moved]
    # A point in the middle of a straight piece adds nothing.
    steps = np.diff(points, axis=0, prepend=0)
    before, after = steps[:-1], steps[1:]
    straight = before[:, 0] * after[:, 1] == before[:, 1] * after[:, 0]
    idle = straight & ((before * after).sum(axis=1) > 0)
    kept = np.append(~idle | first[:-1] | first[1:], True)
    points, starts = points[kept], np.flatnonzero(first[kept]).tolist()
    moves = np.diff(points, axis=0, prepend=0).ravel().tolist()
    pieces = []
    for start, stop in zip(starts, [*starts[1:], len(points)], strict=True):
        rest = " ".join(map(str, moves[2 * start + 2 : 2 * stop])) or "0 0"
        pieces.append(f"M{points[start, 0]} {points[start, 1]}l{rest}{end}")
    return "".join(pieces).replace(" -", "-")


def _polygons(x: Array, y: Array, most: int) -> str:
    if len(x) > most:
        # A polygon must stay in one piece, so each group of its corners keeps its extremes.
        size = -(-4 * len(x) // most)
        blocks = np.minimum(np.arange(-(-len(x) // size) * size), len(x) - 1).reshape(-1, size)
        # A NaN counts as the least, which keeps the break between two polygons.
        found = [pick(v[blocks], axis=1) for v in (x, y) for pick in (np.argmin, np.argmax)]
        kept = np.unique(np.take_along_axis(blocks, np.column_stack(found), axis=1))
        x, y = x[kept], y[kept]
    return _polyline(x, y, "z")


def _bar_places(curve: Curve, plot: Plot, frame: _Frame) -> tuple[Array, Array, float]:
    """The middles, the tops and the width of bars. Series that share an x stand side by side."""
    bars = [c for c in plot.curves if c.style == "bars"]
    places = np.concatenate([frame.pixels(c.x, c.y)[0] for c in bars])
    width = 0.8 * min(_spacing(places), 90) if np.unique(places).size > 1 else 60.0
    x, y = frame.pixels(curve.x, curve.y)
    if np.unique(places).size < places.size:
        width /= len(bars)
        x = x + width * ([c is curve for c in bars].index(True) - (len(bars) - 1) / 2)
    return x, y, width


def _bars(curve: Curve, plot: Plot, frame: _Frame) -> str:
    x, y, width = _bar_places(curve, plot, frame)
    base = frame.height if plot.log_y else frame.pixels(np.ones(1), np.zeros(1))[1][0]
    order = np.argsort(x)
    x, y = thin_line(x[order], y[order], frame.coarseness, len(x))
    known, wide, foot = np.isfinite(x), max(round(width * FINE), 2), round(base * FINE)
    corners = zip(_fine(x[known] - width / 2), _fine(y[known]), strict=True)
    return "".join(f"M{a} {foot}V{b}h{wide}V{foot}z" for a, b in corners)


def _path(style: str, colour: str, shape: str) -> str:
    return f'<path class="{escape(style)}" color="{colour}" d="{shape}"/>' if shape else ""


def _text(x: float, y: float, words: str, style: str = "", colour: str = "") -> str:
    extras = (f' class="{style}"' if style else "") + (f' color="{colour}"' if colour else "")
    return f'<text x="{x:.0f}" y="{y:.0f}"{extras}>{escape(words)}</text>'


def _cut(words: str, length: float) -> str:
    """``words`` shortened in the middle, since a label ends with its unit."""
    half = int(length) // 2
    return words if len(words) <= length else f"{words[:half]}…{words[1 - half :]}"


def _notes(plot: Plot, frame: _Frame) -> Iterable[str]:
    """The notes beside points, each moved aside, up or down until it covers no other."""
    taken: list[tuple[float, float, float]] = []
    for curve in (c for c in plot.curves if len(c.notes)):
        x, y = frame.pixels(curve.x, curve.y)
        if curve.style == "bars":
            x, y, _ = _bar_places(curve, plot, frame)
        x = np.full(len(y), frame.width) if curve.style == "level" else x
        y = np.full(len(x), 16.0) if curve.style == "moment" else y
        for a, b, note in zip(x.tolist(), y.tolist(), curve.notes, strict=False):
            inside = -1 <= a <= frame.width + 1 and -1 <= b <= frame.height + 1
            if not (note and inside and len(taken) < MAX_NOTES):
                continue
            words = _cut(text(note), frame.width / LETTER / 1.5)
            size = NOTE_LETTER * len(words)
            sides = [a - size / 2] if curve.style == "bars" else [a + 6, a - 6 - size]
            starts = [s for s in sides if 0 <= s <= frame.width - size] or [max(sides[-1], 2)]
            for shift, start in itertools.product((0, 18, -13, 31, -26, 44, 57), starts):
                line = b - 5 + shift
                covered = (
                    s < start + size and start < e and abs(h - line) < 13 for s, e, h in taken
                )
                if 8 <= line <= frame.height and not any(covered):
                    taken.append((start, start + size, line))
                    yield _text(start, line, words, "note", curve.colour)
                    break


def _beyond(plot: Plot, frame: _Frame) -> Iterable[str]:
    """The notes of :func:`beyond`: the first beside an axis's label if it fits, the rest inside."""
    used = {True: 0, False: 0}
    for above, rank, words, colour in beyond(plot):
        label = (
            7.5 * len(plot.y_label) - 40
            if above
            else (frame.width + LETTER * len(plot.x_label)) / 2
        )
        if rank == 0 and label + LETTER * (len(words) + 1) < frame.width:
            line = -5 if above else frame.height + 29
        else:
            line = 11 + 12 * used[above] if above else frame.height - 4 - 12 * used[above]
            used[above] += 1
        yield _text(frame.width - 2, line, _cut(words, frame.width / LETTER), "note end", colour)
