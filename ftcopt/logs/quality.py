"""Quality flags: which readings their own logger does not vouch for."""

from __future__ import annotations

import re
from collections.abc import Collection, Sequence

import numpy as np

from ftcopt.logs.cells import tidy
from ftcopt.logs.titles import words

# The titles of columns of flags, with their words joined by underscores.
FLAGS = re.compile(
    r"(opc_|data_|value_)?(status|quality|qual|qc|flags?|validity|valid|good|questionable|bad"
    r"|qualität|qualité|gültig|dataintegrity|integrity)(_?(code|flag|text|string))?|is_?(good|valid|bad)"
)
# WinCC writes such a name where it stopped logging, and in its last row.
MARKER = re.compile(r"\$RT_[A-Z]+\$")
_GOOD = re.compile(r"(good|ok|valid|normal|gut|gültig|bon).*|g|none|-")
_BAD = re.compile(
    r".*(bad|uncertain|questionable|invalid|suspect|stale|no ?data|no good|not ?good|timeout"
    r"|comm\w*[ _]?(fail|err|lost)|not[ _]?connected|disconnected|scan off|out[ _]?of[ _]?serv"
    r"|(sensor|device|calc)[ _]?(fail|err|fault)|schlecht|ungültig|unsicher).*|error_.*|b|u"
)
_TRUTHS = {"true": 1, "yes": 1, "false": 0, "no": 0}


class Flags:
    """Collects a column of flags in batches. ``names`` numbers the different ones."""

    def __init__(self, title: str) -> None:
        self.title = title
        self.names: dict[str, int] = {}
        self._parts: list[np.ndarray] = []

    def add(self, cells: Sequence[str]) -> None:
        """Take further cells."""
        own = {cell: tidy(cell).removesuffix(".0") for cell in dict.fromkeys(cells)}
        codes = {cell: self.names.setdefault(name, len(self.names)) for cell, name in own.items()}
        self._parts.append(np.fromiter(map(codes.__getitem__, cells), np.int32, len(cells)))

    def rows(self, names: Collection[str]) -> np.ndarray:
        """Whether each row has one of these flags."""
        return np.isin(np.concatenate(self._parts), [self.names[name] for name in names])

    def judged(self, good: Sequence[str] | None) -> tuple[list[str], list[str]]:
        """The flags that mark a bad reading, and those whose meaning is not known."""
        names = [name for name in self.names if name]
        if good is not None:
            allowed = {flag.casefold() for flag in good}
            return [name for name in names if name.casefold() not in allowed], []
        codes = {name: code for name in names if (code := _code(name)) is not None}
        verdicts = _coded(self.title, codes)
        for name in names:
            if _BAD.fullmatch(name.casefold()):
                verdicts[name] = False
            elif _GOOD.fullmatch(name.casefold()):
                verdicts[name] = True
        strange = [name for name in names if name not in verdicts]
        # A flag that never changes singles out no reading, and a measured quality is no flag.
        telling = len(self.names) > 1 and len(strange) <= 12
        return [name for name, fine in verdicts.items() if not fine], strange if telling else []


def _code(name: str) -> int | None:
    if re.fullmatch(r"-?[0-9]{1,10}", name):
        return int(name)
    return int(name, 16) if re.fullmatch(r"0[xX][0-9a-fA-F]+", name) else _TRUTHS.get(name.lower())


def _coded(title: str, codes: dict[str, int]) -> dict[str, bool]:
    """Whether each code is good, if the title or the codes show which convention they follow."""
    own, seen = set(words(title)), set(codes.values())
    if own & {"valid", "validity", "good", "isgood", "isvalid", "gültig"} and seen <= {0, 1, 2, 3}:
        return {name: code == 1 for name, code in codes.items()}
    if own & {"questionable", "bad", "isbad"} and seen <= {0, 1}:
        return {name: code == 0 for name, code in codes.items()}
    if any(code >= 1 << 30 or code < 0 for code in seen) and 0 in seen:
        # OPC UA sets one of the two highest bits, and PI gives negative codes.
        return {name: 0 <= code < 1 << 30 for name, code in codes.items()}
    if seen & {128, 192} and len(seen) <= 12:
        # The quality byte of classic OPC, and of WinCC.
        return {name: 128 <= code <= 255 for name, code in codes.items()}
    return {}
