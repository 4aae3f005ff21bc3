"""What can be refused before any long computation."""

import os
from collections.abc import Iterable, Mapping

from rsreg_dask.errors import InputError
from rsreg_dask.geometry.resample import RESAMPLINGS
from rsreg_dask.io.storage import Location, redact
from rsreg_dask.io.target import _lineage as lineage


def check_resampling(resampling: str | None) -> None:
    if resampling is not None and resampling not in RESAMPLINGS:
        raise InputError(f"There is no resampling {resampling!r}. Use {', '.join(RESAMPLINGS)}.")


def check_distinct(outputs: Mapping[str, Location], inputs: Iterable[object] = ()) -> None:
    """Refuse outputs that are, hold or lie in one another or an input. The keys label them."""
    lineages = {label: lineage(location) for label, location in outputs.items()}
    owners: dict[object, str] = {}
    for label, (own, *_) in lineages.items():
        if (first := owners.setdefault(own, label)) != label:
            raise InputError(
                f"{redact(outputs[label])} is named twice, as {first} and as {label}. "
                "Give every output its own name."
            )
    read = {os.fspath(one) for one in inputs if isinstance(one, str | os.PathLike)}
    for label, (_, *folders) in lineages.items():
        for outer in filter(None, map(owners.get, folders)):
            raise InputError(
                f"{redact(outputs[label])} ({label}) lies inside {redact(outputs[outer])} "
                f"({outer}). Keep the outputs apart."
            )
    for source in sorted(read):
        for label in filter(None, map(owners.get, lineage(source))):
            raise InputError(
                f"{redact(outputs[label])} ({label}) would replace the input {redact(source)}, "
                "and an input is never overwritten. Choose another name."
            )
