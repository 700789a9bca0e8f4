"""Says in words how a campaign differs from the one whose rows are stored."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

from ftcopt.campaign.settings import label

MAX_REASONS = 3
_ABSENT = object()


def reasons(old: Mapping[str, Any], new: Mapping[str, Any]) -> str:
    """The first few differences between two of :meth:`RunPlan.identity`; empty if there is none."""
    found = []
    if list(old["designs"]) != list(new["designs"]):
        found.append(_sentence("the list of designs", list(old["designs"]), list(new["designs"])))
    pairs = {
        n: (old["designs"][n], new["designs"][n]) for n in new["designs"] if n in old["designs"]
    }
    for before, after in pairs.values():
        found += _differences(before["tables"], after["tables"], "")
    found += _differences(old["campaign"], new["campaign"], "campaign")
    if old["code"] != new["code"]:
        found.append("ftcopt itself is another version")
    if not found and any(a["fingerprint"] != b["fingerprint"] for a, b in pairs.values()):
        found.append("a simulated plant's file, or the code of a method of your own, is different")
    found = list(dict.fromkeys(found))
    more = [f"and {len(found) - MAX_REASONS} more"] if len(found) > MAX_REASONS else []
    return "; ".join(found[:MAX_REASONS] + more)


def _differences(old: Any, new: Any, key: str) -> Iterator[str]:
    if isinstance(old, dict) and isinstance(new, dict):
        for name in old | new:
            inner = f"{key}.{name}" if key else name
            yield from _differences(old.get(name, _ABSENT), new.get(name, _ABSENT), inner)
        if set(old) == set(new) and list(old) != list(new) and key:
            yield f"{key} is in another order"
    elif old != new or isinstance(old, bool) != isinstance(new, bool):
        yield _sentence(key, old, new)


def _sentence(key: str, old: Any, new: Any) -> str:
    if old is _ABSENT or new is _ABSENT:
        return f"{key} was {'added' if old is _ABSENT else 'removed'}"
    before, after = label(old), label(new)
    if max(len(before), len(after)) > 60:
        return f"{key} is different"
    return f"{key} was {before} and is now {after}"
