"""What a fit returns."""

from __future__ import annotations

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ftcopt.exhibits import plain
from ftcopt.fitting.exhibits import headlines
from ftcopt.report.data.files import json_bytes
from ftcopt.report.data.folder import Location
from ftcopt.report.data.staging import locked, replace_files
from ftcopt.report.html.notebook import exhibits_html
from ftcopt.report.html.page import REPORT
from ftcopt.study.files import parse_toml
from ftcopt.study.study import Study

STUDY, SUMMARY = "fitted.toml", "fit.json"


@dataclass(frozen=True)
class FitResult:
    """A finished fit. ``summary`` is what ``fit.json`` holds."""

    summary: dict[str, Any] = field(repr=False)
    _text: str = field(repr=False)
    _page: bytes = field(repr=False)

    @property
    def parameters(self) -> dict[str, dict[str, Any]]:
        """Each ``value``, with the ``low`` and ``high`` ends of its 95 % interval.

        An end is None where the logs give none. The value is then one of many that fit as well.
        """
        return self.summary["parameters"]

    @property
    def study(self) -> Study:
        """The study of ``fitted.toml``."""
        return Study(parse_toml(self._text))

    def save(self, folder: Location) -> Path:
        """Write ``fitted.toml``, ``fit.json`` and the report; returns the folder."""
        study = self._text.encode(errors="backslashreplace")
        with locked(path := Path(folder)):
            replace_files(
                path, {STUDY: study, SUMMARY: json_bytes(self.summary), REPORT: self._page}
            )
        return path

    def __repr__(self) -> str:
        said = (
            f"{name} = {entry['value']:.5g}" if entry["identified"] else f"{name} not identified"
            for name, entry in self.parameters.items()
        )
        return f"<FitResult of {self.summary['name']!r}: {', '.join(said)}>"

    def _repr_html_(self) -> str:
        return exhibits_html(f"Fit of {self.summary['name']}", plain(headlines(self.summary)))
