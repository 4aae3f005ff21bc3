"""Instructions for opening a raster file with GDAL, which any worker can follow."""

import platform
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self, TypeVar

import rasterio
from rasterio._err import CPLE_BaseError
from rasterio.errors import NotGeoreferencedWarning, RasterioError
from rasterio.io import DatasetReader

from rsreg_dask.errors import InputError

T = TypeVar("T")

# Plain images are ordinary input. `catch_warnings` is not safe in Dask's threads.
warnings.filterwarnings("ignore", "Dataset has no geotransform", NotGeoreferencedWarning)

_GDAL_OPTIONS = {
    "GDAL_ERROR_ON_LIBJPEG_WARNING": "TRUE",  # else a truncated JPEG ends in grey
    "GDAL_NUM_THREADS": "1",  # Dask supplies the threads
}


@dataclass(frozen=True)
class RasterFile:
    """A file as it was when it was opened. `template` turns its path into a subdataset's name."""

    path: str
    version: tuple[object, ...] = ()
    host: str = ""
    template: tuple[str, str] = ("", "")

    @classmethod
    def local(cls, path: str) -> Self:
        return cls(path, _version(path), platform.node())

    def __str__(self) -> str:
        return self.path

    def use(self, function: Callable[[DatasetReader], T], part: str | None = None) -> T:
        """Call `function` on the open file. `part` names the pixels that it reads, if any."""
        try:
            with self._opened() as dataset:
                return function(dataset)
        except (OSError, RasterioError, CPLE_BaseError) as error:
            raise InputError(f"Cannot read {part} of {self}: {error}") from None

    @contextmanager
    def _opened(self) -> Iterator[DatasetReader]:
        with (
            rasterio.Env(**_GDAL_OPTIONS),
            rasterio.open(self.path.join(self.template), sharing=False) as dataset,
        ):
            yield dataset

    def subdatasets(self, dataset: DatasetReader) -> dict[str, Self]:
        names = [v for k, v in dataset.tags(ns="SUBDATASETS").items() if k.endswith("_NAME")]
        parts = [name.partition(dataset.name) for name in names]
        return {
            after.lstrip('":/') or before.rstrip('":'): replace(self, template=(before, after))
            for before, found, after in parts
            if found
        }

    def fingerprint(self, dataset: DatasetReader) -> object:
        """What changes when the file does, or its sidecars, or the sources of a VRT."""
        return self.path, self.template, [(path, _version(path)) for path in dataset.files]


def _version(path: str) -> tuple[int, ...]:
    with suppress(OSError):
        status = Path(path).stat()
        return status.st_size, status.st_mtime_ns
    return ()
