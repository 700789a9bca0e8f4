"""`ftcopt new`, the schema, and designs for MATLAB."""

import json
import tomllib
from pathlib import Path

import jsonschema
import pytest
from scipy.io import loadmat

from ftcopt import InputError, Study, load_study
from ftcopt.cli.schema import study_schema
from ftcopt.cli.template import SCHEMA, new_study
from ftcopt.study.files import models_folder, read_tables


def test_a_new_study_runs_as_it_is_and_is_never_overwritten(tmp_path):
    path = tmp_path / "work" / "mine.toml"
    assert new_study(path) == [path, path.with_name(SCHEMA)]
    jsonschema.validate(read_tables(path), json.loads(path.with_name(SCHEMA).read_text()))
    results = load_study(path).run()
    assert [result.summary["as_expected"] for result in results.values()] == [True, True]
    assert results["leak"].events("alarm")[0]["time"] > 100
    assert results.design.sets["safe"].status == "ok"
    path.write_text("my work")
    with pytest.raises(InputError, match="never overwritten"):
        new_study(path)
    assert path.read_text() == "my work"


@pytest.mark.parametrize("name", ["t2-runaway", "cstr-series"])
def test_a_copy_brings_its_plants_along(tmp_path, built_in, name):
    (taken := tmp_path / "mine.t2-three-state.toml").write_text("my work")
    made = new_study(tmp_path / "mine.toml", name)
    copy = load_study(made[0])
    assert len(made) > 2 and taken.read_text() == "my work"
    assert (copy.name, list(copy.scenarios)) == ("mine", list(built_in(name).scenarios))
    assert copy.plant.operating_point.values == built_in(name).plant.operating_point.values


def test_the_schema_takes_every_built_in_file_and_finds_a_misspelling():
    jsonschema.Draft7Validator.check_schema(schema := study_schema())
    validator = jsonschema.Draft7Validator(schema)
    for path in models_folder().rglob("*.toml"):
        assert [error.message for error in validator.iter_errors(read_tables(path))] == [], path
    study = {"plant": "cstr", "controllers": {"main": {"kind": "nmpc", "horizon": 20}}}
    assert validator.is_valid(study)
    study["controllers"]["main"]["horizont"] = 20
    assert not validator.is_valid(study)


def test_the_schema_takes_members_dead_times_and_algebraic_variables():
    page = (Path(__file__).parents[2] / "docs" / "real-plants.md").read_text(encoding="utf-8")
    study = tomllib.loads(page.split("```toml")[1].split("```")[0])
    study["outputs"] |= {"m[i=1:2]": "x[i]", "m[2]": {"every": 2}}
    study["scenarios"]["sticky"] |= {"start": {"x[i=1:2]": 0.4}, "noise": {"m[i=1:2]": 0.01}}
    Study(study).check()
    validator = jsonschema.Draft7Validator(study_schema())
    assert [error.message for error in validator.iter_errors(study)] == []
    study["parameters"]["holdup"] = [[1]]
    assert not validator.is_valid(study)


def test_a_design_opens_as_a_mat_file(tank, tmp_path):
    parts = {
        "controllers": {"1st \u03c1": {"kind": "lqr"}},
        "sets": {"a-b": {"kind": "admissible"}},
    }
    design = Study(tank | parts).design()
    stored = loadmat(design.save_mat(tmp_path / "design.mat"), simplify_cells=True)
    assert stored["operating_point"] == design.operating_point
    assert (
        stored["controllers"]["x1st__"]["K"] == design.data["controllers"]["1st \u03c1"]["K"][0][0]
    )
    assert stored["sets"]["a_b"]["b"].tolist() == design.data["sets"]["a-b"]["b"]
