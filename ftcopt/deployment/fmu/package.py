"""The FMU of a program: its description, the wrapper, and the archive."""

from __future__ import annotations

import hashlib
import io
import re
import sys
import uuid
import zipfile
from pathlib import Path
from string import Template
from xml.etree import ElementTree

from ftcopt.deployment.blocks import STATUS, Port
from ftcopt.deployment.c.building import Workshop
from ftcopt.deployment.c.graphs import template
from ftcopt.deployment.c.program import Program
from ftcopt.deployment.c.text import number
from ftcopt.errors import InputError
from ftcopt.logs.units import seconds_in

HEADERS = ("fmi2Functions.h", "fmi2FunctionTypes.h", "fmi2TypesPlatform.h")
# XML 1.0 has no way to write most of these, and a reader turns the rest into spaces.
_UNWRITABLE = re.compile("[\x00-\x1f\x7f\ud800-\udfff\ufffe\uffff]")


def _add(parent: ElementTree.Element, tag: str, **attributes: object) -> ElementTree.Element:
    given = {key: value for key, value in attributes.items() if value != ""}
    return ElementTree.SubElement(parent, tag, {k: _text(str(v)) for k, v in given.items()})


def _text(text: str) -> str:
    return _UNWRITABLE.sub(lambda found: f"<U+{ord(found[0]):04X}>", text)


class Fmu:
    """A variable's value reference counts through inputs, outputs, settings, signals and status."""

    def __init__(self, program: Program) -> None:
        self.program, self.block, self.warnings = program, program.block, []
        plant = self.block.study.plant
        if not plant.time_unit:
            self.warnings.append("The study has no time_unit, so the FMU takes it to be a second.")
        if (seconds := seconds_in(plant.time_unit or "s")) is None:
            raise InputError(
                f"is {plant.time_unit!r}, but an FMU counts seconds; use ms, s, min, h or d",
                "time_unit",
            )
        self.period = float(f"{plant.sample_time * seconds:.15g}")
        digest = hashlib.sha256(f"{program.source()}{self.period}".encode()).digest()
        self.guid = f"{{{uuid.UUID(bytes=digest[:16])}}}"

    def sources(self) -> dict[str, str]:
        """The wrapper, and the standard's headers."""
        import fmpy

        name, home = self.program.name, Path(fmpy.__file__).parent / "c-code"
        parts = {"name": name, "NAME": name.upper(), "guid": self.guid}
        parts |= {"period": number(self.period), "is_plant": number(self.block.is_plant)}
        first = ", ".join(number(float(port.first)) for port in (*self.block.inputs, Port("")))
        wrapper = Template(template("wrapper.c", __package__))
        headers = {file: (home / file).read_text("ascii", "ignore") for file in HEADERS}
        return {f"{name}_fmu.c": wrapper.substitute(parts, first_inputs=first)} | headers

    def description(self) -> bytes:
        """modelDescription.xml."""
        block, name = self.block, self.program.name
        root = ElementTree.Element(
            "fmiModelDescription",
            fmiVersion="2.0",
            modelName=_text(block.study.name) or name,
            guid=self.guid,
            generationTool="ftcopt",
            variableNamingConvention="flat",
        )
        abilities = ("canHandleVariableCommunicationStepSize", "canGetAndSetFMUstate")
        flags = dict.fromkeys((*abilities, "canSerializeFMUstate"), "true")
        files = _add(_add(root, "CoSimulation", modelIdentifier=name, **flags), "SourceFiles")
        for file in (f"{name}_fmu.c", f"{name}.c"):
            _add(files, "File", name=file)
        status = Port(STATUS, about="1 a bad input, 2 a command was kept, 4 inaccurate; or a sum")
        groups = [
            (block.inputs, "input", "continuous"),
            (block.outputs, "output", "discrete"),
            (block.settings, "parameter", "tunable"),
            ([*block.signals, status], "local", "discrete"),
        ]
        if units := {_text(port.unit): None for ports, *_ in groups for port in ports if port.unit}:
            defined = _add(root, "UnitDefinitions")
            for unit in units:
                _add(defined, "Unit", name=unit)
        categories = _add(root, "LogCategories")
        for category in ("logEvents", "logStatusWarning", "logStatusError"):
            _add(categories, "Category", name=category)
        _add(
            root,
            "DefaultExperiment",
            startTime=0,
            stopTime=1000 * self.period,
            stepSize=self.period,
        )
        variables = _add(root, "ModelVariables")
        for ports, causality, variability in groups:
            for port in ports:
                variable = _add(
                    variables,
                    "ScalarVariable",
                    name=port.name,
                    valueReference=len(variables),
                    description=port.about,
                    causality=causality,
                    variability=variability,
                )
                start = number(float(port.first)) if causality in ("input", "parameter") else ""
                _add(variable, "Real", unit=port.unit, start=start)
        structure = _add(root, "ModelStructure")
        for tag in ("Outputs", "InitialUnknowns") if block.outputs else ():
            unknowns = _add(structure, tag)
            for i in range(len(block.outputs)):
                # Outputs change in a step only, so a host finds no algebraic loop through them.
                _add(unknowns, "Unknown", index=len(block.inputs) + i + 1).set("dependencies", "")
        ElementTree.indent(root)
        return ElementTree.tostring(root, "UTF-8", xml_declaration=True)

    def packed(self, workshop: Workshop) -> bytes:
        """The archive, from a workshop that holds all the sources."""
        name = self.program.name
        system, ending = ("darwin", "dylib") if sys.platform == "darwin" else ("linux", "so")
        binary = f"binaries/{system}{64 if sys.maxsize > 2**32 else 32}/{name}.{ending}"
        library = workshop.linked(f"{name}_fmu.c", "-shared")
        files = {"modelDescription.xml": self.description(), binary: library.read_bytes()}
        for ending in (".h", ".c", "_fmu.c", "_selftest.c"):
            files[f"sources/{name}{ending}"] = (workshop.path / f"{name}{ending}").read_bytes()
        with zipfile.ZipFile(packed := io.BytesIO(), "w") as archive:
            for file, content in files.items():
                # A fixed date makes the same study give the same bytes.
                entry = zipfile.ZipInfo(file)
                entry.external_attr = (0o100755 if file == binary else 0o100644) << 16
                archive.writestr(entry, content, zipfile.ZIP_DEFLATED)
        return packed.getvalue()
