import sys

import pytest

from ftcopt.report.data.staging import replace_files


@pytest.mark.skipif(sys.platform == "win32", reason="needs locks")
def test_what_a_killed_writer_left_goes_and_a_live_writer_is_not_disturbed(tmp_path):
    (tmp_path / ".writing-dead").mkdir()
    (tmp_path / ".writing-dead" / "new0").write_text("half")

    def slowly():
        yield b"first "
        replace_files(tmp_path, {"b": b"other"})
        yield b"second"

    replace_files(tmp_path, {"a": slowly()})
    found = {path.name: path.read_text() for path in tmp_path.iterdir()}
    assert found == {"a": "first second", "b": "other"}
