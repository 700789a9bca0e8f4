"""Transitions: their order, what they may assign, and that wording cannot decide."""

import numpy as np
import pytest

from ftcopt import InputError
from ftcopt.simulation import Loop, Scenario
from ftcopt.simulation.engine.engine import Engine
from ftcopt.simulation.loop.transitions import Wording


def simulate(loop, samples=6):
    return Engine(loop).simulate(np.arange(float(samples)), Scenario())


def told(run):
    return [(event["time"], event["kind"]) for event in run.events]


def test_assignments_are_simultaneous_and_count_for_their_sample():
    loop = Loop()
    a, b = loop.setting(1, "a", record=True), loop.setting(2, "b", record=True)
    loop.transition(loop.time == 2, [(a, b), ("b", a)], "swap", lambda run: f"a = {run['a']:g}")
    run = simulate(loop, 4)
    assert run.column("a").tolist() == [1, 1, 2, 2]
    assert run.column("b").tolist() == [2, 2, 1, 1]
    assert run.events == [{"time": 2, "kind": "swap", "reason": "a = 2"}]


def test_a_state_is_reset_from_a_hold_of_this_sample():
    loop = Loop()
    x = loop.state(0)
    loop.rate(x, 1)
    loop.write("x", x)
    loop.transition(x > 2.5, [(x, loop.hold(-loop.time))])
    assert simulate(loop).column("x") == pytest.approx([0, 1, 2, -3, -2, -1])


def test_an_earlier_transition_answers_a_later_one_at_the_same_sample_but_only_once():
    loop = Loop()
    flag = loop.setting(0)
    loop.transition(flag * (loop.time < 2), [], "answer")
    loop.transition(loop.time == 1, [(flag, 1)], "call")
    assert told(simulate(loop)) == [(1, "call"), (1, "answer")]


def test_followers_come_depth_first_and_lose_a_turn_that_they_let_pass():
    loop = Loop()
    flag = loop.setting(0)
    first = loop.transition(loop.time == 1, [], "first")
    loop.transition(loop.time == 1, [], "second")
    loop.transition(flag, [], "too early", after=first)
    child = loop.transition(1, [(flag, 1)], "child", after=first)
    loop.transition(1, [], "sibling", after=first)
    loop.transition(flag, [], "grandchild", after=child)
    kinds = [kind for _, kind in told(simulate(loop))]
    assert kinds == ["first", "child", "grandchild", "sibling", "second"]


def test_a_transition_hears_transitions_and_callbacks_but_not_wording():
    loop = Loop()
    count = loop.setting(0, "count", record=True)
    loop.transition(1, [(count, count + 1)], after=lambda event: event["kind"] == "alarm")
    loop.transition(loop.time == 1, [], "alarm")
    loop.on_start(lambda run: run.at(2.5, lambda run: run.event("alarm", "")))
    loop.wake_when(loop.time == 4, Wording(lambda run: run.event("alarm", "")))
    assert simulate(loop).column("count").tolist() == [0, 1, 1, 2, 2, 2]


@pytest.mark.parametrize("deed", [lambda run: run.set("a", 1), lambda run: run.at(3, print)])
@pytest.mark.parametrize("marked", [False, True])
def test_wording_cannot_decide(deed, marked):
    loop = Loop()
    loop.setting(0, "a")
    loop.wake_when(1, Wording(deed)) if marked else loop.transition(1, [], "event", deed)
    with pytest.raises(InputError, match="words an event may neither set"):
        simulate(loop)


def test_what_cannot_be_assigned_is_refused_before_the_run():
    for make, message in [
        (lambda loop: (loop.hold(loop.time), 1), "only to a setting, state or memory"),
        (lambda loop: (loop.setting([0, 0]), [1, 2, 3]), "must have 2 entries, not 3"),
        (lambda loop: ("nothing", 1), "nothing"),
    ]:
        loop = Loop()
        loop.transition(0, [make(loop)])
        with pytest.raises(InputError, match=message):
            Engine(loop)


def test_transitions_may_not_follow_each_other_in_a_circle():
    loop = Loop()
    loop.transition(1, [], "echo", after=lambda event: event["kind"] == "echo")
    with pytest.raises(InputError, match="in a circle"):
        Engine(loop)
