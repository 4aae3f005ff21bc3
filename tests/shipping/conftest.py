import os
import sys
from pathlib import Path

import pytest

from tests.commands import save, small_pair


@pytest.fixture
def environment():
    """For a child process that must find this environment's commands."""
    return os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}


@pytest.fixture
def scenes(tmp_path):
    """A folder with two small scenes, and a manifest that aligns them twice."""
    folder, pair = tmp_path / "scenes", small_pair()
    folder.mkdir()
    save(pair.reference, folder / "reference.tif")
    save(pair.sensed, folder / "sensed.tif")
    rows = (f"reference.tif,sensed.tif,aligned/{number}.tif\n" for number in range(2))
    (folder / "manifest.csv").write_text("reference,sensed,output\n" + "".join(rows))
    return folder
