"""The base of every table of a study file, and the one way in which a table is validated."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping
from typing import Annotated, Any, Self, TypeVar

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    WithJsonSchema,
    model_validator,
)

from ftcopt.errors import InputError, unknown

# The minus signs and dashes that come with text pasted from a paper.
MINUS_SIGNS = str.maketrans(dict.fromkeys("\u2212\u2010\u2011\u2012\u2013\ufe63\uff0d", "-"))
_NEGATIVE = re.compile(r"\s*-\s*\d*\.?\d+([eE][-+]?\d+)?\s*")


def _number(value: Any) -> Any:
    if isinstance(value, bool):
        raise InputError("must be a number, not true or false")
    if isinstance(value, str):
        try:
            return float(value.translate(MINUS_SIGNS))
        except ValueError:
            raise InputError(
                f"must be a number such as 1.5 or 2e-3, not {value[:40]!r}; units go under 'unit'"
            ) from None
    return value


def _formula(value: Any) -> Any:
    if isinstance(value, str):
        return value
    if isinstance(value, bool) or not hasattr(value, "__float__"):
        raise InputError("must be a number, or an expression in quotes")
    if abs(value) > 1.7e308 or not math.isfinite(value):
        raise InputError(f"must be a finite number, not {str(value)[:20]}")
    return repr(float(value))


def _names(value: Any) -> Any:
    names = [value] if isinstance(value, str) else value
    if isinstance(names, list | tuple):
        for name in names:
            if names.count(name) > 1:
                raise InputError(f"lists {name!r} twice")
    return names


Number = Annotated[float, BeforeValidator(_number)]
Positive = Annotated[float, Field(gt=0), BeforeValidator(_number)]
NonNegative = Annotated[float, Field(ge=0), BeforeValidator(_number)]
Formula = Annotated[str, BeforeValidator(_formula), WithJsonSchema({"type": ["number", "string"]})]
Names = Annotated[
    list[str],
    BeforeValidator(_names),
    WithJsonSchema({"type": ["array", "string"], "items": {"type": "string"}}),
]
Weight = Number | list[Number] | list[list[Number]]


class Settings(BaseModel):
    """A frozen table. The string under a field is its entry in the schema and the manual."""

    model_config = ConfigDict(
        extra="forbid",
        frozen=True,
        allow_inf_nan=False,
        use_attribute_docstrings=True,
        defer_build=True,
        protected_namespaces=(),
    )

    def __init__(self, /, **settings: Any) -> None:
        try:
            super().__init__(**settings)
        except ValidationError as failure:
            raise _explained(failure, settings, type(self).__name__) from None

    # Pydantic then builds nested tables by itself, so that their errors keep their whole key.
    __init__.__pydantic_base_init__ = True  # type: ignore[attr-defined]

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, table: Any) -> Any:
        if not isinstance(table, Mapping):
            return table
        keys = [field.alias or name for name, field in cls.model_fields.items()]
        for key in table:
            if key not in keys:
                raise unknown("key", str(key), keys, str(key)[:80])
        return {key: _plain(value) for key, value in table.items()}


def _plain(value: Any) -> Any:
    if isinstance(value, str) and _NEGATIVE.fullmatch(value.translate(MINUS_SIGNS)):
        return value.translate(MINUS_SIGNS)
    return value.tolist() if hasattr(value, "tolist") else value


class Range(Settings):
    """An interval."""

    min: Number
    """The least value."""
    max: Number
    """The greatest value."""

    @model_validator(mode="before")
    @classmethod
    def _short_forms(cls, value: Any) -> Any:
        if isinstance(value, list | tuple) and len(value) == 2:
            return {"min": value[0], "max": value[1]}
        return {"min": value, "max": value} if isinstance(value, int | float | str) else value

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        check_order(self.min, self.max)
        return self


class Permitted(Settings):
    """The values that an estimate may take. `[low, high]` stands for the table with both."""

    min: Number | None = None
    """The least value. Default: none."""
    max: Number | None = None
    """The greatest value. Default: none."""

    @model_validator(mode="before")
    @classmethod
    def _pair(cls, value: Any) -> Any:
        if isinstance(value, list | tuple) and len(value) == 2:
            return {"min": value[0], "max": value[1]}
        return value

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.min is not None and self.max is not None and self.min >= self.max:
            raise InputError(f"needs a min below its max, not {self.min:g} and {self.max:g}")
        return self


def check_order(least: float | None, greatest: float | None, key: str = "") -> None:
    """Refuse a ``min`` that lies above its ``max``."""
    if least is not None and greatest is not None and least > greatest:
        raise InputError(f"min ({least:g}) is above max ({greatest:g}); swap or correct them", key)


class Whole(dict[str, Any]):
    """The table of an object made in Python. What it leaves out has its default."""


def merged(base: Any, over: Any) -> Any:
    """``over`` laid on ``base``. Tables merge, but a whole one or another kind replaces.

    ``false`` removes a table.
    """
    if not (isinstance(base, dict) and isinstance(over, dict)) or isinstance(over, Whole):
        return over
    if over.get("kind", base.get("kind")) != base.get("kind") and len(over) > 1:
        return over
    result = dict(base)
    for key, value in over.items():
        if value is False and isinstance(base.get(key), dict):
            del result[key]
        else:
            result[key] = merged(base.get(key), value)
    return result


Table = TypeVar("Table", bound=BaseModel)


def validated(model: type[Table], table: Any, key: str = "") -> Table:
    """Validate ``table``, turning pydantic's list of complaints into one line."""
    try:
        return model.model_validate(table)
    except ValidationError as failure:
        raise _explained(failure, table, key) from None


def _explained(failure: ValidationError, table: Any, key: str) -> InputError:
    # Of a union's alternatives, the one that got deepest is what the user meant.
    found = [(_path(table, error), error) for error in failure.errors()]
    path, error = max(found, key=lambda pair: (len(pair[0]), pair[1]["type"] == "value_error"))
    cause = error.get("ctx", {}).get("error")
    if isinstance(cause, InputError):
        message, path = cause.message, [*path, cause.key]
    elif error["type"] == "missing":
        message = "is missing; add it"
    elif error["type"] in ("model_type", "dict_type", "model_attributes_type"):
        message = f"must be a table, {{ key = value }}, not {str(error['input'])[:40]!r}"
    elif error["type"] == "int_type" and isinstance(error["input"], str):
        message = f"must be a whole number without quotes, not the text {error['input'][:40]!r}"
    elif cause is not None:
        message = str(cause)
    else:
        wanted = re.sub(r"^\w+ should", "must", error["msg"])
        message = f"{wanted}, not {str(error['input'])[:40]!r}"
    where = key
    for part in filter(None, path):
        where += part if part.startswith("[") or not where else "." + part
    return InputError(message, where)


def _path(table: Any, error: Any) -> list[str]:
    """The keys that lead to a complaint, without the type names that pydantic mixes in."""
    path = []
    for part in error["loc"]:
        if isinstance(table, Mapping) and part in table:
            table = table[part]
            path.append(str(part))
        elif isinstance(table, list | tuple) and isinstance(part, int) and part < len(table):
            table = table[part]
            path.append(f"[{part}]")
    if error["type"] == "missing":
        path.append(str(error["loc"][-1]))
    return path
