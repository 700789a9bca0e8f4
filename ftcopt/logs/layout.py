"""The layout of a log: which cells hold each signal, its times, its unit and its quality."""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field

from ftcopt.errors import InputError, listed
from ftcopt.logs.cells import is_number, tidy
from ftcopt.logs.columns import exact, loose, named, positions, require
from ftcopt.logs.headers import TAG, VALUE, Header, SoughtSignal, cell_at, is_value
from ftcopt.logs.quality import FLAGS, MARKER
from ftcopt.logs.settings import Replay
from ftcopt.logs.sheets import Row
from ftcopt.logs.timecolumns import clock_columns, main_clock, own_clocks
from ftcopt.logs.titles import folded, is_plain_time, split, stem, words
from ftcopt.logs.units import is_same, is_usual, seconds_in

MAX_TAGS = 100_000
_UNIT = re.compile(r"(y_|eng_?|engineering_)?(units?|uom|eu)(_label|_of_measure)?:?|einheit|unité")


@dataclass
class Channel:
    """Where a signal is: in the first of the ``columns`` that is filled."""

    signal: str
    title: str
    columns: list[int]
    unit: str
    flags: list[int]


@dataclass
class Track:
    """Signals that share their times. ``clock`` has the column of each part of a time.

    With a ``tag``, which is (column, name), only the rows that have it belong to the track.
    """

    clock: dict[str, int]
    title: str
    unit: str
    channels: list[Channel]
    tag: tuple[int, str] | None = None


@dataclass
class Layout:
    """The tracks of a log. ``extras`` are the rows between its header and its data."""

    header: Header
    tracks: list[Track]
    extras: list[Row]
    warnings: list[str] = field(default_factory=list)


def find_layout(
    header: Header, wanted: Sequence[SoughtSignal], units: Mapping[str, str], settings: Replay
) -> Layout:
    """Read the header of a table with a column for each signal, or with a row for each value."""
    given = {signal: title for signal, title in settings.columns.items() if signal != "t"}
    tag, values = _tag_and_values(header, wanted, given)
    if tag is not None:
        layout = _by_tag(header, tag, values, wanted, given, settings)
    else:
        layout = _by_column(header, wanted, given, settings)
    tracks = layout.tracks
    keys = [at for track in tracks for at in track.clock.values()]
    columns = [at for track in tracks for channel in track.channels for at in channel.columns]
    for index, (_, cells) in enumerate(header.below):
        own = [cell_at(cells, at) for at in keys or columns]
        if any(map(is_value, own)) or any(_is_odd_time(cell) for cell in own if keys):
            layout.extras = header.below[:index]
            break
    _add_units(layout, units)
    return layout


def _is_odd_time(cell: str) -> bool:
    """Whether a cell may be a time in a form that only ``time_format`` explains."""
    return len(re.findall(r"\d", cell)) > 3


def _clock(header: Header, used: Collection[int], settings: Replay) -> int | None:
    if settings.step is not None:
        # Stamps still show the order of the rows, and whether any are missing.
        free = (at for at in range(len(header.titles)) if at not in used)
        if "t" not in settings.columns and not any(map(header.holds_stamps, free)):
            return None
    main = main_clock(header, used, settings)
    if main is None:
        moving = [at for at in range(len(header.titles)) if len(set(header.samples(at))) > 1]
        names = listed([header.label(at) for at in moving if at not in used], 20)
        choices = f" (choose from {names})" if names else ""
        raise InputError(
            "has no column for the time; if its rows are evenly spaced, set replay.step to the "
            f"time between them, else name it with --column t=HEADER or t=NUMBER{choices}"
        )
    return main if settings.step is None or header.holds_stamps(main) else None


def _track(header: Header, time: int | None, used: Collection[int]) -> Track:
    if time is None:
        return Track({}, "", "", [])
    return Track(
        clock_columns(header, time, used), header.label(time), split(header.titles[time])[1], []
    )


def _by_column(
    header: Header, wanted: Sequence[SoughtSignal], given: Mapping[str, str], settings: Replay
) -> Layout:
    titles = header.titles
    if "t" in settings.columns:
        times = named(titles, settings.columns["t"], "--column t")
    else:
        # The column t is the time, and no signal T; so is T, if no other column can be.
        times = exact(titles, "t")
        if not (times or any(map(is_plain_time, titles))):
            times = [at for at in loose(titles, "t") if header.holds_stamps(at)]
    found = positions(titles, wanted, given, times)
    require(titles, wanted, found)
    names = {signal: titles[at] or header.label(at) for signal, at in found.items()}
    stated = {signal: split(titles[at])[1] for signal, at in found.items()}
    for signal, at in found.items():
        # A tag's name may stand above the times in its pair of columns.
        if header.holds_stamps(at) and not cell_at(titles, at + 1) and header.samples(at + 1):
            titles += [""] * (at + 2 - len(titles))
            titles[at], titles[at + 1], found[signal] = "", titles[at], at + 1
    used = set(found.values())
    main = _clock(header, used, settings)
    clocks = {} if main is None else own_clocks(header, main, found, settings)
    tracks = {time: _track(header, time, used) for time in dict.fromkeys(map(clocks.get, found))}
    for signal, at in found.items():
        unit = stated[signal] or _unit_beside(header, at, used)
        flags = _flags(header, signal, at, used, settings)
        tracks[clocks.get(signal)].channels.append(
            Channel(signal, names[signal], [at], unit, flags)
        )
    layout = Layout(header, list(tracks.values()), [])
    read = {at for track in layout.tracks for at in track.clock.values()}
    for signal, at in found.items():
        stray = at - 1 > min(used) and at - 1 not in read | used and header.holds_stamps(at - 1)
        if stray and signal not in settings.clocks and main is not None:
            layout.warnings.append(
                f"The stamps in the column {header.label(at - 1)!r} are not used. If they are the "
                f"times of {signal}, set replay.clocks.{signal}={at}."
            )
    return layout


