from pathlib import Path

import fsspec
import pandas as pd
import pytest

import rsreg_dask as rsreg
from rsreg_dask.workflows.manifest import read_manifest


def test_a_spreadsheets_manifest(tmp_path):
    text = (
        "Pairs of June\n\nOutput;Sensed;Reference;Sensed mask;Note\né.tif;/b.tif;s3://c/d.tif;;x\n"
    )
    (tmp_path / "m.csv").write_text(text, encoding="utf-16")
    (entry,) = read_manifest(tmp_path / "m.csv", None)
    assert (entry.line, entry.reference, entry.sensed) == (4, "s3://c/d.tif", "/b.tif")
    assert (entry.outputs.wanted, entry.masks) == ({"output": str(tmp_path / "é.tif")}, {})


def test_paths_are_relative_to_a_remote_manifest(tmp_path):
    folder = f"memory://{tmp_path.name}"
    fsspec.filesystem("memory").pipe(f"{folder}/jobs/m.csv", b"reference,sensed,output\n../a,b,c")
    (entry,) = read_manifest(f"{folder}/jobs/m.csv", None)
    assert (entry.reference, entry.sensed) == (f"{folder}/a", f"{folder}/jobs/b")


def test_a_dataframe_gives_a_row_for_each_pair(tmp_path):
    outputs = [tmp_path / "a.tif", tmp_path / "b.tif"]
    manifest = pd.DataFrame({"reference": Path("absent.tif"), "sensed": "x.tif", "output": outputs})
    seen = []
    table = rsreg.batch(manifest, on_result=seen.append)
    assert table["output"].tolist() == list(map(str, outputs))
    assert table["status"].tolist() == [row["status"] for row in seen] == ["bad-input"] * 2
    with pytest.raises(rsreg.InputError, match="lacks the column sensed"):
        rsreg.batch(manifest.drop(columns="sensed"))
