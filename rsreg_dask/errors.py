"""The errors that rsreg-dask raises on purpose. Each message names the cause and the remedy."""


class RsregError(Exception):
    """Base of every error that rsreg-dask raises on purpose."""

    # Dask sends even a suppressed context along, which may hold a secret or fail to unpickle.
    @property  # type: ignore[override]
    def __context__(self) -> BaseException | None:
        return None if self.__suppress_context__ else super().__context__

    @__context__.setter
    def __context__(self, error: BaseException | None) -> None:
        vars(BaseException)["__context__"].__set__(self, error)


class InputError(RsregError):
    """An input, a setting or a target cannot be used as given."""


class NothingSharedError(InputError):
    """The scenes are sound, but they do not overlap, or not with valid pixels."""


class NoMatchError(RsregError):
    """The scenes could not be aligned reliably."""


class DegeneratePointsError(NoMatchError):
    """The control points are too few, collinear or duplicates, so they do not fix the model."""
