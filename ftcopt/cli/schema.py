"""The JSON Schema of study files, made from the same classes that validate them."""

from __future__ import annotations

from typing import Any

from pydantic.json_schema import models_json_schema

from ftcopt.campaign.settings import Campaign
from ftcopt.fitting.settings import Fit
from ftcopt.logs.settings import Replay
from ftcopt.monitoring.live.settings import Monitoring
from ftcopt.protection.settings import Protect
from ftcopt.simulation import Controller
from ftcopt.study.kinds import KINDS, kind_class
from ftcopt.study.tables import StudyTables
from ftcopt.study.units import Composition

_NUMBER, _TEXT = {"type": "number"}, {"type": "string"}
_SHORT_FORMS: dict[str, list[Any]] = {
    "Output": [_TEXT],
    "Addition": [_TEXT],
    "Noise": [_NUMBER],
    "Signal": [{"type": "array"}],
    "Permitted": [{"type": "array", "items": _NUMBER, "minItems": 2, "maxItems": 2}],
    "Axis": [{"not": {"type": "object"}}],
    "Range": [_NUMBER, {"type": "array", "items": _NUMBER, "minItems": 2, "maxItems": 2}],
}


def study_schema() -> dict[str, Any]:
    """The schema, with every kind that is known now."""
    kinds = {
        role: {kind: kind_class(role, kind) for kind in names} for role, names in KINDS.items()
    }
    models: list[Any] = [StudyTables, Composition, Campaign, Replay, Monitoring, Fit, Protect]
    models.append(Controller)
    models += [model for classes in kinds.values() for model in classes.values()]
    references, schema = models_json_schema(
        [(model, "validation") for model in models], ref_template="#/definitions/{model}"
    )
    definitions = _without_null(schema["$defs"])
    root = definitions.pop("StudyTables")
    for name, forms in _SHORT_FORMS.items():
        definitions[name] = {"anyOf": [definitions[name], *forms]}
    # Over a named plant or a range of members, any table or key may be left out.
    root.pop("required")
    root["anyOf"] = [{"required": keys} for keys in (["states", "equations"], ["plant"], ["units"])]
    for name in ("Constraint", "Algebraic"):
        definitions[name].pop("required")
    definitions["Output"]["anyOf"][0].pop("required")
    keys = root["properties"]
    formula = keys["parameters"]["additionalProperties"]
    members = {"type": "array", "items": formula}
    keys["parameters"]["additionalProperties"] = {"anyOf": [formula, members]}
    keys |= definitions.pop("Composition")["properties"]
    tables: dict[str, Any] = {
        "campaign": Campaign,
        "replay": Replay,
        "monitor": Monitoring,
        "fit": Fit,
    }
    tables["protect"] = Protect
    for key, model in tables.items():
        keys[key] = {"description": keys[key]["description"]} | references[model, "validation"]
    for role, classes in kinds.items():
        cases = [
            {
                "if": {"properties": {"kind": {"const": kind}}},
                "then": references[model, "validation"],
            }
            for kind, model in classes.items()
        ]
        part = {
            "type": "object",
            "required": ["kind"],
            "properties": {"kind": {"anyOf": [{"enum": list(classes)}, _TEXT]}},
            "allOf": cases,
        }
        keys[role] |= part if role == "supervisor" else {"additionalProperties": part}
    draft = "http://json-schema.org/draft-07/schema#"
    return {"$schema": draft, **root, "title": "ftcopt study", "definitions": definitions}


def _without_null(schema: Any) -> Any:
    """TOML has no null, and pydantic's titles only repeat the keys."""
    if isinstance(schema, list):
        return [_without_null(item) for item in schema if item != {"type": "null"}]
    if not isinstance(schema, dict):
        return schema
    result = {
        key: _without_null(value)
        for key, value in schema.items()
        if value is not None and not (key == "title" and isinstance(value, str))
    }
    return result.pop("anyOf")[0] | result if len(result.get("anyOf", ())) == 1 else result
