"""Exports a study: builds the block, writes its C, tests that, and stores it."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any

from ftcopt.deployment import notes
from ftcopt.deployment.blocks import Block, control_system, plant_model
from ftcopt.deployment.c.building import Workshop
from ftcopt.deployment.c.program import Program
from ftcopt.deployment.fmu.package import Fmu
from ftcopt.deployment.refusals import check_exportable
from ftcopt.deployment.vectors import Vectors, gap_to, inputs_of, pulses, recorded
from ftcopt.errors import DesignError, InputError, located, unknown
from ftcopt.interrupts import interruptible
from ftcopt.report.data.files import file_stem, json_bytes
from ftcopt.report.data.staging import check_writable, locked, replace_files
from ftcopt.report.data.text import design_warnings
from ftcopt.report.results import load_designs
from ftcopt.simulation import Scenario
from ftcopt.solvers.graphs.native import compiler
from ftcopt.study.study import Folder, Progress, Study

TARGETS = ("c", "fmu")


@interruptible()
def export(
    study: Study,
    folder: Folder,
    to: str = "c",
    *,
    scenario: str | None = None,
    plant: bool = False,
    progress: Progress | None = None,
) -> dict[str, Any]:
    """Write the observers, supervisor and controllers into ``folder``, as C or as an FMU.

    With ``plant``, write the plant instead. A ``scenario`` gives its noise, set points and changes
    to the study; to a plant, its start and parameters. Returns what ``export.json`` holds.
    """
    if to not in TARGETS:
        raise unknown("target", to, TARGETS, "to")
    if to == "fmu" and compiler() is None:
        raise InputError("an FMU needs a C compiler for its binary; install one, or set CC")
    say, path = progress or (lambda *_: None), Path(folder)
    check_writable(path)
    variant, given, simulated = study.resolve(scenario or Scenario())
    warnings: list[str] = []
    if not plant:
        if not any(
            variant.parts.settings[role] for role in ("controllers", "observers", "supervisor")
        ):
            raise InputError(
                "has no controller or observer; add one, or export its plant", file=study.file
            )
        warnings += design_warnings(variant.design(progress, load_designs(path)).data)
    say("Writing the code", None)
    with located(file=study.file):
        block = plant_model(variant, given, simulated) if plant else control_system(variant, given)
        tunable = [port.name for port in block.settings]
        check_exportable(variant, block.engine, block.opened(), block.feed, tunable)
        block.opened()
        program = Program(block)
        fmu = Fmu(program) if to == "fmu" else None
    warnings += [*notes.cautions(block, scenario is not None), *(fmu.warnings if fmu else ())]
    name, budget = program.name, program.budget()
    told = [*notes.meaning(block), notes.cost(budget), *(f"Warning: {text}" for text in warnings)]
    sources = {f"{name}.h": program.header(told), f"{name}.c": program.source()}

    say("Recording the self-test", None)
    vectors, test = _recorded(study, block, scenario)
    sources[f"{name}_selftest.c"] = program.self_test(vectors)
    files = {file: text.encode() for file, text in sources.items()}
    if compiler() is None:
        warnings.append("There is no C compiler here, so the self-test has not been run.")
    else:
        say("Compiling", None)
        with Workshop(sources | (fmu.sources() if fmu else {}), f"{name}.c", bool(fmu)) as workshop:
            test |= _tested(workshop, name)
            files = (
                {f"{file_stem(study.name)}{'-plant' * plant}.fmu": fmu.packed(workshop)}
                if fmu
                else files
            )
    made = {
        "name": study.name,
        "exported": "plant" if plant else "control",
        "to": to,
        "scenario": scenario,
        "files": list(files),
        "prefix": name,
        "sample_time": variant.plant.sample_time,
        **{
            key: [port.name for port in getattr(block, key)]
            for key in ("inputs", "outputs", "settings")
        },
        **budget,
        "self_test": test,
        "notes": [notes.cost(budget), *notes.tested(test)],
        "warnings": warnings,
    }
    files[record := f"export{'-plant' * plant}.json"] = json_bytes(made)
    with locked(path):
        replace_files(path, files)
    return json.loads(files[record])


def _recorded(study: Study, block: Block, name: str | None) -> tuple[Vectors, dict[str, Any]]:
    """A control system gets the readings of that scenario, else of the first with a fault."""
    plain = {key: each for key, each in study.scenarios.items() if not each.set and each.supervised}
    name = name or max(plain, key=lambda key: bool(plain[key].faults), default=None)
    result = None if block.is_plant else study.simulate(name or Scenario(), detailed=False)
    vectors = recorded(
        block, inputs_of(block, result) if result and len(result["t"]) else pulses(block)
    )
    if not len(vectors.inputs):
        raise DesignError("the exported loop cannot take its first step, so it cannot be tested")
    return vectors, {
        "scenario": result and name,
        "samples": len(vectors.inputs),
        "events": len(vectors.events),
        "tolerance": vectors.tolerance,
        "gap_to_scenario": result and gap_to(result, block, vectors),
        "passed": None,
    }


def _tested(workshop: Workshop, name: str) -> dict[str, Any]:
    passed, said = workshop.self_test(f"{name}_selftest.c")
    if not passed:
        raise DesignError(
            "the compiled code does not give what the simulator does, so nothing is written "
            f"({said.get('FAILED', 'it crashed')}; {said.get('first difference', 'in an output')})"
        )
    return {"passed": True, "largest_error": float(said["largest error"])}
