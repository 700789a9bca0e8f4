"""Study files, overrides and fingerprints."""

import json
from typing import ClassVar

import pytest

from ftcopt import Design, InputError, Study, load_study, register_kind
from ftcopt.simulation import Controller
from ftcopt.study.overrides import parse_override

TEXT = """format = 1
sample_time = "0.5"
[parameters]
"\u03c1" = "\u22122"
[states]
x = { unit = "\u00b0C", min = "\u221210" }
[inputs]
u = { nominal = 6 }
[equations]
x = "\u03c1 * x + u"
"""


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_files_as_people_save_them(tmp_path, encoding, newline):
    (path := tmp_path / "my plant.toml").write_bytes(TEXT.replace("\n", newline).encode(encoding))
    study = load_study(path)
    assert (study.name, study.plant.sample_time) == ("my plant", 0.5)
    assert (study.plant.units["x"], study.plant.limits[0].min) == ("\u00b0C", -10)
    assert study.plant.operating_point.x == pytest.approx([3])


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("nominal = 6", "nominal = \u22126", "line 8.*pasted minus"),
        ('"\u03c1" =', "\u03c1 =", "goes in quotes"),
        ('"0.5"', "0,5", "decimals take a point"),
        ('"0.5"', "\u201c0.5\u201d", "straight quotes"),
        ('"\u03c1 * x + u"', "2 * x", "go in quotes"),
        ("format = 1", "format = 2", "upgrade"),
        ("format = 1", "```toml", "remove the ```"),
        ("[inputs]", "[input]", "did you mean 'inputs'"),
        ("format = 1", "a = " + "[" * 5000 + "]" * 5000, "nests"),
        ("format = 1", "#" * 6_000_000, "larger than"),
        ("format = 1", 'plant = "a.toml"', "in a circle"),
        ("format = 1", 'controllers.c.kind = "lqrr"', "did you mean 'lqr'"),
        ("format = 1", 'scenarios."a.b".seed = 1', "no dot"),
    ],
    ids=lambda value: value[:20],
)
def test_a_bad_file_is_named_with_its_remedy(tmp_path, old, new, message):
    (path := tmp_path / "a.toml").write_text(TEXT.replace(old, new), encoding="utf-8")
    with pytest.raises(InputError, match=f"a.toml: .*{message}"):
        load_study(path)


def test_a_code_page_is_read_but_damaged_unicode_is_not(tmp_path):
    text = (
        TEXT.replace("\u03c1", "rho").replace("\u2212", "-").replace("format = 1", 'format = "1"')
    )
    (path := tmp_path / "a.toml").write_bytes(text.encode("cp1252"))
    assert load_study(path).plant.units["x"] == "\u00b0C"
    path.write_bytes(text.encode() + b"# \xff")
    with pytest.raises(InputError, match="save it as UTF-8"):
        load_study(path)


def test_a_variant_of_a_study_on_a_named_plant_keeps_its_fingerprint():
    study = Study({"plant": "four-tanks", "controllers": {"c": {"kind": "lqr"}}})
    assert study.with_overrides({}).fingerprint == study.fingerprint


def test_a_plant_is_found_beside_the_study_and_can_be_amended(tmp_path):
    (tmp_path / "plant.toml").write_text(TEXT, encoding="utf-8")
    (tmp_path / "study.toml").write_text('plant = "plant.toml"\ninputs.u.nominal = 8\n')
    assert load_study(tmp_path / "study.toml").plant.operating_point.x == pytest.approx([4])


def test_a_misspelt_parameter_over_a_named_plant_is_refused():
    with pytest.raises(InputError, match="did you mean 'gamma1'"):
        Study({"plant": "four-tanks", "parameters": {"gama1": 0.4}})


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("a=1.5", 1.5),
        ("a=lqr", "lqr"),
        ("a=[1, 2]", [1, 2]),
        ("a=2 * x", "2 * x"),
        ("a=false", False),
    ],
)
def test_values_of_set(text, value):
    assert parse_override(text) == ("a", value)


@pytest.mark.parametrize("key", ["parameters.aera", "scenarios.nomnal.seed", "states.H.max"])
def test_a_misspelt_override_is_refused(tank, key):
    with pytest.raises(InputError, match="did you mean"):
        Study(tank | {"scenarios": {"nominal": {}}}, {key: 1})


def test_overrides_reach_into_lists_and_remove_tables(tank):
    tables = tank | {"scenarios": {"a": {"faults": [{"fault": "leak", "value": 1}]}}}
    study = Study(tables, {"scenarios.a.faults[0].value": 2, "constraints.drain": False})
    assert study.scenarios["a"].faults[0].value == "2.0"
    assert [limit.name for limit in study.plant.limits] == ["h"]
    assert tables["scenarios"]["a"]["faults"][0]["value"] == 1


class Counted(Controller):
    offset: float = 0.0
    designs: ClassVar[list] = []

    def design(self, context):
        self.designs.append(context.name)
        return {"u": context.plant.operating_point.u + self.offset}

    def law(self, context, view):
        return context.design["u"]


@pytest.fixture
def counted(tank):
    register_kind("counted", Counted)
    Counted.designs.clear()
    scenarios = {
        "plain": {"duration": 2},
        "more": {"duration": 2, "set": {"controllers.a.offset": 5}},
    }
    both = {name: {"kind": "counted"} for name in "ab"}
    return tank | {"controllers": both, "scenarios": scenarios}


def test_a_scenario_redesigns_only_what_it_changes(counted):
    results = Study(counted).run()
    assert Counted.designs == ["a", "b", "a"]
    assert (results["plain"]["pump"][0], results["more"]["pump"][0]) == (70, 75)
    assert results["more"].summary["design"] != results["plain"].summary["design"]


def test_a_stored_design_is_used_only_while_it_is_valid(counted):
    text = json.dumps(Study(counted).design().data)

    def redesigned(stored, overrides):
        Counted.designs.clear()
        Study(counted, overrides).design(stored=[Design(json.loads(stored))])
        return bool(Counted.designs)

    assert not redesigned(text, {"scenarios.plain.duration": 9})
    assert redesigned(text, {"parameters.area": 155})
    assert redesigned(text, {"controllers.b.offset": 1})
    assert redesigned(text.replace('"u": [70.0]', '"u": [71.0]'), {})


def test_a_built_in_kind_cannot_be_replaced():
    with pytest.raises(InputError, match="built in"):
        register_kind("lqr", Counted)


def test_a_part_reads_from_a_stored_design_what_it_designed(tank):
    fresh, resumed = (Study(tank | {"controllers": {"main": {"kind": "lqr"}}}) for _ in range(2))
    resumed.design(stored=[fresh.design()])
    ours, theirs = (s.parts.designed("controllers", "main")["design"] for s in (fresh, resumed))
    assert list(theirs) == list(ours)
