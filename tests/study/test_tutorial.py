"""The tutorial builds the study quadruple-tank, and what it says of that study is so."""

import re
import tomllib
from pathlib import Path

import pytest

import ftcopt

PAGE = Path(__file__).resolve().parents[2] / "docs" / "tutorial.md"


def test_the_tutorial_s_file_is_the_built_in_study(built_in):
    blocks = re.findall(r"(?ms)^```toml\n# tanks.toml\n(.*?)^```", PAGE.read_text(encoding="utf-8"))
    typed, shipped = ftcopt.Study(tomllib.loads("".join(blocks))), built_in("quadruple-tank")
    labels = {"name": "", "description": ""}
    assert typed.tables | labels == shipped.tables | labels


@pytest.mark.parametrize(
    ("scenario", "place", "culprit"),
    [
        ("leak", "fault", "leak"),
        ("weak-pump", "actuator", "v1"),
        ("sensor-bias", "sensor", "y1"),
    ],
)
def test_a_mild_fault_is_named(outcome, scenario, place, culprit):
    result = outcome("quadruple-tank", scenario)
    assert result.events("alarm")[0]["time"] >= 100
    assert {event.get(place) for event in result.events("isolated")} == {culprit}


def test_the_pi_loops_head_for_the_overflow_that_the_balances_give(outcome):
    # Holding h2 fixes the outflow of tank 2, and so v2 for the stuck v1.
    v1, outflow = 5.5, 0.6 * 3.35 * 3 + 0.3 * 3.33 * 3
    v2 = (outflow - 0.3 * 3.33 * v1) / (0.6 * 3.35)
    level = ((0.7 * 3.33 * v1 + 0.4 * 3.35 * v2) / 0.071) ** 2 / 1962
    assert outcome("quadruple-tank", "overflow")["h1"][-1] == pytest.approx(level, abs=0.2)


def test_the_backup_gives_up_the_other_level_to_keep_the_limit(outcome):
    result = outcome("quadruple-tank", "stuck-pump")
    assert [event["to"] for event in result.events("switch")] == ["mpc"]
    assert result["h1"].max() < 20 and result["h2"][-1] < result["h2"][0] - 4
