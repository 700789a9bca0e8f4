"""A program written against a release keeps working."""

import json
from pathlib import Path

import pytest

from tests.released import interface

RELEASES = {
    path.stem: json.loads(path.read_text()) for path in Path(__file__).parent.glob("*.json")
}
pytestmark = pytest.mark.parametrize("release", RELEASES.values(), ids=RELEASES)


def still_accepts(old, new):
    """Whether every call that suited the arguments ``old`` means the same to ``new``."""
    if old is None or new is None:
        return old is new
    # A required argument may gain a default.
    required = {word for word in old if "=" not in word}
    new = [name if (name := word.partition("=")[0]) in required else word for word in new]
    positional = [word for word in old if word[0] != "*"]
    named = {word.lstrip("*") for word in new}
    added = named - {word.lstrip("*") for word in old}
    return (
        new[: len(positional)] == positional
        and all(word.lstrip("*") in named for word in old)
        and all("=" in word for word in added)
    )


def test_names_and_arguments(release):
    now = interface.names()
    assert [name for name in release["names"] if name not in now] == []
    assert [
        name for name, old in release["names"].items() if not still_accepts(old, now[name])
    ] == []


def test_flags(release):
    assert set(release["flags"]) <= set(interface.flags())


def test_study_keys(release):
    assert sorted(set(release["keys"]) - set(interface.keys())) == []
