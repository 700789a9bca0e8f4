import tomllib

import pytest

import ftcopt
from ftcopt.study.writing import study_text

TANK = """# My tank
format = 1
controllers.main = { kind = "pid" }
states.h = { guess = 1, max = 2 } # the level
inputs.q = { nominal = 1, min = 0, max = 2 }
equations.h = "(q - h) / area"

[parameters]
area = 3 # measured by tape

[scenarios.other]
plant = "other.toml"
"""


@pytest.mark.parametrize("name", ftcopt.list_studies())
def test_a_built_in_study_reads_back_as_it_was(name):
    study = ftcopt.load_study(name)
    tables = tomllib.loads(study_text(study, {}))
    assert "plant" not in tables and "units" not in tables
    again = ftcopt.Study(tables)
    assert again.plant.tables == study.plant.tables
    assert again.plant.states == study.plant.states
    assert again.spec.controllers == study.spec.controllers
    assert list(again.scenarios) == list(study.scenarios)


def test_it_keeps_the_users_comments_and_needs_no_other_file(tmp_path):
    (tmp_path / "tank.toml").write_text(TANK)
    (tmp_path / "other.toml").write_text(TANK.partition("[scenarios")[0].replace("= 3", "= 5"))
    changes = {"parameters": {"area": 4}, "controllers": {'a"\nb': {"kind": "lqr"}}}
    comments = {("controllers", 'a"\nb'): "Added\nformat = 2\x00", ("parameters", "area"): "Fitted"}
    text = study_text(ftcopt.load_study(tmp_path / "tank.toml"), changes, "Top", comments)
    for words in ("# Top", "# My tank", "# the level", "# Added", "# Fitted"):
        assert words in text
    tables = tomllib.loads(text)
    assert tables["format"] == 1 and tables["parameters"] == {"area": 4}
    assert tables["controllers"] == {"main": {"kind": "pid"}} | changes["controllers"]
    assert tables["scenarios"]["other"]["plant"]["parameters"] == {"area": 5}
