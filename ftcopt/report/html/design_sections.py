"""The parts of a report that show a design: its sets, its parts, the plant and the solves."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import Any

from ftcopt.arrays import Array
from ftcopt.exhibits import Table
from ftcopt.report.data.records import DesignRecord, RunRecord
from ftcopt.report.data.text import (
    clauses,
    evidence_of,
    parts_of,
    product,
    quantity,
    sets_table,
    spot_check_failure,
    text,
)
from ftcopt.report.html.blocks import (
    Block,
    Blocks,
    beside,
    compact,
    facts,
    folded,
    paragraph,
    section,
)
from ftcopt.report.plots.setplots import planes, set_plot

EVIDENCE = {
    "proved": "proved for the nonlinear plant, under the assumptions given",
    "conditional": "proved only for an idealised loop, which differs from the one that runs",
    "linear": "exact for the linear or polytopic model only; the nonlinear plant may differ",
    "sampled": "checked at sample points only; it may fail between them",
}
STATUS = {
    "empty": "no state qualifies",
    "unbounded": "the limits do not close the set",
    "flat": "the set has no interior",
    "refuted": "a counterexample shows that it does not hold",
    "undecided": "neither shown to hold nor refuted",
}
MAX_PLANES, MAX_TITLES = 7, 6


def _badges(part: Mapping[str, Any]) -> list[tuple[str, str]]:
    status, evidence = part.get("status", "ok"), evidence_of(part)
    badges = [(part["kind"], "plain")]
    if "variables" in part and "status" in part:
        badges.append((status, {"ok": "good", "undecided": "warn"}.get(status, "bad")))
    if isinstance(evidence, str) and status == "ok":
        badges.append((evidence, "good" if evidence == "proved" else "warn"))
    if spot_check_failure(part):
        badges.append(("fails on the nonlinear plant", "bad"))
    return badges


def _exhibits(design: DesignRecord, part: str) -> list[Mapping[str, Any]]:
    return [item for item in design.data["exhibits"] if item.get("part") == part]


def folded_exhibits(
    make: Blocks,
    exhibits: Sequence[Mapping[str, Any]],
    columns: Mapping[str, Array],
    across: int = 2,
) -> list[Block]:
    """Methods' tables and charts, behind a line of their titles for each "NAME: " in those."""
    groups: dict[str, list[Mapping[str, Any]]] = {}
    for item in exhibits:
        groups.setdefault("".join(str(item.get("title")).rpartition(": ")[:2]), []).append(item)
    blocks = []
    for owner, items in groups.items():
        titles = list(
            dict.fromkeys(str(i.get("title") or "More").removeprefix(owner) for i in items)
        )
        line = owner + " · ".join(titles[:MAX_TITLES]) + " · …" * (len(titles) > MAX_TITLES)
        blocks.append(folded(line, make.exhibits(items, columns, across)))
    return blocks


def shadow_caption(design: DesignRecord, names: Sequence[str]) -> str:
    """The warning that a plot of these sets needs, if any has more than two variables."""
    if all(len(design.data["sets"][name]["variables"]) <= 2 for name in names):
        return ""
    return "A plot shows two of the variables: a point within an outline may be outside the set."


def sets_overview(make: Blocks, design: DesignRecord) -> list[Block]:
    """Several sets in one table and, where they share a plane, in one plot."""
    names = list(design.data["sets"])
    if len(names) < 2:
        return []
    found = [plane for name in names for plane in planes(design, name)]
    shared = [plane for plane in found if found.count(plane) > 1][:1]
    plots = [make.figure([set_plot(design, names, plane, [], {})], across=2) for plane in shared]
    return beside([make.table(sets_table(design.data), "")], plots)


