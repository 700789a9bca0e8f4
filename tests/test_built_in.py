"""Every built-in study does what it says."""

import pytest

import ftcopt


@pytest.mark.parametrize("name", ftcopt.list_studies())
def test_every_scenario_ends_as_expected(name, built_in, outcome):
    study = built_in(name)
    assert study.spec.description
    study.check()
    surprises = [key for key in study.scenarios if not outcome(name, key).summary["as_expected"]]
    assert surprises == []
