"""Local paths and URLs alike: file systems, retries, and keeping secrets out of messages."""

import errno
import inspect
import os
import re
import time
import uuid
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

import fsspec

from rsreg_dask.errors import InputError

Location = str | os.PathLike[str]
StorageOptions = Mapping[str, Any] | None
Result = TypeVar("Result")

RETRY_DELAYS = (0.2, 0.6, 1.8, 5.0)  # seconds

_SCHEME = r"[A-Za-z][A-Za-z0-9+.-]+://"
_URL = re.compile(rf"(?:\w+::)*{_SCHEME}|/vsi(?:curl|s3|gs|az|adls|oss|swift)")
_USER_INFO = re.compile(rf"({_SCHEME})(?:[^\s/@]+|[^\s/@:]+:(?!\d+/)[^\s@]+)@(?:[^\s/@]*@)*")
_QUERY = re.compile(rf"((?:{_SCHEME}|/vsi\w+)(?:[^?\n\"<>]*?))\?[^\s\"'<>]*[^\s\"'<>.,:;)]")
_SECRET = re.compile(
    r"(?i)([\w-]*(?:secret|password|token|signature|credential|authorization|(?:access|account|api)"
    r"[_-]?key)[\w-]*[\"']?(?:=|(?<=[\"']): ?|(?<=authorization): ?|>)[\"']?|\bsig=)"
    r"(?:Bearer |Basic )?[^\s\"'&<,;]+"
)
_WEB_ONLY = ("headers", "cookies", "auth")
_PASSING_STATUS = {408, 429, 500, 502, 503, 504}
_PASSING_ERRNO = {errno.EAGAIN, errno.EBUSY, errno.EHOSTUNREACH, errno.ENETUNREACH, errno.ESTALE}
# GDAL and the HTTP clients tell a passing error by their text or class name alone.
_PASSING_TEXT = re.compile(
    r"(?i)(?:HTTP|response|error|status)[ _]?(?:code)?\W{0,3}(?:408|429|50[0234])\b|timed out"
    r"|TimeoutError|Slow ?Down|ServiceUnavailable|\bInternalError|Throttl|connection (?:was )?reset"
    r"|ConnectionError|ConnectionClosed|ServerDisconnected|ClientPayloadError|IncompleteRead"
    r"|Empty reply from server|Recv failure|transfer closed|Temporary failure"
)


def is_remote(location: Location) -> bool:
    text = os.fspath(location)
    return bool(_URL.match(text)) and not text.startswith("file://")


def redact(text: object) -> str:
    """The text without the user info and queries of its URLs, and without named credentials."""
    text = _QUERY.sub(r"\1", _USER_INFO.sub(r"\1", str(text)))
    return _SECRET.sub(r"\1***", text)


def with_retries(function: Callable[[], Result]) -> Result:
    """Call `function`, and again after growing pauses while it fails in a way that may pass."""
    for delay in RETRY_DELAYS:
        try:
            return function()
        except Exception as error:
            if not is_passing(error):
                raise
        time.sleep(delay)
    return function()


def is_passing(error: BaseException) -> bool:
    """Whether this error, or its cause, is a dropped connection, a timeout or a busy server."""
    if isinstance(error, ConnectionError | TimeoutError):
        return True
    if getattr(error, "errno", None) in _PASSING_ERRNO:
        return True
    if getattr(error, "status", None) in _PASSING_STATUS:
        return True
    lasting = isinstance(error, FileNotFoundError | PermissionError)
    if not lasting and _PASSING_TEXT.search(f"{type(error).__name__} {error}"):
        return True
    return error.__cause__ is not None and is_passing(error.__cause__)


def filesystem(
    location: Location, storage_options: StorageOptions = None
) -> tuple[fsspec.AbstractFileSystem, str]:
    """The file system of a location, and its path there. Local paths come back absolute."""
    text = os.fspath(location)
    if not is_remote(text):
        path = Path(text.removeprefix("file://")).expanduser().absolute()
        return fsspec.filesystem("file"), path.as_posix()
    try:
        return fsspec.core.url_to_fs(text, **options_for(text, storage_options))
    except (ImportError, ValueError, TypeError) as error:
        remedy = (
            "Install 'rsreg-dask[s3]'."
            if isinstance(error, ImportError) and text.startswith("s3")
            else "Check the URL's scheme and the storage options."
        )
        raise InputError(f"Cannot reach {redact(text)}: {redact(error)}. {remedy}") from None


def options_for(url: str, storage_options: StorageOptions) -> dict[str, Any]:
    """The fsspec options that apply to `url`. One job may read the web and write to a bucket."""
    options = dict(storage_options or {})
    if url.startswith(("s3://", "s3a://")):
        options = {key: value for key, value in options.items() if key not in _WEB_ONLY}
    elif options and url.startswith(("http://", "https://")):
        from aiohttp import ClientSession
        from fsspec.implementations.http import HTTPFileSystem

        options = _taken_by(options, HTTPFileSystem.__init__, ClientSession._request)
        if options.get("client_kwargs"):
            options["client_kwargs"] = _taken_by(options["client_kwargs"], ClientSession.__init__)
    # Other processes write too, so a remembered listing would soon be wrong.
    return {"use_listings_cache": False, **options}


def _taken_by(options: Mapping[str, Any], *functions: Callable[..., Any]) -> dict[str, Any]:
    names = {name for function in functions for name in inspect.signature(function).parameters}
    return {key: value for key, value in options.items() if key in names}


@contextmanager
def writing_to(location: Location) -> Iterator[None]:
    """Turn a failure of the storage into an InputError that names `location`."""
    try:
        yield
    except Exception as error:
        library = type(error).__module__.partition(".")[0]
        if not isinstance(error, OSError) and library not in ("botocore", "aiohttp"):
            raise
        number = getattr(error, "errno", None)
        if number in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            remedy = "Free some space, or write elsewhere."
        elif is_remote(location):
            remedy = "Check the bucket, the credentials and the network."
        else:
            remedy = "Check that the folder exists and that you may write to it."
        cause = redact(getattr(error, "strerror", None) or error).rstrip(".")
        # The original's text may hold a signed URL.
        raise InputError(f"Cannot write {redact(location)}: {cause}. {remedy}") from None


def already_exists(location: Location) -> InputError:
    return InputError(
        f"{redact(location)} already exists. Choose another name, or replace it with "
        "--overwrite (overwrite=True in Python)."
    )


def write_bytes(
    location: Location,
    data: bytes,
    *,
    overwrite: bool = False,
    storage_options: StorageOptions = None,
) -> None:
    """Write a small file, all or nothing."""
    fs, path = filesystem(location, storage_options)
    with writing_to(location):
        if not overwrite and with_retries(lambda: fs.exists(path)):
            raise already_exists(location)
        if is_remote(location):
            with_retries(lambda: fs.pipe_file(path, data))
            return
        with replacing(Path(path).resolve()) as temporary:
            temporary.write_bytes(data)


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A temporary local file that takes the place of `path` if no error occurs."""
    temporary = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        yield temporary
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)
