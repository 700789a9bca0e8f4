"""A user's own kinds: registered in a script, or brought by an installed package."""

import sys

import pytest

import ftcopt
from ftcopt.simulation import Controller
from ftcopt.study.kinds import KINDS

MODULE = """
from ftcopt.simulation import Controller

class Fixed(Controller):
    value: float

    def law(self, context, view):
        return self.value
"""


@pytest.fixture
def installed(tmp_path, monkeypatch):
    """A package on the path, as pip leaves it, that offers the kind `fixed`."""
    (tmp_path / "my_methods.py").write_text(MODULE)
    (info := tmp_path / "my_methods-1.0.dist-info").mkdir()
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: my-methods\nVersion: 1.0\n")
    (info / "entry_points.txt").write_text(
        "[ftcopt.kinds]\nfixed = my_methods:Fixed\nmisspelt = my_methods:Fxed\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setitem(KINDS, "controllers", dict(KINDS["controllers"]))
    yield
    sys.modules.pop("my_methods", None)


def test_an_installed_package_adds_a_kind(lag, installed):
    study = ftcopt.Study(lag | {"controllers": {"c": {"kind": "fixed", "value": 3}}})
    assert study.simulate({"duration": 20})["x"][-1] == pytest.approx(3)


def test_a_misspelt_kind_is_matched_against_the_installed_ones(lag, installed):
    with pytest.raises(ftcopt.InputError, match="did you mean 'fixed'"):
        ftcopt.Study(lag | {"controllers": {"c": {"kind": "fixd"}}})


def test_an_entry_point_that_leads_nowhere_is_named(lag, installed):
    with pytest.raises(ftcopt.InputError, match=r"controllers.c.kind.*my_methods:Fxed"):
        ftcopt.Study(lag | {"controllers": {"c": {"kind": "misspelt"}}})


def test_a_built_in_kind_cannot_be_replaced():
    with pytest.raises(ftcopt.InputError, match="built in"):
        ftcopt.register_kind("lqr", Controller)
