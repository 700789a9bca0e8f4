from types import SimpleNamespace

import pytest

from ftcopt.cli import main

STUDY = """
format = 1
name = "lag"
time_unit = "s"
sample_time = 0.1
[parameters]
k = 1
[states]
x = { unit = "m", min = -2, max = 3, scale = 1 }
[inputs]
u = { nominal = 1, min = -5, max = 5 }
[faults]
f = { max = 10 }
[equations]
x = "-k * x + u + f"
[controllers.main]
kind = "lqr"
[scenarios.calm]
duration = 2
[scenarios."[bold]burst[/x]"]
duration = 3
faults = [{ at = 1, fault = "f", value = 10 }]
expect = "violated"
"""


@pytest.fixture
def cli(capfd, tmp_path, monkeypatch):
    """Runs a command in this process, in a folder that holds the study lag.toml."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("FTCOPT_DEBUG", raising=False)
    (tmp_path / "lag.toml").write_text(STUDY)

    def run(*arguments):
        with pytest.raises(SystemExit) as end:
            main(list(map(str, arguments)))
        out, err = capfd.readouterr()
        return SimpleNamespace(status=end.value.code, out=out, err=err)

    return run
