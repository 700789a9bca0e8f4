"""The network supervisor, on chains of lags whose bounds and regions have closed forms."""

import functools

import numpy as np
import pytest

import ftcopt
from ftcopt.errors import InputError

DELAYS = {"detection": 0.11, "bound": 0.07, "report": 0.05, "forward": 0.03}
DELAYS |= {"decision": 0.02, "dead_time": 0.013}
HOP = DELAYS["bound"] + DELAYS["report"] + DELAYS["forward"]
REST = DELAYS["detection"] + DELAYS["decision"] + DELAYS["dead_time"]


def unit(rate="feed - x + u + spare", room=2):
    return {
        "parameters": {"feed": 0},
        "states": {"x": {"guess": 0, "min": -10, "max": 10}},
        "inputs": {"u": {"min": -room, "max": room}, "spare": {"min": -1, "max": 1}},
        "equations": {"x": rate},
    }


def network(links, plants=None, **supervisor):
    names = sorted({name for link in links for name in link[:2]})
    return {
        "sample_time": 0.05,
        "units": {
            f"n{i}": {"plant": (plants or {}).get(i, unit()), "suffix": str(i)} for i in names
        },
        "connections": [
            {"from": f"n{i}", "to": f"n{j}", "inlets": {inlet: "x"}} for i, j, inlet in links
        ],
        "controllers": {f"main{i}": {"kind": "lqr", "inputs": f"u{i}"} for i in names}
        | {f"robust{j}": robust(j) for _, j, _ in links},
        "supervisor": {"kind": "network", "delays": DELAYS, "switch_back": False, **supervisor},
    }


def robust(i):
    return {"kind": "robust-lyapunov", "inputs": f"u{i}", "P": 1, "decay_rate": 0}


def chain(count, plants=None, **supervisor):
    return network([(i, i + 1, "feed") for i in range(1, count)], plants, **supervisor)


def stuck(i, value=1, **scenario):
    fault = {"at": 1, "actuator": f"u{i}", "stuck": value, "announced": True}
    return {"duration": 12, "faults": [fault], **scenario}


def found(result, key):
    return result.summary["results"]["supervisor"][key]


def switches(result):
    return {event["to"]: event["time"] for event in result.events("switch")}


@functools.cache
def ten():
    return ftcopt.Study(chain(10))


def test_a_failure_in_the_third_of_ten_units_leaves_those_upstream_alone():
    start = {"x1": 0.03, "x2": -0.03}
    failed = ten().simulate(stuck(3, start=start))
    healthy = ten().simulate({"duration": 12, "start": start})
    for name in ("x1", "x2", "u1", "u2"):
        assert failed[name] == pytest.approx(healthy[name], abs=1e-7)
    ends = {message[end] for message in found(failed, "messages") for end in ("from", "to")}
    assert ends == {"plant supervisor", *(f"n{i}" for i in range(3, 11))}
    due = {f"robust{3 + k}": 1 + REST + k * HOP for k in range(1, 8)}
    assert switches(failed) == pytest.approx(due)
    for event in failed.events("switch"):
        assert event["margin"] > 0 and (event["guaranteed"], event["evidence"]) == (
            False,
            "sampled",
        )
    assert sum("not guaranteed" in warning for warning in failed.summary["warnings"]) == len(due)
    assert failed["x3"][-1] == pytest.approx(1, abs=1e-3)
    assert np.abs(failed["x10"][-20:]).max() < 0.01
    assert found(healthy, "messages") == []


@pytest.mark.parametrize("failed", [3, 8, 10])
def test_messages_grow_linearly_with_the_units_downstream(failed):
    result = ten().simulate(stuck(failed), detailed=False)
    counts, downstream = found(result, "message_counts"), 10 - failed
    assert counts["sent"] == 2 * downstream
    # Each link would carry a message at each of about 200 samples.
    assert 190 * counts["sent"] <= counts["continuous"] <= 220 * counts["sent"]
    for message in found(result, "messages")[::2]:
        ((low, high),) = message["bounds"].values()
        outlet = result["x" + message["from"][1:]][result["t"] >= message["sent"]]
        assert (
            low - 0.02 * (high - low) <= outlet.min() <= outlet.max() <= high + 0.02 * (high - low)
        )


