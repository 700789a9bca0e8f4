"""Tries to contradict what ftcopt claims of many random plants: python -m tests.claims."""

import argparse
import hashlib
import json
import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import ftcopt
from tests.claims.survey import examine, faults, tally


def code_digest():
    """Results are resumed only if neither ftcopt nor the auditor has changed."""
    folders = (Path(ftcopt.__file__).parent, Path(__file__).parent)
    files = [file for folder in folders for file in sorted(folder.rglob("*.py"))]
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()[:16]


def stored_rows(path, code):
    # What follows the last newline was cut short by an interrupt.
    lines = path.read_text().split("\n")[:-1] if path.exists() else []
    return {row["seed"]: row for row in map(json.loads, lines) if row["code"] == code}


def main(arguments=None):
    parser = argparse.ArgumentParser(prog="python -m tests.claims", description=__doc__)
    parser.add_argument("--plants", type=int, default=2000, help="how many plants")
    parser.add_argument("--first", type=int, default=0, help="the first plant's number")
    parser.add_argument("--workers", type=int, help="how many processes; default: one a core")
    parser.add_argument("--seconds", type=float, default=10, help="CPU time allowed for a plant")
    parser.add_argument("--results", type=Path, default=Path("build/claims.jsonl"))
    options, code = parser.parse_args(arguments), code_digest()
    seeds = range(options.first, options.first + options.plants)
    rows = stored_rows(options.results, code)
    options.results.parent.mkdir(parents=True, exist_ok=True)
    options.results.write_text("".join(json.dumps(row) + "\n" for row in rows.values()))
    missing = [seed for seed in seeds if seed not in rows]
    pool = ProcessPoolExecutor(options.workers)
    try:
        for row in pool.map(partial(examine, seconds=options.seconds), missing):
            rows[row["seed"]] = row
            with options.results.open("a") as file:
                file.write(json.dumps(row | {"code": code}) + "\n")
            if sys.stderr.isatty():
                print(f"plant {row['seed']}", end="\r", file=sys.stderr)
    finally:
        pool.shutdown(cancel_futures=True)
    asked = [rows[seed] for seed in seeds]
    found = list(faults(asked))
    print(*found, tally(asked), sep="\n")
    return int(bool(found))


if __name__ == "__main__":
    sys.exit(main())
