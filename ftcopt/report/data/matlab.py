"""A design as a .mat file."""

from __future__ import annotations

import io
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from scipy.io import savemat

from ftcopt.report.data.staging import locked, replace_files

_FOR_THE_REPORT = ("exhibits", "uses", "checksum")


def write_mat(data: Mapping[str, Any], path: Path) -> None:
    """Write each key of ``design.json`` as a variable, with tables as structs."""
    content = _converted({key: item for key, item in data.items() if key not in _FOR_THE_REPORT})
    buffer = io.BytesIO()
    savemat(buffer, content, long_field_names=True, oned_as="column")
    with locked(path.parent):
        replace_files(path.parent, {path.name: buffer.getvalue()})


def _converted(value: Any) -> Any:
    if isinstance(value, Mapping):
        fields: dict[str, Any] = {}
        for key, item in value.items():
            name = re.sub(r"\W", "_", key, flags=re.ASCII)
            stem = name = (name if name[:1].isalpha() else "x" + name)[:58]
            while name in fields:
                name = f"{stem}_{len(fields) + len(name)}"
            fields[name] = _converted(item)
        return fields
    if not isinstance(value, list):
        return np.nan if value is None else value if isinstance(value, str | bool) else float(value)
    array = np.empty(len(value), dtype=object)
    for i, item in enumerate(value):
        array[i] = _converted(item)
    numeric = all(np.asarray(item).dtype.kind == "f" for item in array)
    if numeric and len({np.shape(item) for item in array}) <= 1:
        return np.array(array.tolist(), dtype=float)
    return array
