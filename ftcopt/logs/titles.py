"""What the title of a column says: a name, a unit, or that the column holds times."""

# ruff: noqa: SIM905

from __future__ import annotations

import re
from functools import lru_cache

from ftcopt.logs.units import is_usual, seconds_in

_BRACKETED = re.compile(r"(.+?)[ _]?(?:\(((?:[^()]|\([^()]*\))*)\)|\[([^\[\]]*)\]|\{([^{}]*)\})")
_JOINT = re.compile(r" ?/ ?| in |, ?|_in_|[ _]")
_PLAIN_TIME = re.compile(r"(date_?(and_|/)?)?time(_?stamp)?|elapsed(_time)?|zeit|temps|tiempo")
_TIME_WORDS = frozenset(
    "time timestamp datetime timestring stamp elapsed epoch unix unixtime uptime zeit uhrzeit "
    "zeitstempel zeitpunkt temps heure horodatage tiempo hora tijd tempo czas tid".split()
)
_FILLERS = frozenset(
    "t in of since start date and utc gmt local string relative rel abs absolute log sample source "
    "test run sim simulation total pc system event midnight datum".split()
)
# As the end of a title these are more often a part of the name: T_C, F_in, level_min.
_NAMELIKE = re.compile(r"[A-Za-z]|in|min|sec|day|hr", re.IGNORECASE)


@lru_cache(4096)
def split(title: str) -> tuple[str, str]:
    """A title's name, and the unit in brackets after it. The 1 of x[1] is no unit."""
    match = _BRACKETED.fullmatch(title[:200])
    unit = (match[2] or match[3] or match[4] or "").strip() if match else ""
    if not match or (unit.isdigit() and title[match.end(1)] != " "):
        return title, ""
    return match[1], "" if unit.isdigit() else unit


def trailing_unit(title: str) -> tuple[str, str, bool]:
    """(name, unit, whether it surely is one) of a title such as ``level / cm`` or ``level_mm``."""
    for joint in _JOINT.finditer(title[:200]):
        unit = title[joint.end() :]
        if joint.start() and is_usual(unit):
            sure = joint[0] not in (" ", "_") or not _NAMELIKE.fullmatch(unit)
            return title[: joint.start()], unit, sure
    return title, "", False


@lru_cache(4096)
def folded(title: str) -> str:
    """A title's name, whatever its letter case and spacing."""
    return re.sub(r"[ _-]+", "_", split(title)[0].casefold())


@lru_cache(4096)
def stem(title: str) -> str:
    """The folded name without a trailing unit, a path before it, or a word such as ValueY."""
    name, _, sure = trailing_unit(split(title)[0])
    name = folded(name if sure else title)
    return re.sub(r"^.*[\\/\]](?=[^\W\d])", "", re.sub(r"[._/](value_?y?|pv)$", "", name))


def words(title: str) -> list[str]:
    """The words and numbers of a title's name, in lower case."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", split(title)[0][:200])
    return re.findall(r"[^\W\d_]+|\d+", spaced.casefold())


def is_plain_time(title: str) -> bool:
    """Whether a title is ``time``, ``timestamp`` or the like, and says no more."""
    return bool(_PLAIN_TIME.fullmatch(folded(title)))


def names_time(title: str) -> bool:
    """Whether a title has a word for time in it."""
    return bool(_TIME_WORDS & set(words(title)))


@lru_cache(4096)
def is_time(title: str) -> bool:
    """Whether a title is that of a column of times: Time_min, Minutes, t/s, millis, X_Value."""
    own = [word for word in words(title) if not word.isdigit()]
    rest = [word for word in own if word not in _TIME_WORDS | _FILLERS]
    if not all(map(seconds_in, rest)):
        return own == ["x", "value"]
    spelt_out = len(own) == 1 and own[0] in ("ms", "sec", "secs", "mins", "hrs")
    spelt_out |= any(len(word) > 4 and word not in ("minute", "second") for word in rest)
    return names_time(title) or spelt_out or bool(rest and re.match(r"t[ _/]", title))


def time_unit(title: str) -> str:
    """The unit of time that is a word of the title's name, if there is just one."""
    units = [word for word in words(title) if seconds_in(word) and word != "day"]
    return units[0] if len(units) == 1 else ""