def _compared(design: DesignRecord, name: str) -> list[str]:
    """For a control-invariant set, the controllers' sets of the same states, to draw on it."""
    sets, free = design.data["sets"], "control-invariant"
    return [
        other
        for other, found in sets.items()
        if sets[name]["kind"] == free != found["kind"]
        and found["status"] == "ok"
        and found["variables"] == sets[name]["variables"]
    ]


def set_section(
    make: Blocks,
    design: DesignRecord,
    name: str,
    results: Sequence[RunRecord],
    colour: Mapping[str, str],
) -> Block:
    """A set: what is claimed of it, on what evidence, and where the runs went."""
    found, units = design.data["sets"][name], design.data["plant"]["units"]
    status, evidence = found["status"], EVIDENCE.get(found["evidence"], found["evidence"])
    ranges = [
        f"{key} from {text(low)} to {quantity(high, units.get(key, ''))}"
        if low != high
        else f"{key} = {quantity(low, units.get(key, ''))}"
        for key, (low, high) in found.get("ranges", {}).items()
    ]
    unit = product(units.get(key, "") for key in found["variables"])
    volume = found.get("volume")
    within = _compared(design, name)
    said = {
        "Status": clauses(
            ": ".join(filter(None, [status, found.get("reason") or STATUS.get(status)]))
        ),
        "Evidence": evidence if status == "ok" else "none that this set is safe",
        "Conditions": list(found.get("conditions", ())),
        "Counterexample": [
            f"{key}: {text(value)}"
            for key, value in (found.get("counterexample") or {}).items()
            if value != {}
        ],
        "Assumptions": list(found.get("assumptions", ())),
        "Controllers": text(found.get("controllers", ())),
        "Ranges": ranges,
    }
    sizes = {
        "Variables": text(found["variables"]),
        "Coordinates": list(found.get("coordinates", ())),
        "Faces": len(found["b"]) if "b" in found else None,
        "Level": found.get("level"),
        "Volume": volume and quantity(volume, unit if len(found["variables"]) <= 4 else ""),
        "Other sets": [
            f"{other} has {100 * size / volume:.3g} % of this volume"
            for other in within
            if volume and (size := design.data["sets"][other].get("volume"))
        ],
        "Threshold of margin": found.get("threshold"),
    }
    blocks, detail = [facts(said)], [facts(sizes)]
    if shown := planes(design, name)[:MAX_PLANES]:
        plots = [set_plot(design, [name, *within], plane, results, colour) for plane in shown]
        first = make.figure(plots[:1], caption=shadow_caption(design, [name]), across=2)
        blocks = beside(blocks, [first])
        detail.append(make.figure(plots[1:]))
    detail += make.exhibits(_exhibits(design, f"sets.{name}"), {})
    blocks.append(folded("Its size and shape, and how it was found", detail))
    return section(name, blocks, badges=_badges(found))


def part_sections(
    make: Blocks, design: DesignRecord, unlike: DesignRecord | None = None
) -> list[Block]:
    """Each controller, observer, supervisor and analysis, or those that differ from ``unlike``."""
    found, others = [], parts_of(unlike.data) if unlike else {}
    # A guarantee for the whole loop comes before the parts that it does not depend on.
    for key, part in sorted(
        parts_of(design.data).items(), key=lambda p: "certificates" not in p[1]
    ):
        settings = _settings(design, key)
        if unlike and (others.get(key), _settings(unlike, key)) == (part, settings):
            continue
        shown = {k: "see design.json" if len(str(v)) > 600 else v for k, v in settings.items()}
        shown.pop("kind", None)
        evidence = part.get("evidence")
        claim = {"Evidence": EVIDENCE.get(str(evidence), evidence)}
        given = [text({k: v}) for k, v in shown.items()]
        said = facts(
            {
                "Settings": given if len(str(shown)) > 130 else shown,
                **claim,
                "Conditions": list(part.get("conditions", ())),
            }
        )
        # What a guarantee covers is a finding, and no detail.
        show = make.exhibits if "certificates" in part else partial(folded_exhibits, make)
        found.append(section(key, [said, *show(_exhibits(design, key), {})], badges=_badges(part)))
    return found


