"""Audits many plants, and words the result."""

import json
import signal
import time
import traceback
from collections import Counter
from dataclasses import asdict

import ftcopt
from tests.claims.audit import Audit
from tests.claims.plants import generate

OUTCOMES = ("held", "contradicted", "not claimed")


class OutOfTime(BaseException):
    """Not an Exception, so that nothing on the way takes it for a failed solve."""


def examine(seed, seconds=None):
    """One plant's row of results. It ends as audited, refused, out of time or crashed."""
    family, features, tables = generate(seed)
    row, audit, began = (
        {"seed": seed, "family": family, "features": features},
        None,
        time.process_time(),
    )
    try:
        try:
            _set_timer(seconds)
            audit = Audit(tables, seed)
            audit.run()
        finally:
            _set_timer(seconds and 0)
        row["end"] = "audited"
    except (Exception, OutOfTime) as error:
        # CasADi turns an exception from a signal handler into one of its own.
        if isinstance(error, OutOfTime) or (seconds and time.process_time() - began > seconds):
            row["end"] = "out of time"
        elif isinstance(error, ftcopt.FtcoptError):
            row |= {"end": "refused", "error": str(error)}
        else:
            row |= {"end": "crashed", "error": traceback.format_exc()}
    row["findings"] = [asdict(finding) for finding in audit.findings] if audit else []
    return row | {"seconds": round(time.process_time() - began, 3)}


def _set_timer(seconds):
    def stop(*_):
        raise OutOfTime

    if seconds is not None and hasattr(signal, "SIGPROF"):
        signal.signal(signal.SIGPROF, stop)
        signal.setitimer(signal.ITIMER_PROF, seconds, 1 if seconds else 0)


def count(rows):
    return Counter((each["claim"], each["outcome"]) for row in rows for each in row["findings"])


def tally(rows):
    counts, ends = count(rows), Counter(row["end"] for row in rows)
    lines = [f"{'claim':22}" + "".join(f"{outcome:>14}" for outcome in OUTCOMES)]
    for claim in sorted({claim for claim, _ in counts}):
        lines.append(f"{claim:22}" + "".join(f"{counts[claim, each]:14}" for each in OUTCOMES))
    lines.append(f"{len(rows)} plants: " + ", ".join(f"{n} {end}" for end, n in ends.most_common()))
    lines.append(f"{sum(row['seconds'] for row in rows) / len(rows):.2f} CPU-seconds a plant")
    return "\n".join(lines)


def faults(rows):
    """Each contradiction and crash, as a study file that says what is wrong."""
    for row in rows:
        found = [each for each in row["findings"] if each["outcome"] == "contradicted"]
        if not found and row["end"] != "crashed":
            continue
        tables = generate(row["seed"])[2]
        lines = [f"Plant {row['seed']}: {', '.join([row['family'], *row['features']])}"]
        lines += row.get("error", "").splitlines()
        for number, each in enumerate(found, 1):
            lines.append(f"witness-{number} contradicts '{each['claim']}': {each['detail']}")
            tables.setdefault("scenarios", {})[f"witness-{number}"] = each["scenario"]
        yield "".join(f"# {line}\n" for line in lines) + as_toml(tables)


def as_toml(tables):
    plain = {key: value for key, value in tables.items() if not isinstance(value, dict)}
    lines = _pairs(plain)
    for name, table in tables.items():
        lines += [] if name in plain else [f"[{name}]", *_pairs(table)]
    return "\n".join(lines) + "\n"


def _pairs(table):
    return [f"{key} = {_inline(value)}" for key, value in table.items()]


def _inline(value):
    if isinstance(value, dict):
        return "{ " + ", ".join(_pairs(value)) + " }"
    if isinstance(value, list):
        return "[" + ", ".join(map(_inline, value)) + "]"
    return json.dumps(value)
