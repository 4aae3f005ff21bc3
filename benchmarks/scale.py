"""Where the time goes, and how it grows with the scenes and with the workers.

    python benchmarks/scale.py stages [FOLDER...]   each step of a job, beside the I/O floor
    python benchmarks/scale.py workers [FOLDER]     one worker against two, on this machine
    python benchmarks/scale.py graph                the lazy output of ever larger scenes
    python benchmarks/scale.py points               merging, filtering and fitting 200,000 points

A folder holds reference.tif, sensed.tif and checkpoints.csv. Without one, a pair of `--size`
pixels a side is generated first.
"""

import argparse
import multiprocessing
import pickle
import resource
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from unittest import mock

import dask.array as da
import numpy as np
import psutil
import rasterio
import rasterio.shutil

import rsreg_dask as rsreg
from rsreg_dask import synthetic
from rsreg_dask.base.values import Matches
from rsreg_dask.geometry.mesh import Mesh
from rsreg_dask.geometry.warp import Warp
from rsreg_dask.geometry.window import Window
from rsreg_dask.io.scene import build_scene
from rsreg_dask.runtime import compute


@contextmanager
def timed(seconds: dict[str, float], name: str) -> Iterator[None]:
    start = time.perf_counter()
    yield
    seconds[name] = seconds.get(name, 0) + time.perf_counter() - start


def generate(folder: Path, size: int) -> Path:
    pair = synthetic.pair(size)
    for name in ("reference", "sensed"):
        rsreg.write(getattr(pair, name)[0], folder / f"{name}.tif")
    pair.checkpoints().to_csv(folder / "checkpoints.csv", index=False)
    return folder


def floor(folder: Path, work: Path) -> None:
    """Read the reference and rewrite the sensed scene as a COG, with GDAL on every core."""
    with rasterio.Env(GDAL_NUM_THREADS="ALL_CPUS"):
        with rasterio.open(folder / "reference.tif") as reference:
            for top in range(0, reference.height, 2048):
                reference.read(
                    window=((top, min(top + 2048, reference.height)), (0, reference.width))
                )
        options = {"compress": "deflate", "predictor": 2, "resampling": "average", "bigtiff": "yes"}
        rasterio.shutil.copy(folder / "sensed.tif", work / "floor.tif", driver="COG", **options)


def timed_job(folder: Path, work: Path) -> tuple[rsreg.Registration, dict[str, float]]:
    seconds: dict[str, float] = {}
    reporter = compute.reporter

    @contextmanager
    def timing_reporter(step: str) -> Iterator[object]:
        with timed(seconds, step), reporter(step) as report:
            yield report

    with mock.patch.object(compute, "reporter", timing_reporter), timed(seconds, "whole job"):
        registration = rsreg.register(folder / "reference.tif", folder / "sensed.tif")
        rsreg.write(registration.apply(), work / "aligned.tif", overwrite=True)
    seconds["client"] = 2 * seconds["whole job"] - sum(seconds.values())
    return registration, seconds


def stages(folder: Path, work: Path) -> None:
    registration, seconds = timed_job(folder, work)
    gib = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    (work / "aligned.tif").unlink()
    with timed(seconds, "floor"):
        floor(folder, work)
    (work / "floor.tif").unlink()
    truth = np.loadtxt(folder / "checkpoints.csv", delimiter=",", skiprows=1)
    error = np.sqrt(np.mean(np.sum((registration.transform(truth[:, :2]) - truth[:, 2:]) ** 2, 1)))
    pixels = rsreg.open_scene(folder / "reference.tif")[0].size
    print(f"{pixels / 1e6:.0f} megapixels: {gib:.2f} GiB, RMSE {error:.3f} px")
    for name, spent in seconds.items():
        share, each = spent / seconds["floor"], 1e9 * spent / pixels
        print(f"  {name:28}{spent:8.1f} s{share:7.2f} floors{each:8.1f} ns per pixel")


