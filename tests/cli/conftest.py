import pytest

from tests.commands import runner, save, small_pair


@pytest.fixture
def rsreg(capfd):
    return runner(capfd)


@pytest.fixture
def pair(tmp_path, monkeypatch):
    """The truth about ref.tif and sen.tif, which lie in the current folder."""
    monkeypatch.chdir(tmp_path)
    made = small_pair()
    save(made.reference, "ref.tif")
    save(made.sensed, "sen.tif")
    return made
