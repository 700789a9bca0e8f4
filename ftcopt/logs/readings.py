"""One signal's cells as readings in the study's unit, without what is no reading."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from ftcopt.arrays import Array
from ftcopt.errors import InputError, listed
from ftcopt.logs.cells import BadCell, Numbers, decimal_mark, is_number, number, suffix_of, tidy
from ftcopt.logs.headers import Header, SoughtSignal
from ftcopt.logs.layout import Channel
from ftcopt.logs.quality import Flags
from ftcopt.logs.settings import Replay
from ftcopt.logs.sheets import Block
from ftcopt.logs.titles import split, trailing_unit
from ftcopt.logs.units import ATMOSPHERE, Conversion, conversion, is_same, is_usual

_ON = "true on yes open opened running run active wahr ein vrai verdadero vero waar"
_OFF = "false off no closed stopped stop inactive falsch aus faux falso onwaar"
_SWITCH = dict.fromkeys(_ON.split(), 1.0) | dict.fromkeys(_OFF.split(), 0.0)
_CENSORED = re.compile(r"([<>≤≥])=? ?(.+)")
_OFF_SCALE = re.compile(
    r"[-+]?(over|under|out of range|ovf|ovr|o\.?l\.?$|inf|1\.#inf|hi(gh)?$|low?$|[<>]|\+\+\+)", re.I
)
# What loggers write for no reading, beside any number of nines and the largest floats.
_CODES = (-127, -999.25, -6999, 6999, -7999, 7999, -3276.8, 3276.7, -32767, -32768, 32767, 65535)


@dataclass
class Remarks:
    """What the user is told: ``notes`` are clauses, and ``warnings`` whole sentences."""

    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def _shown_mark(cells: Sequence[str]) -> str:
    joined = "".join(cells)
    if "," not in joined and "." not in joined:
        return ""
    if "," in joined and "." in joined:
        return decimal_mark(set(cells))
    return next(filter(None, (decimal_mark([cell]) for cell in dict.fromkeys(cells))), "")


def mark_of(header: Header, cells: Sequence[str], settings: Replay) -> str:
    """The decimal mark of a column: as it shows, or as other columns do, or as is usual."""
    if mark := settings.decimal or _shown_mark(cells):
        return mark
    shown = decimal_mark(cell for _, row in header.below for cell in row[:200])
    return shown or ("" if "," in "".join(cells) else header.sheet.decimal)


class Readings:
    """Collects the cells of one signal, and their flags, in blocks."""

    def __init__(
        self, header: Header, channel: Channel, sought: SoughtSignal, unit: str, settings: Replay
    ) -> None:
        self.header, self.channel, self.sought, self.settings = header, channel, sought, settings
        self.signal, self.ours = channel.signal, unit
        self.theirs = settings.units.get(
            self.signal, channel.unit if channel.unit.strip("-") else ""
        )
        self.flags = {at: Flags(header.label(at)) for at in channel.flags}
        self.numbers = Numbers("", {})
        self._seen = self._settled = self._fraction = False

    def add(self, block: Block) -> None:
        """Take the signal's cells in these rows."""
        first, *others = self.channel.columns
        for at, flags in self.flags.items():
            flags.add(block.text(at))
        if not others and (stored := block.stored(first, self.numbers.decimal)) is not None:
            return self.numbers.add(stored)
        cells = block.text(first)
        for at in others:
            pairs = zip(cells, block.text(at), strict=True)
            cells = [a if re.search(r"\d", a) or not re.search(r"\d", b) else b for a, b in pairs]
        if not self._settled and (
            self.numbers.decimal != "." or "," in "".join(cells) or not self._seen
        ):
            self._settle(cells)
        return self.numbers.add(cells)

    def _settle(self, cells: Sequence[str]) -> None:
        """Find the decimal mark, and a unit in the cells, anew until a block has shown the mark."""
        some = [text for text in map(tidy, list(dict.fromkeys(cells))[:1000]) if text]
        suffix = next(filter(None, map(suffix_of, some)), "")
        # A letter after only some of the numbers is a flag, not a unit.
        throughout = suffix == "%" or (is_usual(suffix) and not any(map(is_number, some)))
        if suffix == "%" and not (self.theirs or self.ours):
            self._fraction = True
        elif throughout and not self.theirs:
            self.theirs = suffix
        unit = self.theirs or self.ours
        alike = [text for text in map(suffix_of, some) if text and is_same(text, unit)]
        known = dict.fromkeys([*self.numbers.suffixes, tidy(unit), *alike], 1.0)
        self.numbers.suffixes = known | ({"%": 0.01} if self._fraction else {})
        if "%" in self.channel.unit:
            self.numbers.suffixes["%"] = 1.0
        self.numbers.decimal = mark_of(self.header, cells, self.settings)
        self._seen = any(re.search(r"\d", text) for text in some)
        self._settled = bool(self.settings.decimal or _shown_mark(some))

    def finished(self, remarks: Remarks) -> dict[str, Array]:
        """The "values", and where there are censored readings, their bounds "above" and "below"."""
        found = {"values": self.numbers.values()}
        self._read_words(found, remarks)
        for flags in self.flags.values():
            self._drop_flagged(found, flags, remarks)
        self._drop_codes(found["values"], remarks)
        if not any(np.isfinite(column).any() for column in found.values()):
            if self.sought.required:
                words = listed([repr(word[:20]) for word in self.numbers.words], 3)
                raise InputError(
                    f"the column {self.channel.title!r} holds no number"
                    + (f", only {words}" if words else " that is a reading")
                )
            return {}
        gain, offset, *_ = self._conversion(found["values"], remarks)
        if (gain, offset) != (1, 0):
            found = {part: gain * column + offset for part, column in found.items()}
        for side, pick in (("above", np.nanmax), ("below", np.nanmin)):
            if side in found and (count := np.isfinite(found[side]).sum()):
                bound = f"{pick(found[side]):g} {self.ours}".strip()
                remarks.warnings.append(
                    f"In {count} row(s) the log says only that {self.signal} was {side} a bound, "
                    f"such as {bound}. How far {side} is not known."
                )
        return found

    def _read_words(self, found: dict[str, Array], remarks: Remarks) -> None:
        values, numbers, name = found["values"], self.numbers, self.signal
        # Among measured values, OFF is a channel that was switched off, and no zero.
        switched = np.isin(values[np.isfinite(values)], (0, 1)).all()
        dropped, switches = {}, []
        for word, rows in numbers.words.items():
            bound = np.nan
            if censored := _CENSORED.fullmatch(word):
                try:
                    bound = number(censored[2], numbers.decimal, numbers.suffixes)
                except BadCell as error:
                    raise InputError(f"column {self.channel.title!r}: {error.message}") from None
            if censored and np.isfinite(bound):
                side = "above" if censored[1] in ">≥" else "below"
                found.setdefault(side, np.full(len(values), np.nan))[rows] = bound
            elif switched and word.casefold() in _SWITCH:
                values[rows] = _SWITCH[word.casefold()]
                switches.append(f"{word} is {values[rows[0]]:g}")
            else:
                dropped[word] = len(rows)
        if switches:
            remarks.notes.append(f"for {name}, {listed(switches)}")
        if dropped:
            words = listed([repr(word[:30]) for word in dropped], 4)
            remarks.notes.append(
                f"in {sum(dropped.values())} row(s), {name} is {words}: no reading"
            )
        if off := [word for word in dropped if _OFF_SCALE.match(word)]:
            remarks.warnings.append(
                f"In {sum(dropped[word] for word in off)} row(s) {name} is {off[0][:30]!r}, so it "
                "may have been off its scale and beyond a limit. Those rows count as gaps."
            )

    def _drop_flagged(self, found: dict[str, Array], flags: Flags, remarks: Remarks) -> None:
        bad, strange = flags.judged(self.settings.good)
        name, rows = self.signal, flags.rows(bad) if bad else None
        if rows is not None and rows.all():
            raise InputError(
                f"the column {flags.title!r} marks every reading of {name} as bad; set replay.good "
                f"to the good ones of {listed(bad)}, or set replay.quality.{name}=none"
            )
        if rows is not None:
            for column in found.values():
                column[rows] = np.nan
            remarks.notes.append(
                f"in {rows.sum()} row(s), {name} is left out, as {flags.title!r} says "
                + listed(bad, 4)
            )
        if strange:
            usual = max((flag for flag in flags.names if flag), key=lambda f: flags.rows([f]).sum())
            remarks.warnings.append(
                f"The column {flags.title!r} has the flags {listed(strange)}, whose meaning is not "
                f"known, so those readings of {name} are used. Set replay.good to the flags of "
                f"good readings, such as replay.good={usual}, or set replay.quality.{name}=none."
            )

    def _drop_codes(self, values: Array, remarks: Remarks) -> None:
        for code in self.settings.missing:
            # A code that was stored in single precision is no longer exact.
            if (rows := np.abs(values - code) <= 1e-7 * abs(code)).any():
                values[rows] = np.nan
                remarks.notes.append(
                    f"in {rows.sum()} row(s), {self.signal} is {code:g}: no reading"
                )
        for code in {float(np.fmin.reduce(values)), float(np.fmax.reduce(values))}:
            nines = re.fullmatch(r"-?9{3,}(\.9*|\.0)|-99\.[09]9*", repr(code))
            if not (nines or code in _CODES or abs(code) >= 1e20):
                continue
            if not (np.abs(values[values != code] - code) <= 0.1 * abs(code)).any():
                codes = ",".join(f"{own:.10g}" for own in (*self.settings.missing, code))
                remarks.warnings.append(
                    f"In {(values == code).sum()} row(s) {self.signal} is {code:.10g}, which is "
                    "taken as a reading. If it stands for no reading, set "
                    f"replay.missing=[{codes}]."
                )

    def _conversion(self, values: Array, remarks: Remarks) -> Conversion:
        name, theirs, ours = self.signal, self.theirs, self.ours
        key, stated = f"replay.units.{name}", name in self.settings.units
        if self._fraction:
            remarks.warnings.append(
                f"The study gives {name} no unit, so a cell such as 90% is read as 0.9. To read it "
                f"as 90, set {key}=%."
            )
        if not (theirs or stated) and ours and self.channel.title not in self.sought.names:
            _, unit, sure = trailing_unit(split(self.channel.title)[0])
            if sure:
                theirs = unit
            elif unit and (found := conversion(unit, ours)) and found != Conversion(1):
                remarks.warnings.append(
                    f"The column {self.channel.title!r} is taken to be in {ours}. If it is in "
                    f"{unit}, set {key}={unit}."
                )
        if not stated and "%" in (theirs or ours) and self._is_fraction(values):
            remarks.warnings.append(
                f"The log's {name} is taken to be in %, but never passes 1. If 1 stands for 100 %, "
                f"set {key}=fraction."
            )
        if not (theirs and ours):
            return Conversion(1)
        problem = f"the log gives {name} in {theirs}, the study in {ours}"
        if not (found := conversion(theirs, ours)):
            if stated:
                raise InputError(f"{theirs} cannot be converted to {ours}, the study's unit", key)
            remarks.notes.append(f"{problem}; nothing was converted")
            remarks.warnings.append(
                f"No conversion is known from {theirs} to {ours}, so {name} is taken as logged. "
                f"Convert the column, or set {key} to its true unit, such as {key}={ours}."
            )
            return Conversion(1)
        if found[:2] != (1, 0):
            steps = [f"times {found.gain:.6g}"] * (found.gain != 1)
            steps += [f"{'plus' if found.offset > 0 else 'minus'} {abs(found.offset):.6g}"] * bool(
                found.offset
            )
            air = f", with the atmosphere at {ATMOSPHERE}" * found.gauge
            remarks.notes.append(f"{problem}; it was converted: {', '.join(steps)}{air}")
        if found.assumed and not stated:
            gauge = (
                f"{theirs}g"
                if found.assumed == theirs
                else re.sub(r"(?i)[ (]*(g|gauge|ü|e)\)?$", "", theirs)
            )
            remarks.warnings.append(
                f"The unit {found.assumed} of {name} is taken to be an absolute pressure. If the "
                f"log and the study both mean gauge pressure, set {key}={gauge}."
            )
        elif found.offset and not (found.gauge or stated) and self._is_difference(values, found):
            degree = "delta_degF" if re.search("(?i)f|r$", theirs) else "delta_degC"
            remarks.warnings.append(
                f"The log's {name} is converted as a temperature, but is far from the study's. If "
                f"it is a difference of temperatures, set {key}={degree}."
            )
        return found

    def _is_fraction(self, values: Array) -> bool:
        """Whether a percentage stays below 1, though the study's is far above."""
        known = np.abs(values[np.isfinite(values)])
        return "%" in self.ours and (self.sought.typical or 0) > 5 and 0 < known.max(initial=0) <= 1

    def _is_difference(self, values: Array, found: Conversion) -> bool:
        """Whether the readings are near the study's only without the offset."""
        if self.sought.typical is None or not np.isfinite(values).any():
            return False
        scaled = found.gain * float(np.nanmedian(values))
        return abs(scaled - self.sought.typical) < 0.3 * abs(found.offset)
