"""Puts the rows of each track in order, and several tracks on one column of times."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from ftcopt.arrays import Array
from ftcopt.errors import InputError, listed
from ftcopt.logs.clock import HOUR
from ftcopt.logs.readings import Remarks
from ftcopt.logs.settings import Replay
from ftcopt.logs.times import Timing, usual_step

# Times of two tags that are closer than this share of a step are those of one scan.
ONE_SCAN = 0.02
GAP_STEPS = 5
_SET_ZONE = "set replay.time_zone to their zone, such as Europe/Berlin or America/Chicago"


@dataclass
class Series:
    """Rising ``times``, and the ``columns`` on them by (signal, "values" or "above" or "below").

    The other fields are those of a :class:`~ftcopt.logs.log.Log`.
    """

    times: Array
    columns: dict[tuple[str, str], Array]
    between: dict[str, np.ndarray] = field(default_factory=dict)
    logged: dict[str, Array] = field(default_factory=dict)
    held: list[str] = field(default_factory=list)

    @property
    def signals(self) -> list[str]:
        """The names of the signals."""
        return [signal for signal, part in self.columns if part == "values"]


def in_order(
    logged: Series, lines: np.ndarray, timing: Timing, seconds: float | None, remarks: Remarks
) -> Series:
    """The rows oldest first and without exact repeats. A unit of time has this many ``seconds``."""
    times = logged.times
    steps = np.diff(times)
    if not timing.local and (steps > 0).all():
        return logged
    keep = np.arange(len(lines))
    if (steps < 0).sum() > (steps > 0).sum() and (len(steps) > 3 or (steps <= 0).all()):
        keep = keep[::-1]
    same = np.diff(times[keep]) == 0
    for column in logged.columns.values() if same.any() else ():
        after, before = column[keep[1:]], column[keep[:-1]]
        same &= (after == before) | (np.isnan(after) & np.isnan(before))
    if same.any():
        remarks.notes.append(f"{same.sum()} row(s) repeat the one before and are left out")
        keep = keep[np.append(True, ~same)]
    steps = np.diff(times[keep])
    usual, hour = usual_step(times[keep]), HOUR / (seconds or np.nan)
    if (wrong := np.flatnonzero(steps <= 0)).size:
        step, (before, after) = steps[wrong[0]], lines[keep[wrong[0] : wrong[0] + 2]]
        if timing.local and abs(step - usual + hour) <= usual / 2:
            cause = "goes back in time by an hour from line {}; if the clocks changed, " + _SET_ZONE
        elif step == 0:
            cause = (
                "has the same time as line {} but other values; export the time with more digits, "
                "or set replay.step if the rows are evenly spaced"
            )
        else:
            cause = (
                "goes back in time from line {}; sort the rows, or split the file if the clock "
                "was reset"
            )
        raise InputError(f"line {after} {cause.format(before)}")
    if timing.local and usual <= hour:
        for row in np.flatnonzero(np.abs(steps - usual - hour) < 0.1 * usual).tolist():
            if timing.at_night(times[keep[row + 1]] * (seconds or 0), usual * (seconds or 0)):
                remarks.warnings.append(
                    f"An hour is missing before line {lines[keep[row + 1]]}. If the clocks "
                    f"changed, {_SET_ZONE}."
                )
                break
    if len(keep) == len(lines) and not keep[0]:
        return logged
    return Series(times[keep], {key: column[keep] for key, column in logged.columns.items()})


def merged(
    tracks: Sequence[Series], roles: Mapping[str, str], settings: Replay, remarks: Remarks
) -> tuple[Series, float]:
    """All tracks on the times of the output that is logged most often, and its usual step.

    Rows are added for what those times would lose: see :func:`_needed`.
    """

    def rank(track: Series) -> tuple[bool, bool, float]:
        own = {roles[signal] for signal in track.signals}
        return (
            "output" not in own,
            own == {"input"},
            np.nan_to_num(usual_step(track.times), nan=np.inf),
        )

    lead, *others = sorted(tracks, key=rank) if tracks[1:] else tracks
    if len(lead.times) < 2:
        raise InputError("needs at least two different times")
    step, grid = usual_step(lead.times), lead.times
    if all(np.array_equal(grid, track.times) for track in others):
        return Series(grid, {k: c for track in tracks for k, c in track.columns.items()}), step
    read = [track.times for track in tracks if {roles[s] for s in track.signals} != {"input"}] or [
        grid
    ]
    first, last = min(times[0] for times in read), max(times[-1] for times in read)
    whole = Series(grid, {})
    for track in others:
        track.times = _snapped(track.times, grid, ONE_SCAN * step)
        inputs = [signal for signal in track.signals if roles[signal] == "input"]
        if settings.hold is not None:
            whole.held += [name for name in inputs if name in settings.hold or "." in name]
        elif not (_is_sampled(track.times, step) or np.array_equal(track.times, lead.times)):
            whole.held += inputs
        extra = track.times[_needed(track, grid, step, roles, whole.held)]
        grid = np.union1d(grid, extra[(first <= extra) & (extra <= last)])
    whole.times = grid
    joined = [name for track in tracks for name in _place(track, whole, roles, settings)]
    if whole.held:
        remarks.notes.append(f"between its own times, {listed(whole.held)} keeps its value")
    if joined:
        remarks.notes.append(f"between its own times, {listed(joined)} moves in a straight line")
    return whole, step


def _nearest(times: Array, grid: Array) -> Array:
    after = np.searchsorted(grid, times).clip(1, len(grid) - 1)
    return np.where(times - grid[after - 1] <= grid[after] - times, grid[after - 1], grid[after])


def _snapped(times: Array, grid: Array, tolerance: float) -> Array:
    """The times, each moved to one of the grid if it is that close, and the only one that is."""
    nearest = _nearest(times, grid)
    moved = np.where(np.abs(nearest - times) <= tolerance, nearest, times)
    clash = np.diff(moved) <= 0
    return np.where(np.append(clash, False) | np.append(False, clash), times, moved)


def _is_sampled(times: Array, step: float) -> bool:
    """Whether an input is logged not on change but regularly, as often as the readings."""
    usual = usual_step(times)
    even = np.abs(np.diff(times) - usual) < 0.2 * usual
    return len(times) > 3 and usual < 1.5 * step and bool(even.mean() >= 0.8)


def _needed(
    track: Series, grid: Array, step: float, roles: Mapping[str, str], held: Collection[str]
) -> np.ndarray:
    """Which of a track's rows get one of their own.

    They are an input's changes, an analyser's readings, an output's extremes and censored
    readings, and all that lie where the grid has none.
    """
    needed = np.zeros(len(track.times), bool)
    for (signal, part), column in track.columns.items():
        known = np.isfinite(column)
        if part != "values" or roles[signal] == "analyser":
            needed |= known
        elif signal in held:
            needed |= column != np.append(np.nan, column[:-1])
        elif roles[signal] == "input" and usual_step(track.times) < step / 2:
            needed[:] = True
        else:
            needed |= np.abs(_nearest(track.times, grid) - track.times) >= 0.9 * step
            if roles[signal] == "output" and known.any():
                needed[[np.nanargmin(column), np.nanargmax(column)]] = True
    return needed


def _place(track: Series, whole: Series, roles: Mapping[str, str], settings: Replay) -> list[str]:
    """Put a track's columns on the times of the ``whole``. Returns those that it interpolated."""
    times, grid, usual = track.times, whole.times, usual_step(track.times)
    longest = settings.longest_step or GAP_STEPS * usual
    latest = np.searchsorted(times, grid, side="right") - 1
    before, after = latest.clip(0), (latest + 1).clip(max=len(times) - 1)
    own, joined = times[before] == grid, []
    for (signal, part), column in track.columns.items():
        if signal in whole.held and part == "values":
            values = np.where(latest >= 0, column[before], np.nan)
        elif part != "values" or roles[signal] == "analyser":
            values = np.where(own, column[before], np.nan)
        else:
            known = (before < after) & (times[after] - times[before] <= longest)
            if roles[signal] == "input":
                known |= (before == after) & (np.abs(grid - times[before]) <= longest)
            values = np.where(known, np.interp(grid, times, column), np.nan)
            values[own] = column[before[own]]
            # The row that is nearest to a reading stands for it.
            whole.between[signal] = ~np.isin(grid, _nearest(times, grid)) & np.isfinite(values)
            whole.logged[signal] = column
            if (~own & np.isfinite(values)).any():
                joined.append(signal)
        whole.columns[signal, part] = values
    return joined
