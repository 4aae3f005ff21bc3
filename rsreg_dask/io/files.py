"""Instructions for opening a raster file with GDAL, which any worker can follow."""

import platform
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self, TypeVar

import rasterio
from rasterio.errors import NotGeoreferencedWarning
from rasterio.io import DatasetReader

from rsreg_dask.errors import InputError, RsregError
from rsreg_dask.io.remote import RemoteFile
from rsreg_dask.io.storage import is_passing, is_remote, redact, with_retries

T = TypeVar("T")

_GDAL_OPTIONS = {
    "GDAL_ERROR_ON_LIBJPEG_WARNING": "TRUE",  # else a truncated JPEG ends in grey
    "GDAL_PNG_WHOLE_IMAGE_OPTIM": "NO",  # that path takes a truncated PNG for a whole one
    "GDAL_NUM_THREADS": "1",  # Dask supplies the threads
}


def _allow_plain_images() -> None:
    """They are ordinary input. `catch_warnings` is not safe in Dask's threads."""
    warnings.filterwarnings("ignore", "Dataset has no geotransform", NotGeoreferencedWarning)


_allow_plain_images()


@contextmanager
def reading(location: object, part: str | None = None) -> Iterator[None]:
    """Turn any failure of a store or a decoder into an InputError naming `location` and `part`."""
    try:
        yield
    except (RsregError, MemoryError, Warning):
        raise
    except Exception as error:
        name = redact(location)
        # The original's text may hold a signed URL.
        raise InputError(
            f"Cannot read {f'{part} of ' if part else ''}{name}: {_explain(error, name, part)}"
        ) from None


def _explain(error: BaseException, name: str, part: str | None) -> str:
    root = error
    while root.__cause__ is not None:
        root = root.__cause__
    status = getattr(root, "status", None)
    cause = f"HTTP status {status}" if status else getattr(root, "strerror", None) or str(root)
    cause = redact(cause or type(root).__name__).rstrip(". \n")
    if "CERTIFICATE_VERIFY_FAILED" in str(root):
        return (
            f"the server's certificate is not trusted ({cause}). If a private authority signed "
            "it, set SSL_CERT_FILE, or AWS_CA_BUNDLE for S3, on the client and on every worker."
        )
    if is_passing(error):
        return f"{cause}. Repeated attempts failed; check the network and the server."
    if isinstance(error, PermissionError) or status in (401, 403):
        remedy = (
            "the credentials, and that a signed URL has not expired"
            if is_remote(name)
            else "its permissions"
        )
        return f"access was denied ({cause}). Check {remedy}."
    if isinstance(error, FileNotFoundError) or cause.endswith(f"{name}: No such file or directory"):
        workers = ", and that every worker can reach it" if part else ""
        return f"it does not exist. Check the {'URL' if is_remote(name) else 'path'}{workers}."
    if "not recognized as" in cause:
        return "it is in no raster format that GDAL knows. Give a GeoTIFF, JP2, NetCDF or the like."
    if is_remote(name):
        return f"{cause}. Check the URL, the storage options, and that the file is intact."
    return f"{cause}. If the file is truncated or corrupt, fetch or make it again."


def changed_error(name: object) -> InputError:
    return InputError(f"{name} has changed since it was opened. Open it again.")


def local_version(path: str | Path) -> tuple[int, int] | None:
    """Size and modification time; None for what is absent, or a name that only GDAL knows."""
    try:
        status = Path(path).stat()
    except OSError:
        return None
    return status.st_size, status.st_mtime_ns


def modification_time(location: str) -> int | None:
    """In nanoseconds; None for what is not on a local disk."""
    version = None if is_remote(location) else local_version(location)
    return version and version[1]


@dataclass(frozen=True, repr=False)
class LocalFile:
    """An absolute path, or one of GDAL's own names, such as `/vsizip/...`."""

    path: str
    version: tuple[int, int] | None
    host: str

    @classmethod
    def find(cls, path: str) -> Self:
        return cls(path, local_version(path), platform.node())

    @property
    def size(self) -> int | None:
        return self.version and self.version[0]

    def __str__(self) -> str:
        return redact(self.path)

    def changed(self) -> bool:
        now = self.find(self.path)
        # Another machine may hold a copy with a date of its own.
        return now.version != self.version if now.host == self.host else now.size != self.size

    def fingerprint(self, dataset: DatasetReader) -> object:
        return self.path, [(path, local_version(path)) for path in dataset.files]

    def opened(self, template: tuple[str, str]) -> AbstractContextManager[DatasetReader]:
        return rasterio.open(self.path.join(template))


@dataclass(frozen=True)
class RasterFile:
    """A file as it was when it was opened. `template` surrounds its path to name a subdataset."""

    stored: LocalFile | RemoteFile
    template: tuple[str, str] = ("", "")

    def __str__(self) -> str:
        return str(self.stored)

    def use(self, function: Callable[[DatasetReader], T], part: str | None = None) -> T:
        """Call `function` on the open file. `part` names the pixels that it reads, if any."""

        def call() -> T:
            with rasterio.Env(**_GDAL_OPTIONS), self.stored.opened(self.template) as dataset:
                return function(dataset)

        def attempt() -> T:
            try:
                return call()
            except NotGeoreferencedWarning:  # a later filter has made errors of all warnings
                _allow_plain_images()
                return call()

        with reading(self, part):
            try:
                # Remote files repeat each request by themselves.
                result = attempt() if isinstance(self.stored, RemoteFile) else with_retries(attempt)
            except OSError as error:
                if part and not is_passing(error) and self.stored.size and self._replaced():
                    raise changed_error(self) from None
                raise
            if part and self.stored.changed():
                raise changed_error(self)
        return result

    def is_unchanged(self) -> bool:
        with reading(self):
            return not self.stored.changed()

    def _replaced(self) -> bool:
        gone = isinstance(self.stored, LocalFile) and local_version(self.stored.path) is None
        return not gone and self.stored.changed()

    def subdatasets(self, dataset: DatasetReader) -> dict[str, Self]:
        """The variables of a NetCDF or HDF file, or the like, by name."""
        names = [v for k, v in dataset.tags(ns="SUBDATASETS").items() if k.endswith("_NAME")]
        parts = [name.partition(dataset.name) for name in names]
        return {
            after.lstrip('":/') or before.rstrip('":'): replace(self, template=(before, after))
            for before, found, after in parts
            if found
        }
