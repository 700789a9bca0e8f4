"""A quick slice of `make claims`, and false claims that the auditor has to catch."""

import json
import math
import tomllib

import pytest

import ftcopt
from tests.claims.__main__ import code_digest, stored_rows
from tests.claims.audit import Audit
from tests.claims.plants import generate
from tests.claims.replay import replay
from tests.claims.survey import as_toml, count, examine, faults


def test_no_claim_is_contradicted_on_a_few_plants():
    # The later plants bring the rarer kinds of claim.
    rows = [examine(seed) for seed in (*range(18), 30, 42, 58, 59, 86, 92, 94)]
    assert not (found := list(faults(rows))), "\n".join(found)
    proofs = [f"proved {kind}" for kind in ("polytope", "invariant", "lyapunov", "just-in-time")]
    for claim in (*proofs, "proved certified", "enclosure", "guaranteed", "safe"):
        assert count(rows)[claim, "held"], f"no plant made the claim {claim!r}"


def vessel(**tables):
    """x' = u + f - x. Under u = 1 a full fault takes x from 1 towards 2.5, past its limit of 2."""
    return {
        "sample_time": 0.1,
        "states": {"x1": {"guess": 1, "scale": 1, "min": 0, "max": 2}},
        "inputs": {"u": {"nominal": 1, "min": 0, "max": 2}},
        "faults": {"f": {"min": 0, "max": 1.5}},
        "equations": {"x1": "u + f - x1"},
        "outputs": {"y1": "x1"},
    } | tables


def law(command, **settings):
    return {"kind": "expression", "command": {"u": command}} | settings


def box(top, **settings):
    return {"kind": "polytope", "A": [[1], [-1]], "b": [top, -0.5]} | settings


def outcomes(audit, claim):
    return [finding.outcome for finding in audit.findings if finding.claim == claim]


def test_a_set_that_is_slightly_too_small_is_caught():
    # The loop settles at 1 + 1.5 / 2.
    audit = Audit(vessel(controllers={"main": law("2 - y1")}, sets={"box": box(1.76)}))
    stored = audit.design["sets"]["box"]
    audit.invariance("box", stored)
    audit.invariance("box", stored | {"b": [1.749, -0.5]})
    assert outcomes(audit, "proved polytope") == ["held", "contradicted"]


@pytest.mark.parametrize(("period", "outcome"), [(0.1, "held"), (0.3, "contradicted")])
def test_a_proof_that_forgets_the_hold_is_caught(period, outcome):
    # From 1.92, a held u = 1 leads to 2.5 - 0.58 exp(-period): 1.975 and 2.07.
    trip = law("where(y1 > 1.92, 0, 1)", sample_time=period)
    audit = Audit(vessel(controllers={"main": trip}))
    claim = {"status": "ok", "evidence": "proved", "variables": ["x1"], "scale": [1]}
    audit.invariance(None, box(2, controllers=["main"]) | claim)
    assert outcomes(audit, "proved polytope") == [outcome]


def test_a_threshold_that_forgets_the_delay_is_caught():
    tables = vessel(
        controllers={"cut": law("2 - y1", active=False)},
        sets={"box": box(2)},
        supervisor={"kind": "just-in-time", "delay": 0.2, "critical_horizon": 1},
    )
    audit = Audit(tables)
    stored = audit.design["supervisor"]["supervisor"]
    audit.just_in_time(stored)
    # One sample at the limit's slope of 0.5 loses 0.05.
    audit.just_in_time(stored | {"threshold": 0.06})
    assert outcomes(audit, "proved just-in-time") == ["held", "contradicted"]


@pytest.mark.parametrize(("command", "outcome"), [("2 - y1", "held"), ("1", "contradicted")])
def test_a_guarantee_for_a_fallback_that_is_too_weak_is_caught(command, outcome, monkeypatch):
    audit = Audit(vessel(controllers={"spare": law(command)}))
    scenario = {"duration": 1}
    record = audit.study.simulate(scenario)
    event = {"time": 0.25, "kind": "switch", "to": "spare", "off": []}
    event |= {"guaranteed": True, "evidence": "proved"}
    monkeypatch.setattr(ftcopt.Result, "events", lambda _: [event])
    audit.guarantees(scenario, replay(audit.model, scenario, record))
    assert outcomes(audit, "guaranteed") == [outcome]


def test_a_certificate_for_too_small_a_fault_is_caught():
    tables = vessel(
        controllers={"main": law("2"), "cut": law("0.5", active=False)},
        faults={"f": {"min": 0, "max": 1}},
        assumptions={"start": {"x1": [0.9, 1.1]}, "parameters": {}},
        supervisor={"kind": "certified"},
    )
    audit = Audit(tables)
    audit.run()
    audit.model.declared["f"] = [0, 2]
    audit.run()
    for claim in ("proved certified", "enclosure"):
        assert outcomes(audit, claim) == ["held", "contradicted"]


def test_a_safe_verdict_that_misses_a_pulse_is_caught(monkeypatch):
    audit = Audit(vessel())
    quiet = audit.study.simulate({"duration": 1})
    monkeypatch.setattr(ftcopt.Study, "simulate", lambda *_: quiet)
    pulse = {"fault": "f", "value": "10200 * (t > 0.5431) * (t < 0.5432)"}
    path = audit.verdict({"duration": 1, "faults": [pulse]})
    assert path.excess == pytest.approx(10200 * -math.expm1(-1e-4) - 1, abs=1e-6)
    assert outcomes(audit, "safe") == ["contradicted"]


def test_a_plant_is_printed_as_the_study_that_was_audited():
    for seed in range(200):
        assert tomllib.loads(as_toml(generate(seed)[2])) == generate(seed)[2]


def test_only_whole_results_of_the_same_code_are_resumed(tmp_path):
    path, code = tmp_path / "claims.jsonl", code_digest()
    rows = [{"seed": 0, "code": code}, {"seed": 1, "code": "other"}, {"seed": 2, "code": code}]
    path.write_text("\n".join(map(json.dumps, rows))[:-5])
    assert stored_rows(path, code) == {0: rows[0]}