def _companions(header: Header, at: int, used: Collection[int], kind: re.Pattern[str]) -> list[int]:
    """The columns of a ``kind`` that belong to a signal's: by its name, or by their place."""
    titles, name = header.titles, words(stem(header.titles[at]))
    naming, bare = [], []
    for other, title in enumerate(titles):
        own = words(title)
        rests = [own[len(name) :]] if own[: len(name)] == name else []
        rests += [own[: -len(name)]] if own[-len(name) :] == name else []
        if other in used or not own:
            continue
        if name and any(kind.fullmatch("_".join(rest)) for rest in rests):
            naming.append(other)
        elif kind.fullmatch("_".join(word for word in own if not word.isdigit())):
            bare.append(other)
    after = next((other for other in range(at + 1, len(titles)) if other not in bare), len(titles))
    # Columns that stand together, before or after all the signals, are those of the whole row.
    together = bare and bare[-1] - bare[0] < len(bare) and not min(used) < bare[0] < max(used)
    return naming or (bare if together else list(range(at + 1, after)))


def _flags(
    header: Header, signal: str, at: int, used: Collection[int], settings: Replay
) -> list[int]:
    title = settings.quality.get(signal)
    if title is None:
        return _companions(header, at, used, FLAGS)
    return (
        [] if title in ("", "none") else named(header.titles, title, f"replay.quality.{signal}")[:1]
    )


def _unit_beside(header: Header, at: int, used: Collection[int]) -> str:
    for other in _companions(header, at, used, _UNIT):
        unit = cell_at(header.below[-1][1], other) if header.below else ""
        own = other == at + 1 or not _UNIT.fullmatch(folded(header.titles[other]))
        if own and len(unit) > 1 and _is_unit(unit, ""):
            return unit
    return ""


def _tag_and_values(
    header: Header, wanted: Sequence[SoughtSignal], given: Mapping[str, str]
) -> tuple[int | None, list[int]]:
    """The column of tags and those of the values, if the log has a row for each value."""
    titles = header.titles
    values = [at for at, title in enumerate(titles) if VALUE.fullmatch(folded(title))]
    names = [given[item.signal] for item in wanted if item.signal in given]
    names += [name for item in wanted if item.signal not in given for name in item.names]
    if any(at not in values for name in names for at in loose(titles, name)):
        return None, []
    rows = [cells for _, cells in header.below if any(map(is_value, cells))]
    sought = {folded(tidy(name)) for name in names if not name.strip().isdigit()}
    texts = ({cell_at(row, at) for row in rows} for at in range(len(titles)))
    tags = [
        at
        for at, own in enumerate(texts)
        if any(not is_value(c) and {folded(c), stem(c)} & sought for c in own)
    ]
    if values and not tags:
        tags = [at for at, title in enumerate(titles) if TAG.fullmatch(folded(title))]
        tags.sort(key=lambda at: any(map(is_number, header.samples(at))))
    if not tags or len({titles[at] for at in values}) < len(values):
        return None, []
    return tags[0], values


def _tags(header: Header, tag: int, unit: int | None) -> dict[str, set[str]]:
    """Every tag in the whole log, with the units that its rows state."""
    found: dict[str, set[str]] = {}
    for block in header.sheet.blocks():
        block = block.only(block.lines > header.line)
        names = block.text(tag)
        units = block.text(unit) if unit is not None else [""] * len(names)
        for name, stated in dict.fromkeys(zip(names, units, strict=True)):
            if (name := tidy(name)) and name != header.titles[tag] and not MARKER.fullmatch(name):
                found.setdefault(name, set()).update(filter(None, [tidy(stated)]))
        if len(found) > MAX_TAGS:
            raise InputError(f"has more than {MAX_TAGS:,} tags in {header.label(tag)!r}")
    return found


