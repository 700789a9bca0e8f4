"""What :func:`protect` returns, and the files that it is stored as."""

from __future__ import annotations

import csv
import io
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ftcopt.errors import InputError
from ftcopt.exhibits import plain
from ftcopt.protection import exhibits
from ftcopt.report.data.files import inert, json_bytes
from ftcopt.report.data.folder import Location
from ftcopt.report.data.staging import locked, replace_files
from ftcopt.report.html.notebook import exhibits_html
from ftcopt.report.html.page import REPORT
from ftcopt.study.files import parse_toml
from ftcopt.study.study import Study

STUDY, SUMMARY, SHEET = "protected.toml", "protection.json", "protection.csv"


def check_target(folder: Location, source: str) -> None:
    """Refuse to write over the very study that was read."""
    if (
        source
        and (target := Path(folder, STUDY)).exists()
        and Path(source).exists()
        and target.samefile(source)
    ):
        raise InputError(
            "would be overwritten; copy it elsewhere, or choose another --out", file=source
        )


@dataclass(frozen=True)
class Protection:
    """A plant's failure modes and its protection. ``summary`` is what ``protection.json`` holds."""

    summary: dict[str, Any] = field(repr=False)
    _text: str = field(repr=False)
    _page: bytes = field(repr=False)
    _source: str = field(repr=False)

    @property
    def modes(self) -> dict[str, dict[str, Any]]:
        """Each failure mode by name, the worst first."""
        return self.summary["modes"]

    @property
    def study(self) -> Study:
        """The study of ``protected.toml``."""
        return Study(parse_toml(self._text))

    def save(self, folder: Location) -> Path:
        """Write the study, the summary, the spreadsheet and the report; returns the folder."""
        check_target(folder, self._source)
        table, sheet = exhibits.spreadsheet(self.summary), io.StringIO()
        rows = (
            [inert(c) if isinstance(c, str) else c for c in row]
            for row in (table.columns, *table.rows)
        )
        csv.writer(sheet).writerows(rows)
        files = {
            STUDY: self._text.encode(errors="backslashreplace"),
            SUMMARY: json_bytes(self.summary),
            # Without the mark at its start, Excel takes the file for the local code page.
            SHEET: sheet.getvalue().encode("utf-8-sig", "backslashreplace"),
            REPORT: self._page,
            # Another command in this folder replaces the report, and could not rebuild this one.
            "protection.html": self._page,
        }
        with locked(path := Path(folder)):
            replace_files(path, files)
        return path

    def __repr__(self) -> str:
        return f"<Protection of {self.summary['name']!r}: {exhibits.headline(self.summary)}>"

    def _repr_html_(self) -> str:
        tables = [exhibits.modes_table(self.summary), exhibits.scheme_table(self.summary)]
        return exhibits_html(exhibits.headline(self.summary), plain(tables))
