"""Exports that are imported on first use, so that a program waits only for what it needs."""

from __future__ import annotations

import importlib
from collections.abc import Callable, Mapping
from typing import Any


def on_first_use(package: str, homes: Mapping[str, str]) -> Callable[[str], Any]:
    """The ``__getattr__`` of ``package``. ``homes`` gives each name's module, below ftcopt."""

    def find(name: str) -> Any:
        if name not in homes:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        module = importlib.import_module(f"ftcopt.{homes[name]}")
        return module if module.__name__ == f"{package}.{name}" else getattr(module, name)

    return find
