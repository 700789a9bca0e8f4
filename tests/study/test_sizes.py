"""What would exhaust memory or time is refused before the work begins."""

import pytest

from ftcopt import InputError, Study, load_study
from ftcopt.study.files import parse_toml
from ftcopt.study.overrides import parse_override

KEY = ".".join(["a"] * 40_000)


@pytest.mark.parametrize(
    "text",
    [
        f"{KEY} = 1",
        f"[{KEY}]",
        f"[[{KEY}]]",
        f"x = {{ y = '#', {KEY} = 1 }}",
        " . ".join(['"a.#"', "'b'"] * 20_000) + " = 1",
        f'x = """ " \\""" """"\n{KEY} = 1',
    ],
    ids=lambda text: text[:12],
)
def test_a_long_key_never_reaches_the_parser(text, tmp_path, monkeypatch):
    (tmp_path / "long.toml").write_text(text)
    monkeypatch.delattr("tomllib.loads")
    with pytest.raises(InputError, match="long.toml: nests tables more than 30 deep"):
        load_study(tmp_path / "long.toml")
    with pytest.raises(InputError, match="30 deep"):
        parse_override(f"x=1\n{text}")


def test_a_long_key_in_an_override_or_in_a_unit(lag, tmp_path):
    (tmp_path / "long.toml").write_text(f"{KEY} = 1")
    with pytest.raises(InputError, match="30 deep") as caught:
        Study(lag, {KEY: 1})
    assert len(str(caught.value)) < 200
    with pytest.raises(InputError, match="30 deep"):
        Study({"format": 1, "units": {"a": {"plant": "long.toml"}}}, folder=tmp_path)


def test_dots_in_text_comments_and_numbers_are_no_key():
    text = f'a = \'{KEY}\' # {KEY}\nb = """\n{KEY}"""\nc = [{"1.5, " * 99}]'
    assert parse_toml(text) == {"a": KEY, "b": KEY, "c": [1.5] * 99}


@pytest.mark.parametrize(
    ("controller", "duration", "message"),
    [
        ({"horizon": 500, "elements": 20}, 1, "horizon: .* do-mpc can set up"),
        ({"horizon": 500, "elements": 20, "backend": "pyomo"}, 1, "horizon: .* GB of memory"),
        ({"horizon": 500, "elements": 20, "backend": "realtime"}, 1, "horizon: .* GB of memory"),
        ({"horizon": "3"}, 1, "horizon: must be a whole number without quotes"),
        ({"sample_time": 1e308}, 1, "sample_time: must be a multiple"),
        ({}, 1e6, "scenarios.s: 10,000,001 samples .* there are 0.2 GB"),
    ],
)
def test_what_cannot_fit_is_refused_by_the_check(lag, controller, duration, message, monkeypatch):
    monkeypatch.setattr("ftcopt.memory.capacity", lambda: 2e8)
    lag |= {"controllers": {"c": {"kind": "nmpc", **controller}}}
    with pytest.raises(InputError, match=message):
        Study(lag, scenarios={"s": {"duration": duration}}).check()
