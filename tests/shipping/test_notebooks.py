import json
import sys

import pytest
import xarray as xr

import rsreg_dask as rsreg
from rsreg_dask import synthetic
from tests.servers import ROOT
from tests.shipping.support import is_aligned, needs, run

NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))
EXAMPLES = sorted((ROOT / "examples").glob("*.py"))
PRINTED = {
    "apply_to_other_bands": "aligned-blue-20m.tif: pixels of 20 map units",
    "batch_of_pairs": "elsewhere.tif no-match",
    "register_pair": "<Registration by auto: RMSE 0.",
    "stack_from_stac": "2024-06-16 True",
}


@pytest.fixture
def execute(tmp_path, environment):
    """A function that runs a notebook, and returns it with all messages that the kernel sent."""
    nbclient = needs("nbclient")

    class Recording(nbclient.NotebookClient):
        def process_message(self, message, *arguments):
            self.messages.append(message["content"])
            return super().process_message(message, *arguments)

    def execute(notebook):
        client = Recording(notebook, timeout=600)
        client.messages = []
        return client.execute(cwd=str(tmp_path), env=environment), client.messages

    return execute


def read(path, **parameters):
    notebook = needs("nbformat").read(path, as_version=4)
    (cell,) = (each for each in notebook.cells if "parameters" in each.metadata.get("tags", ()))
    for name, value in parameters.items():
        assert f"{name} = " in cell.source
        cell.source += f"\n{name} = {value!r}"
    return notebook


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_is_kept_without_outputs(path):
    cells = json.loads(path.read_text("utf-8"))["cells"]
    assert not any(cell.get("outputs") or cell.get("execution_count") for cell in cells)


@pytest.mark.slow
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_runs_and_draws(path, execute):
    needs("bokeh")
    _, messages = execute(read(path))
    assert any("image/png" in each.get("data", ()) for each in messages)


@pytest.mark.slow
def test_the_first_notebook_takes_the_users_paths(execute, scenes):
    paths = {"REFERENCE": "scenes/reference.tif", "SENSED": "scenes/sensed.tif"}
    _, messages = execute(read(NOTEBOOKS[0], OUTPUT="scenes", **paths))
    assert is_aligned(scenes / "aligned.tif")
    assert any(
        "Aligned to better" in each.get("data", {}).get("text/html", "") for each in messages
    )


@pytest.mark.slow
def test_the_time_series_takes_the_users_paths(execute, tmp_path):
    pairs, names = synthetic.series(256, dates=2), ["20240606.tif", "20240611.tif"]
    rsreg.write(pairs[0].reference, tmp_path / "reference.tif")
    for pair, name in zip(pairs, names, strict=True):
        rsreg.write(pair.sensed, tmp_path / name)
    execute(read(NOTEBOOKS[3], REFERENCE="reference.tif", SENSED=names, OUTPUT="out"))
    cube = xr.open_zarr(tmp_path / "out/cube.zarr", consolidated=False)
    assert cube.matched.values.tolist() == [True, True]


@pytest.mark.slow
def test_a_long_step_shows_a_bar_that_vanishes(execute):
    source = """
import time, dask
from rsreg_dask.runtime.compute import compute
with dask.config.set(num_workers=1):
    compute(*(dask.delayed(time.sleep)(0.3) for _ in range(6)), step="waiting")
    compute(*(dask.delayed(time.sleep)(0.3) for _ in range(3)), step="again");
"""
    v4 = needs("nbformat").v4
    notebook, messages = execute(v4.new_notebook(cells=[v4.new_code_cell(source)]))
    shown = [each["data"]["text/html"] for each in messages if "data" in each]
    assert len({each for each in shown if 'max="6"></progress> waiting' in each}) >= 2
    assert "<progress" not in str(notebook.cells[0].outputs)
    assert len(notebook.cells[0].outputs) == 1


@pytest.mark.slow
@pytest.mark.parametrize("path", EXAMPLES, ids=lambda path: path.stem)
def test_an_example_runs(path, tmp_path):
    if "odc.stac" in path.read_text():
        needs("odc.stac")
    assert PRINTED[path.stem] in " ".join(run([sys.executable, path], cwd=tmp_path).split())
