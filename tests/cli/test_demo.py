from pathlib import Path

import pytest


@pytest.mark.slow
def test_the_demo_beats_the_georeferencing_and_can_be_rerun(rsreg, tmp_path):
    arguments = "demo", tmp_path / "new", "--size", 320, "--json"
    first, second = rsreg(*arguments), rsreg(*arguments)
    assert first.json == second.json
    assert first.json["error_after"] < 0.5 < 10 < first.json["error_before"]
    assert all(Path(path).exists() for path in first.json["outputs"].values())
    assert Path(first.json["outputs"]["picture"]).stat().st_size < 300_000


def test_the_demo_spares_a_users_files(rsreg, tmp_path):
    (tmp_path / "reference.tif").write_text("mine")
    assert rsreg("demo", tmp_path).status == 2
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]
