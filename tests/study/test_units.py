"""Plants composed from unit files."""

import numpy as np
import pytest

import ftcopt
from ftcopt.errors import InputError

TANK = {
    "time_unit": "s",
    "parameters": {"feed": 2, "half": "feed / 2", "e3": 1e-3},
    "states": {"h": {"guess": 1}},
    "inputs": {"pump": {"nominal": 1, "min": 0, "max": 4}},
    "definitions": {"drain": "1e3 * e3 * h"},
    "equations": {"h": "2 * half + pump - drain"},
    "outputs": {"percent": "10 * h"},
}


def pair(inlets=None, **changes):
    return {
        "units": {"a": {"plant": TANK}, "b": {"plant": TANK}},
        "connections": [{"from": "a", "to": "b", "inlets": inlets or {"feed": "drain"}}],
        **changes,
    }


@pytest.mark.parametrize("stream", ["drain", "percent / 10"])
def test_a_stream_replaces_a_parameter_and_those_defined_from_it(stream):
    plant = ftcopt.Study(pair({"feed": stream})).plant
    assert (plant.states, plant.outputs) == (("h_a", "h_b"), ("percent_a", "percent_b"))
    assert plant.operating_point.x == pytest.approx([3, 4])
    assert plant.derivative([5, 7], [0, 1]) == pytest.approx([2 - 5, 5 + 1 - 7])


def test_a_stream_may_replace_an_input():
    plant = ftcopt.Study(pair({"pump": "drain"})).plant
    assert plant.inputs == ("pump_a",)
    assert plant.operating_point.x == pytest.approx([3, 5])


def test_units_and_the_whole_take_overrides():
    changes = {"units.a.parameters.feed": 4, "units.b.suffix": "2", "inputs.pump2.nominal": 3}
    point = ftcopt.Study(pair(), changes).plant.operating_point.values
    assert np.allclose([point["h_a"], point["h2"]], [5, 8])


def test_a_unit_keeps_its_wanted_operating_point():
    wanted = TANK | {"operating_point": {"wanted": {"h": 6}}}
    point = ftcopt.Study(pair(), {"units.b.plant": wanted}).plant.operating_point.values
    assert np.allclose([point["pump_a"], point["pump_b"]], [1, 3])


BACK = {"from": "b", "to": "a", "inlets": {"feed": "drain"}}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (
            {"connections": [*pair()["connections"], BACK]},
            r"connections: form a recycle \(. -> . ->",
        ),
        ({"connections.0.from": "b"}, r"recycle \(b -> b\)"),
        ({"connections": 2 * pair()["connections"]}, "inlets.feed: is already fed by a"),
        ({"connections.0.to": "c"}, r"connections\[0\].to: unknown unit 'c'"),
        ({"connections.0.inlets": {"h": "h"}}, "unknown parameter, input or disturbance of b 'h'"),
        ({"connections.0.inlets.feed": "drian"}, "did you mean 'drain'"),
        ({"units.a.suffix": "_b"}, "units.b: feed would be called feed_b, as is feed of a"),
        ({"units.a.suffix": "-1"}, "units.a.suffix: makes the name 'feed-1'"),
        ({"units.a.parameters.fed": 1}, "units.a.parameters.fed: unknown parameter"),
        ({"units.b.plant.time_unit": "h"}, "units.b: counts time in 'h', and the rest in 's'"),
        ({"plant": "cstr"}, r"plant: cannot stand beside \[units\]"),
    ],
)
def test_a_bad_composition_is_named(changes, message):
    with pytest.raises(InputError, match=message):
        ftcopt.Study(pair(), changes)
