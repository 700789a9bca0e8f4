"""Whatever is left to Python is refused by name, also where nobody has thought of it."""

import pytest

import ftcopt
from ftcopt.simulation import Observer
from ftcopt.simulation.loop.transitions import Later, Wording
from ftcopt.study.kinds import KINDS
from tests.deployment.rig import BOTH, PI, core


def note_in_use(loop):
    note = loop.setting(0, "own.note")
    loop.wake_when(1, Wording(lambda run: run.set(note, 1), note))


def woken_by_a_transition(loop):
    flag = loop.setting(0)
    loop.transition(loop.time > 5, [(flag, 1)])
    loop.wake_when(flag, print)


@pytest.mark.parametrize(
    ("connect", "message"),
    [
        (lambda loop: loop.wake_when(loop.time > 1e9, print), "decides in Python"),
        (lambda loop: loop.on_event(print), "decides in Python"),
        (note_in_use, "decides in Python"),
        (woken_by_a_transition, "decides in Python"),
        (lambda loop: loop.on_start(lambda run: run.at(3, print)), "times that Python keeps"),
        (
            lambda loop: loop.on_start(lambda run: run.at(0, lambda _: None)),
            "times that Python keeps",
        ),
        (lambda loop: loop.feed(1, lambda run: run.times), "values that Python works out"),
        (lambda loop: loop.transition(1, after=Later(0.07)), "between two samples"),
    ],
)
def test_a_users_class_that_leaves_anything_to_python(connect, message, tmp_path, monkeypatch):
    class Own(Observer):
        def connect(self, context, loop):
            connect(loop)

    monkeypatch.setitem(KINDS, "observers", dict(KINDS["observers"]))
    with pytest.raises(ftcopt.InputError, match=f"observers.own: cannot be exported.*{message}"):
        ftcopt.export(core(observers={"own": Own()}), tmp_path)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"controllers": {"m": {"kind": "nmpc", "horizon": 2}}}, 'controllers.m: .*"realtime"'),
        ({"observers": {"o": {"kind": "mhe", "horizon": 2}}}, 'observers.o: .*"kalman"'),
        ({}, "no controller or observer"),
    ],
)
def test_an_outside_solver_is_refused_with_the_alternative(tables, message, tmp_path):
    with pytest.raises(ftcopt.InputError, match=message):
        ftcopt.export(core(BOTH, **tables), tmp_path)


def test_bad_options(tmp_path):
    study = core(controllers={"main": PI})
    with pytest.raises(ftcopt.InputError, match="unknown target 'rust'"):
        ftcopt.export(study, tmp_path, "rust")
    with pytest.raises(ftcopt.InputError, match="unknown scenario 'cold'"):
        ftcopt.export(study, tmp_path, scenario="cold")
    with pytest.raises(ftcopt.InputError, match="time_unit: .*counts seconds"):
        ftcopt.export(study.with_overrides({"time_unit": "batches"}), tmp_path, "fmu")
