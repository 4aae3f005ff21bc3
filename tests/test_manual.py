"""The manual's links lead somewhere, and its examples run."""

import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import xarray as xr

import rsreg_dask as rsreg
from rsreg_dask import synthetic
from tests.servers import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
ELSEWHERE = re.compile(r"://|\b(docker|kubectl|srun|aws|pip|make|git|Gateway|benchmarks)\b")
OPENING = """
import subprocess
import rsreg_dask as rsreg
def shell(text):
    subprocess.run(["bash", "-ec", text], check=True)
"""
# What a page takes for granted, having shown it or pointed to it in its prose.
GIVEN = {
    "report.md": 'registration = rsreg.register("reference.tif", "sensed.tif")',
    "outputs.md": 'rsreg.write(rsreg.open_scene("sensed.tif"), "aligned.zarr")',
    "many-scenes.md": """
import xarray as xr
series = xr.concat([each.sensed for each in rsreg.synthetic.series(256, dates=2)], "time")
clouds = series.isel(band=0) > 60000
""",
}


def examples(page):
    """Code that needs neither a network nor another tool. Lines that do are left out."""
    for language, code in re.findall(r"```(python|sh|toml)\n(.*?)```", page.read_text(), re.S):
        lines = code.replace("\\\n", "").splitlines()
        if "Gateway" in code or not (local := [x for x in lines if not ELSEWHERE.search(x)]):
            continue
        if language == "python":
            yield "\n".join(local)
        elif language == "toml":
            yield f"open('own.toml', 'w').write({code!r}); rsreg.read_pipeline('own.toml')"
        else:
            yield from (f"shell({line!r})" for line in local if line.startswith("rsreg "))


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder, pair = tmp_path_factory.mktemp("files"), synthetic.pair(320)
    for name in ("reference", "centre", "20230813_B04"):
        rsreg.write(pair.reference, folder / f"{name}.tif")
    for name in ("sensed", "scene", "east", "far-east", "20230815_B04"):
        rsreg.write(pair.sensed, folder / f"{name}.tif")
    rsreg.write(pair.sensed[:, ::2, ::2], folder / "B11_20m.tif")
    red = xr.Dataset({"red": pair.sensed.isel(band=0, drop=True).drop_attrs().astype("int32")})
    red.drop_vars("spatial_ref").to_netcdf(folder / "cube.nc", engine="scipy")
    pair.checkpoints().to_csv(folder / "checkpoints.csv", index=False)
    (folder / "manifest.csv").write_text("reference,sensed,output\ncentre.tif,east.tif,out.tif\n")
    return folder


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [page for page in PAGES if any(examples(page))], ids=lambda p: str(p.relative_to(ROOT))
)
def test_the_examples_run(page, files, tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=":")
    monkeypatch.setenv("MPLBACKEND", "agg")
    folder = shutil.copytree(files, tmp_path / "page")
    script = [OPENING, GIVEN.get(page.name, "")]
    for example in examples(page):
        # A page shows the command and the Python for one job, which write the same file.
        script += [example, "shell('rm -rf mosaic.tif aligned.tif')"]
    (folder / "page.py").write_text("\n".join(script))
    done = subprocess.run([sys.executable, "page.py"], cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_the_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\(([^)#:]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]


def test_the_reference_names_all_that_is_public():
    reference, choosing = ((ROOT / "docs" / name).read_text() for name in ("api.md", "choosing.md"))
    members = [name for name in dir(rsreg.Registration) if not name.startswith("_")]
    assert [n for n in [*rsreg.__all__, *members] if not re.search(rf"[`.]{n}\b", reference)] == []
    stages = [getattr(rsreg.stages, name) for name in rsreg.stages.__all__]
    named = [stage.name for stage in stages if hasattr(stage, "name")]
    choosing += (ROOT / "docs/methods/models.md").read_text()
    assert [name for name in named if f"`{name}`" not in choosing] == []
