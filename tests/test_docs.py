"""Runs the examples of the README and the manual, page by page, each in an empty folder."""

import re
import shlex
import subprocess
import sys
import tomllib
from pathlib import Path

import matplotlib
import pytest

import ftcopt
from ftcopt.cli import main

ROOT = Path(__file__).resolve().parents[1]
BLOCK = re.compile(r"^```(python|toml|sh)\n(.*?)^```", re.DOTALL | re.MULTILINE)
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def check_toml(text):
    """A block headed by a file name adds to that study; one headed by its format is a study."""
    tomllib.loads(text)
    named = re.match(r"# (\S+\.toml)\n", text)
    if named or text.startswith("format = 1"):
        path = Path(named[1] if named else "example.toml")
        with path.open("a" if named else "w", encoding="utf-8") as file:
            file.write(text)
        ftcopt.load_study(path).check()


def is_long(line):
    """A search takes a minute or so, and what reads its result must wait for it."""
    return line.startswith("ftcopt ") and "protect" in line


def run_commands(text, monkeypatch, whole):
    for line in text.replace("\\\n", " ").splitlines():
        if line.startswith("ftcopt ") and (whole or not is_long(line)):
            monkeypatch.setattr(sys, "argv", shlex.split(line, comments=True))
            with pytest.raises(SystemExit) as ended:
                main()
            assert not ended.value.code, line


def cases():
    for page in PAGES:
        blocks, name = BLOCK.findall(page.read_text(encoding="utf-8")), page.relative_to(ROOT)
        if blocks:
            yield pytest.param(page, False, id=str(name))
        if any(is_long(line) for _, text in blocks for line in text.splitlines()):
            yield pytest.param(page, True, id=f"{name}, whole", marks=pytest.mark.long)


@pytest.mark.parametrize(("page", "whole"), list(cases()))
def test_examples(page, whole, tmp_path, monkeypatch):
    matplotlib.use("Agg")
    monkeypatch.chdir(tmp_path)
    scope = {"__name__": "example"}
    for block in BLOCK.finditer(page.read_text(encoding="utf-8")):
        language, text = block.groups()
        if language == "python":
            # Tracebacks and pydantic both look a line up in the page by its number.
            above = "\n" * block.string.count("\n", 0, block.start(2))
            exec(compile(above + text, str(page), "exec"), scope)
        elif language == "toml":
            check_toml(text)
        else:
            run_commands(text, monkeypatch, whole)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_somewhere(page):
    text = re.sub(r"```.*?```|`[^`]*`", "", page.read_text(encoding="utf-8"), flags=re.DOTALL)
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", text)
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_references_are_up_to_date(tmp_path):
    subprocess.run([sys.executable, ROOT / "tools" / "reference.py", tmp_path], check=True)
    for name in ("keys.md", "api.md"):
        assert (ROOT / "docs" / name).read_bytes() == (tmp_path / name).read_bytes(), "make docs"


def test_the_manual_builds_with_every_page_in_its_menu(tmp_path):
    command = [sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", tmp_path]
    built = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert built.returncode == 0, built.stderr