def _by_tag(
    header: Header,
    tag: int,
    values: list[int],
    wanted: Sequence[SoughtSignal],
    given: Mapping[str, str],
    settings: Replay,
) -> Layout:
    titles = header.titles
    unit = next((at for at, title in enumerate(titles) if _UNIT.fullmatch(folded(title))), None)
    tags = _tags(header, tag, unit)
    names, by_tag, by_column = list(tags), {}, {}
    for signal, title in given.items():
        # A signal may be given the column of the values, which leaves its tag to be found.
        if loose(names, title) or not (loose(titles, title) or title.strip("# ").isdecimal()):
            by_tag[signal] = title
        else:
            by_column[signal] = named(titles, title, f"--column {signal}")[:1]
    sought = [
        *wanted,
        *(SoughtSignal(s, [s]) for s in by_column if s not in {w.signal for w in wanted}),
    ]
    found = positions(names, sought, by_tag, what="tag")
    if len(names) == 1:
        found |= dict.fromkeys(by_column, 0)
    require(names, sought, found, "tag")
    used = {tag, *values, *(at for own in by_column.values() for at in own)}
    main = _clock(header, used, settings)
    if not values and set(found) - set(by_column):
        model = _track(header, main, used)
        free = [at for at in range(len(titles)) if at not in {*used, *model.clock.values()}]
        free = [at for at in free if not FLAGS.fullmatch(folded(titles[at]))]
        values = [at for at in free if any(map(is_number, header.samples(at)))]
        if len(values) != 1:
            raise InputError(
                f"has tags in {header.label(tag)!r}, but no one column of values; give that column "
                "the title 'value'"
            )
    layout = Layout(header, [], [])
    read = {tuple(words(names[index])): names[index] for index in found.values()}
    for name in set(names) - {names[index] for index in found.values()}:
        if twin := read.get(tuple(words(name))):
            layout.warnings.append(
                f"The rows with the tag {name!r} are not used. If they belong to {twin!r}, spell "
                "the tag in one way."
            )
    for signal, index in found.items():
        name, columns = names[index], by_column.get(signal, values)
        stated = sorted(tags[name]) or [split(name)[1] or split(titles[columns[0]])[1]]
        if not all(is_same(other, stated[0]) for other in stated):
            raise InputError(f"the tag {name!r} has the units {listed(stated)}; split the file")
        flags = _flags(header, signal, columns[0], {*used, *values}, settings)
        if signal not in settings.quality:
            flags = [
                at for at, title in enumerate(titles) if FLAGS.fullmatch("_".join(words(title)))
            ]
        track = _track(header, main, {*used, *values})
        track.tag, track.channels = (tag, name), [Channel(signal, name, columns, stated[0], flags)]
        layout.tracks.append(track)
    return layout


def _is_unit(text: str, ours: str) -> bool:
    """Whether a cell is a unit, known or not, and no description."""
    marked = re.search(r"[/%°]", text) and not re.search(r"[^\W\d]{5} |\d{3}| .* ", text)
    return bool(text and (is_usual(text) or is_same(text, ours) or (marked and len(text) < 16)))


def _add_units(layout: Layout, units: Mapping[str, str]) -> None:
    """Take the units that the titles lack from the likeliest row above or below them."""
    header, tracks = layout.header, layout.tracks
    clocks = {track.clock["time"]: track for track in tracks if "time" in track.clock}
    ours = {c.columns[0]: units.get(c.signal, "") for track in tracks for c in track.channels}

    def stated(cells: list[str], at: int) -> str:
        cell = cell_at(cells, at)
        bare = cell[1:-1].strip() if re.fullmatch(r"\(.*\)|\[.*\]", cell) else cell
        inner = split(bare)[1]
        return inner if not is_usual(bare) and (is_usual(inner) or seconds_in(inner)) else bare

    def is_clock_unit(text: str) -> bool:
        return bool(
            seconds_in(text) or re.fullmatch(r"(hh?:?)?(mm?|min):?(ss?|sec)?(\.\w+)?", text, re.I)
        )

    def likeness(cells: list[str], above: bool) -> int:
        known = [_is_unit(text, ours[at]) for at in ours if (text := stated(cells, at)).strip("-")]
        timed = sum(is_clock_unit(stated(cells, at)) for at in clocks)
        titled = any(_UNIT.fullmatch(folded(cell)) for cell in cells[:1])
        # Above the header stand titles and facts of all kinds, such as "Run, A, B".
        doubtful = any(map(is_value, cells)) or not all(known) or len(cells) <= max(ours, default=0)
        doubtful |= not timed and all(len(stated(cells, at)) < 2 for at in ours)
        return 0 if above and doubtful and not titled else sum(known) + timed + 2 * titled

    rows = [(likeness(cells, False), False, cells) for _, cells in layout.extras]
    rows += [(likeness(cells, True), True, cells) for _, cells in header.above[:-13:-1]]
    score, above, cells = max(rows, key=lambda row: row[0], default=(0, False, []))
    if not score:
        return
    for track in tracks:
        unit = stated(cells, track.clock["time"]) if "time" in track.clock else ""
        if is_clock_unit(unit) or not (
            above or _UNIT.fullmatch(folded(unit)) or is_plain_time(unit)
        ):
            track.unit = track.unit or unit
        for channel in track.channels:
            channel.unit = channel.unit or stated(cells, channel.columns[0])