def on_workers(folder: Path, work: Path, count: int) -> dict[str, float]:
    """A new cluster with Dask's default settings, so that no chunk is cached yet."""
    from distributed import Client

    shape = {"n_workers": count, "threads_per_worker": 1}
    with Client(host="127.0.0.1", dashboard_address="127.0.0.1:0", **shape):
        small = synthetic.pair(2600)  # loads the libraries and compiled kernels on every worker
        aligned = rsreg.register(small.reference, small.sensed).apply()
        rsreg.write(aligned, work / "aligned.tif")
        (work / "aligned.tif").unlink()
        before = psutil.cpu_times()
        seconds = timed_job(folder, work)[1]
        stolen = getattr(psutil.cpu_times(), "steal", 0) - getattr(before, "steal", 0)
    (work / "aligned.tif").unlink()
    # On a shared host, others may take the cores away; then the run says little.
    print(f"{count} at once: {seconds['whole job']:.1f} s, with {stolen:.1f} s lost to the host")
    return seconds


def workers(folder: Path, work: Path, runs: int) -> None:
    pairs = [[on_workers(folder, work, count) for count in (1, 2)] for _ in range(runs)]
    for name in pairs[0][0]:
        one, two = np.median([[seconds[name] for seconds in pair] for pair in pairs], axis=0)
        print(f"{name:24}one worker{one:7.1f} s, two{two:7.1f} s:{one / two:6.2f} times as fast")


def graph() -> None:
    small = synthetic.pair(256)
    fit = rsreg.register(small.reference, small.sensed)._fit
    for side in (50_000, 100_000, 200_000):
        source = replace(fit.sensed, grid=replace(fit.sensed.grid, shape=(side, side)))
        correction = Warp(mesh=Mesh.zeros(Window(0, 0, side, side), 64))
        large = replace(fit, reference=source, sensed=source, correction=correction)
        pixels = da.zeros((1, side, side), chunks=1024, dtype=np.uint16)
        seconds: dict[str, float] = {}
        with timed(seconds, "building"):
            data = rsreg.Registration(large).apply(build_scene(pixels, source.grid, {})).data
        tasks, size, chunks = len(data.dask), len(pickle.dumps(data.dask)), data.npartitions
        print(
            f"{side:,} px: {seconds['building']:.1f} s, {chunks:,} chunks, "
            f"{tasks / chunks:.1f} tasks and {size / chunks:,.0f} bytes a chunk"
        )


def points(count: int = 200_000) -> None:
    rng, extent, auto = (
        np.random.default_rng(0),
        Window(0, 0, 40_000, 40_000),
        rsreg.METHODS["auto"],
    )
    xy = rng.uniform(0, extent.right, (count, 2))
    sensed = xy + 3 * np.sin(xy[:, ::-1] / 300) + rng.normal(0, 0.2, xy.shape)
    false = rng.random(count) < 0.2
    sensed[false] += rng.uniform(-30, 30, (false.sum(), 2))
    tiles = [Matches(xy, sensed, rng.random(count))[n::1500] for n in range(1500)]
    seconds: dict[str, float] = {}
    with timed(seconds, "merge"):
        matches = Matches.concatenate(tiles)
    for stage in auto.filters:
        with timed(seconds, stage.name):
            matches = matches[stage.keep(matches, rng)]
    with timed(seconds, auto.model.name):
        auto.model.fit(matches, extent)
    print(f"{len(matches):,} kept of {count - false.sum():,} true and {false.sum():,} false points")
    print(", ".join(f"{name} {spent:.2f} s" for name, spent in seconds.items()))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("what", choices=["stages", "workers", "graph", "points"])
    parser.add_argument("folders", nargs="*", type=Path)
    parser.add_argument("--size", type=int, default=5490)
    parser.add_argument("--runs", type=int, default=3, help="of workers, whose median is shown")
    arguments = parser.parse_args()
    if arguments.what in ("graph", "points"):
        return {"graph": graph, "points": points}[arguments.what]()
    with tempfile.TemporaryDirectory() as scratch:
        work = Path(scratch)
        for folder in arguments.folders or [generate(work, arguments.size)]:
            if arguments.what == "workers":
                workers(folder, work, arguments.runs)
                continue
            # A process of its own, so that the peak memory is this job's.
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
                process.submit(stages, folder, work).result()
    return None


if __name__ == "__main__":
    main()
