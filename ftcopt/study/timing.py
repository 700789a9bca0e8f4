"""How long a run took to reach a limit, and for how much of that an action could have saved it."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from ftcopt.errors import FtcoptError
from ftcopt.simulation import Context, Run
from ftcopt.simulation.protocol.method import Truth
from ftcopt.solvers.record import SolverRecord
from ftcopt.study.kinds import check_suited

# Nobody has asked for this search, so it is coarse and its work is bounded. The bound counts
# iterations and not seconds, so that the answer is the same on every machine.
ELEMENTS, MOST_STATES, MOST_ITERATIONS = 20, 10, 800
_ASK = "the analysis physical-limit searches further"


def timing(run: Run, analyses: Mapping[str, Any], later: float | None) -> dict[str, Any]:
    """The summary's times, as far as they cost nothing. ``later`` is a crossing after the end."""
    crossing = run.violations[0]["time"] if run.violations else later
    since = min((fault.at for fault in run.scenario.faults), default=0.0)
    since = since if crossing is None or since <= crossing else 0.0
    found: dict[str, Any] = {
        "counted_from": since,
        "time_to_limit": None if crossing is None else crossing - since,
        "time_to_act": None,
        "last_chance": None,
    }
    for name, analysis in analyses.items():
        asked = run.results.get(name, {}) if analysis.kind == "physical-limit" else {}
        if asked.get("since") == since and asked["limits"]["status"] != "no-limit":
            answer = (asked["limits"][key] for key in ("status", "reason", "delay"))
            return found | _entry(*answer, frozen=bool(asked["frozen"]))
    return found


def last_chance(context: Context, truth: Truth, run: Run, since: float) -> dict[str, Any]:
    """The time to act, for a run that crossed a limit: its physical limit, with every input."""
    from ftcopt.analysis.physical_limit.online import latest_takeover
    from ftcopt.analysis.physical_limit.search import Answer

    plant, spent = truth.plant, 0

    def count(record: SolverRecord) -> None:
        nonlocal spent
        if (spent := spent + record.iterations) > MOST_ITERATIONS:
            raise FtcoptError(f"a quick search did not settle it; {_ASK}")

    if not plant.inputs:
        return _entry("too-late", "the plant has no input")
    if len(plant.states) > MOST_STATES:
        return _entry("unconfirmed", f"the plant is too large for a quick search; {_ASK}")
    if plant.ode.rates != context.plant.ode.rates:
        return _entry("unconfirmed", "the simulated plant's rate limits are not the model's")
    try:
        check_suited("analyses", "physical-limit", context.plant)
        answer = latest_takeover(context, truth, run, count, since=since, elements=ELEMENTS)
    except FtcoptError as error:
        answer = Answer("unconfirmed", error.message)
    delay = answer.time - since if answer.status == "found" and answer.time is not None else None
    return _entry(answer.status, answer.reason, delay, frozen=answer.frozen)


def _entry(
    status: str, reason: str, delay: float | None = None, *, frozen: bool = False
) -> dict[str, Any]:
    chance = {"status": status, "reason": reason, "frozen": frozen}
    return {"time_to_act": delay, "last_chance": chance}