def test_the_bound_and_the_region_have_their_closed_forms():
    # x' = x / 2 + feed + u with |u| <= 2 and 0 <= feed <= 1 recovers x <= 2 (2 - 1.2).
    result = ftcopt.Study(chain(2, {2: unit("x / 2 + feed + u")})).simulate(stuck(1))
    assert found(result, "messages")[0]["bounds"]["feed2"] == pytest.approx([0, 1], abs=0.011)
    decision = found(result, "decisions")[-1]
    assert decision["fallbacks"]["robust2"]["region"]["span"]["x2"][1] == pytest.approx(
        1.6, rel=2e-3
    )
    low, high = decision["predicted_range"]["x2"]
    assert low <= np.interp(switches(result)["robust2"], result["t"], result["x2"]) <= high


def test_a_controller_reads_only_its_own_unit():
    law = {"kind": "bounded-lyapunov", "inputs": "u2", "P": 1}
    study = ftcopt.Study(chain(2), {"controllers.main2": law})
    result = study.simulate({"duration": 1, "start": {"x1": 5, "x2": 1}})
    blind = {"duration": 1, "start": {"x1": -5, "x2": 1}}
    assert result["u2"][0] == study.simulate(blind)["u2"][0] != 0


def test_local_recovery_comes_first_and_sends_nothing():
    backup = {"controllers.backup": {"kind": "lqr", "inputs": "spare1"}}
    result = ftcopt.Study(chain(2), backup).simulate(stuck(1, 0, start={"x1": 1}))
    assert switches(result) == pytest.approx({"backup": 1 + REST})
    assert found(result, "messages") == [] and result.recovered


def test_a_lost_message_is_sent_again_and_becomes_a_delay():
    result = ftcopt.Study(chain(2, lost=[1, 3], resend_after=0.4)).simulate(stuck(1))
    assert switches(result) == pytest.approx({"robust2": 1 + REST + HOP + 0.8})
    assert [message["lost"] for message in found(result, "messages")] == [True, False, True, False]
    assert found(result, "decisions")[-1]["delay"] == pytest.approx(REST + HOP + 0.8)


def test_random_losses_follow_the_seed():
    study = ftcopt.Study(chain(2, loss=0.7))
    counts = [found(study.simulate(stuck(1, seed=s)), "message_counts") for s in (0, 1, 2, 3, 0)]
    assert counts[0] == counts[-1] and len({count["lost"] for count in counts}) > 1
    assert all(count["sent"] == count["lost"] + 2 for count in counts)


def test_streams_that_split_and_join_bring_both_bounds():
    mixer = unit("feed + side - x + u") | {"parameters": {"feed": 0, "side": 0}}
    links = [(1, 2, "feed"), (1, 3, "feed"), (2, 4, "feed"), (3, 4, "side")]
    result = ftcopt.Study(network(links, {4: mixer})).simulate(stuck(1))
    (last,) = (d for d in found(result, "decisions") if d["unit"] == "n4")
    assert set(last["bounds"]) == {"feed4", "side4"} and last["fallbacks"]["robust4"]["recovers"]
    assert found(result, "message_counts")["sent"] == 3 + 2 + 2


def test_a_runaway_from_rest_has_no_bound_and_shuts_the_next_unit_down():
    stop = {"kind": "expression", "inputs": "spare2", "command": -1, "active": False}
    tables = chain(2, {1: unit("x + u")}, shutdown="stop")
    result = ftcopt.Study(tables, {"controllers.stop": stop}).simulate(stuck(1, 0))
    assert found(result, "messages")[0]["bounds"] == {"feed2": [None, None]}
    assert "an inlet has no bound" in result.events("no-fallback")[-1]["reason"]
    assert list(switches(result)) == ["stop"] and result["main2.running"][-1] == 0