def _settings(design: DesignRecord, key: str) -> dict[str, Any]:
    return design.data.get("settings", {}).get(key, {})


def operating_point_table(design: DesignRecord) -> Table:
    """The steady value and the limits of each variable."""
    plant = design.data["plant"]
    bounds = plant.get("limits", {}) | plant.get("input_limits", {})
    rows = [
        [name, plant["units"].get(name, ""), design.operating_point.get(name)]
        + [bounds.get(name, {}).get(side) for side in ("min", "max")]
        for name in dict.fromkeys([*design.operating_point, *bounds])
        if name not in plant.get("auxiliary", ())
    ]
    caption = (
        "Limits of inputs are those at the operating point. The sample time is "
        f"{quantity(plant.get('sample_time'), plant.get('time_unit', ''))}."
    )
    columns = ["name", "unit", "value", "min", "max"]
    return Table("Operating point and limits", columns, rows, caption)


def plant_section(make: Blocks, design: DesignRecord) -> Block:
    """The model that everything rests on."""
    plant, point = design.data["plant"], operating_point_table(design)
    equations = [[f"d{name}/dt", rate] for name, rate in plant.get("equations", {}).items()]
    equations += [[f"0, for {name}", zero] for name, zero in plant.get("algebraic", {}).items()]
    equations += map(list, plant.get("definitions", {}).items())
    parameters = list(plant.get("parameters", {}).items())
    tables = [
        Table("Equations", ["term", "expression"], equations),
        Table("Parameters", ["name", "value"], parameters),
    ]
    model = folded("Equations and parameters", [make.table(t) for t in tables if t.rows])
    return section("plant", [compact(make.table(point)), model])


def solves(make: Blocks, design: DesignRecord | None, results: Iterable[RunRecord]) -> list[Block]:
    """Every optimisation: those of the designs, each once, and those of the runs."""
    results = list(results)
    offline: dict[str, list[Any]] = {}
    for owner, source in [("", design), *((result.name, result.design) for result in results)]:
        if source is None:
            continue
        evidence = {key: part.get("evidence") for key, part in parts_of(source.data).items()}
        for name, found in source.data["sets"].items():
            usable = found["status"] == "ok"
            evidence[f"sets.{name}"] = evidence_of(found) if usable else found["status"]
        seen = set(offline)
        for i, record in enumerate(source.data["records"]):
            if (key := repr(record)) not in seen:
                part = record.get("part", "")
                where = f"{part} for {owner}" if owner else part
                row = [where, *_solve(record), evidence.get(part)]
                offline[f"{key}{i}" if key in offline else key] = row
    online = [[r.name, *_solve(record)] for r in results for record in r.details.get("records", ())]
    columns = ["purpose", "problem", "solver", "status", "solves", "variables", "constraints"]
    columns += ["iterations", "time (s)", "residual"]
    tables = [
        Table("In the design", ["part", *columns, "evidence"], list(offline.values())),
        Table("In the loop", ["scenario", *columns], online),
    ]
    words = (
        "A row of several solves gives their summed iterations and time, and their worst residual. "
        "Residuals are computed from the solution, not taken from the solver."
    )
    blocks = [make.table(table) for table in tables if table.rows]
    counts = Counter(row[4] for table in tables for row in table.rows)
    line = ", ".join(f"{count} {status}" for status, count in counts.items())
    return [folded(f"Solver records: {line}", [paragraph(words), *blocks])] if blocks else []


def _solve(record: Mapping[str, Any]) -> list[Any]:
    keys = ("purpose", "problem", "solver", "status", "solves", "variables", "constraints")
    rough = [record.get(key) for key in ("seconds", "residual")]
    rough = [value and float(f"{value:.2g}") for value in rough]
    return [*map(record.get, keys), record.get("iterations"), *rough]
