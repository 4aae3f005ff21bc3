"""Running the command, and small generated scenes to run it on."""

import functools
import json
from dataclasses import dataclass, replace

import numpy as np
import rasterio

from rsreg_dask import synthetic
from rsreg_dask.cli.main import main


def _not_json(constant):
    raise AssertionError(f"{constant} is not JSON")


@dataclass(frozen=True)
class Result:
    status: int
    stdout: str
    stderr: str

    @property
    def lines(self):
        return [json.loads(line, parse_constant=_not_json) for line in self.stdout.splitlines()]

    @property
    def json(self):
        (only,) = self.lines
        return only


def runner(capfd):
    """A function that runs the command in this process."""

    def run(*arguments):
        capfd.readouterr()
        return Result(main(list(map(str, arguments))), *capfd.readouterr())

    return run


@functools.cache
def small_pair(size=160, **settings):
    """One band, in memory, and by default only shifted."""
    plain = {"shift": (3.4, -2.3), "rotation": 0, "relief": 0, "cloud": 0}
    pair = synthetic.pair(size, **plain | settings)
    return replace(pair, reference=red(pair.reference), sensed=red(pair.sensed))


def red(scene):
    return scene[:1].assign_attrs(long_name="red").compute()


def save(scene, path):
    scene.rio.to_raster(path, tiled=True)
    return path


def pixels(path):
    with rasterio.open(path) as dataset:
        return dataset.read()


def correlation(first, second):
    """Of the pixels that are not zero in either."""
    first, second = np.asarray(first), np.asarray(second)
    valid = (first > 0) & (second > 0)
    return np.corrcoef(first[valid], second[valid])[0, 1]


def contents(folder):
    """Every file and folder, hidden ones too, with its bytes."""
    return {
        str(path.relative_to(folder)): path.is_file() and path.read_bytes()
        for path in folder.rglob("*")
    }