def test_a_unit_that_cannot_reject_the_bound_keeps_its_controller_and_passes_it_on():
    result = ftcopt.Study(chain(3, {2: unit("x / 2 + feed + u", room=1.1)})).simulate(stuck(1))
    assert result.events("no-fallback")[1]["reason"].startswith("n2: ")
    assert result["main2.running"][-1] == 1
    assert "n3" in [message["to"] for message in found(result, "messages")]


def test_a_forced_fallback_says_that_it_had_no_guarantee():
    tables = chain(2, {2: unit("x / 2 + feed + u", room=1.1)}, force="robust2")
    (event,) = ftcopt.Study(tables).simulate(stuck(1)).events("switch")
    assert not event["guaranteed"] and event["reason"].startswith("no guarantee")


def test_an_outlet_that_leaves_its_bound_brings_a_wider_one():
    result = ftcopt.Study(chain(2)).simulate(stuck(1, 0.5, signals={"spare1": "0.4 * (t > 6)"}))
    first, *later = (m["bounds"]["feed2"][1] for m in found(result, "messages")[::2])
    assert first == pytest.approx(0.5, abs=0.011) and result.events("bound-exceeded")
    assert 1 <= len(later) <= 3 and later[-1] >= result["x1"].max()


def test_defaults_add_the_robust_law_and_a_local_estimator():
    hidden = unit("y - x + u + feed") | {"outputs": {"x": "x"}}
    hidden["states"] |= {"y": {"guess": 0, "scale": 5}}
    hidden["equations"] |= {"y": "x / 2 - y"}
    study = ftcopt.Study(chain(2, {2: hidden}), {"controllers.robust2": False})
    assert list(study.design().data["observers"]) == ["n2-estimator"]
    result = study.simulate(stuck(1))
    (event,) = result.events("switch")
    assert event["to"] == "n2-robust" and "estimate of y2 assumes steady inlets" in event["reason"]
    assert np.abs(result["x2"][-20:]).max() < 0.2


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"controllers.main1.inputs": ["u1", "u2"]}, "main1.inputs: belong to n1 and n2"),
        ({"equations.x2": "x1 - x2 + u2"}, "n2 uses x1 of another unit"),
        ({"observers.watch": {"kind": "kalman"}}, "observers.watch: .* such as 'n1-watch'"),
        ({"supervisor.force": "robust"}, "supervisor.force: unknown controller 'robust'"),
        ({"supervisor.loss": 1}, "supervisor.loss: must be less than 1"),
        (
            {"supervisor.layout": False},
            r"supervisor.layout: is empty; write the plant as \[units\]",
        ),
        (
            {"equations.x2": "(1 + feed2) * u2 - x2"},
            "robust2.inputs: their effect depends on feed2",
        ),
    ],
)
def test_bad_settings_are_named(changes, message):
    with pytest.raises(InputError, match=message):
        ftcopt.Study(chain(2), changes).check()


def test_a_units_set_says_that_it_assumes_steady_inlets():
    region = {"kind": "lyapunov", "controllers": "main2", "P": 1}
    found = ftcopt.Study(chain(2), {"sets.own": region}).design().sets["own"]
    assert list(found.variables) == ["x2"] and any("feed2" in said for said in found.assumptions)


def test_a_loop_that_has_no_fallback_warns_the_next_unit_when_it_fails():
    tables = chain(2, configurations=["main2"])
    result = ftcopt.Study(tables).simulate(stuck(1))
    assert switches(result) == pytest.approx({"robust2": 1 + REST + HOP})


def test_the_robust_law_alone_rejects_the_declared_range():
    plant = unit("x + u + load") | {"disturbances": {"load": {"min": -1, "max": 1}}}
    law = {"kind": "robust-lyapunov", "inputs": "u", "P": 1, "caution": 2}
    study = ftcopt.Study(plant | {"sample_time": 0.005, "controllers": {"law": law}})
    result = study.simulate({"duration": 8, "signals": {"load": "sign(sin(t))"}})
    assert np.abs(result["x"]).max() < 0.03
