"""Options that several commands share, in groups. Nothing here imports the scientific stack."""

import json
import re
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Any

import typer

from rsreg_dask.errors import InputError

if TYPE_CHECKING:
    from rsreg_dask.workflows.job import Rendering

_CREDENTIAL = re.compile(r"(?i)key|secret|token|password|credential|authorization|connection_str")


def option(metavar: str | None, text: str, *names: str, **settings: Any) -> Any:
    return typer.Option(*names, metavar=metavar, help=text, show_default=False, **settings)


def argument(metavar: str, text: str) -> Any:
    return typer.Argument(metavar=metavar, help=text, show_default=False)


Reference = Annotated[str, argument("REFERENCE", "The scene that stays put: a path or a URL.")]
Fit = Annotated[str, argument("FIT.zarr", "What `rsreg register --save` wrote.")]
Output = Annotated[str, option("OUT", "A COG (.tif) or a Zarr store (.zarr).", "--output", "-o")]
Overwrite = Annotated[
    bool, option(None, "Replace existing outputs; never an input.", "--overwrite")
]
Resampling = Annotated[
    str | None,
    option("NAME", "nearest, bilinear or cubic. By default the method's own."),
]
_Band = Annotated[str | None, option("BAND", "The band to match: name, or 1, 2...")]
_Mask = Annotated[str | None, option("FILE", "What not to match: a raster (non-zero) or GeoJSON.")]
_Nodata = Annotated[float | None, option("VALUE", "Replaces the scene's nodata value.")]


@dataclass(frozen=True)
class MatchingOptions:
    method: Annotated[
        str | None,
        option("NAME", "auto (default), bwp-ois, mgmm, harris-tar, dispersion, arrsi."),
    ] = None
    config: Annotated[
        str | None, option("FILE.toml", "Changes to the method's stages and settings.")
    ] = None
    model: Annotated[
        str | None,
        option("NAME", "Another model; a global one (affine...) keeps ground motion."),
    ] = None
    max_shift: Annotated[
        float | None, option("PIXELS", "The largest error the georeferencing can have.")
    ] = None
    ignore_georeferencing: Annotated[
        bool, option(None, "Search as if there were none.", "--ignore-georeferencing")
    ] = False
    region: Annotated[
        tuple[float, float, float, float] | None,
        option("W S E N", "Match only this part, in the reference's map coordinates."),
    ] = None
    reference_band: _Band = None
    sensed_band: _Band = None
    reference_mask: _Mask = None
    sensed_mask: _Mask = None
    reference_nodata: _Nodata = None
    sensed_nodata: _Nodata = None

    @property
    def files(self) -> tuple[str | None, ...]:
        return self.config, self.reference_mask, self.sensed_mask

    def keywords(self, run: "RunOptions", **others: Any) -> dict[str, Any]:
        """The same choices, as `register` takes them."""
        from rsreg_dask.methods import read_pipeline

        given: dict[str, Any] = vars(self) | others | {"storage_options": run.storage_options}
        config = given.pop("config")
        method = "auto" if self.method is None else self.method
        return given | {"method": method if config is None else read_pipeline(config, self.method)}


@dataclass(frozen=True)
class RenderingOptions:
    resampling: Resampling = None
    grid: Annotated[
        str | None, option("GRID", "reference, sensed, or a raster whose grid to use.")
    ] = None
    output_nodata: Annotated[float | None, option("VALUE", "The value of empty output pixels.")] = (
        None
    )
    metadata_only: Annotated[
        bool,
        option(None, "Correct the geotransform, not the pixels.", "--metadata-only"),
    ] = False

    def rendering(self) -> "Rendering":
        from rsreg_dask.workflows.job import Rendering

        return Rendering(*vars(self).values())


@dataclass(frozen=True)
class RunOptions:
    scheduler: Annotated[
        str | None, option("ADDRESS", "A Dask scheduler's address, or its JSON file.")
    ] = None
    threads: Annotated[
        int | None, option("N", "Local threads. By default one per core.", min=1)
    ] = None
    storage_option: Annotated[
        list[str] | None,
        option("KEY=VALUE", "An fsspec option for URLs, such as anon=true. Repeatable."),
    ] = None
    json: Annotated[bool, option(None, "Print the result as JSON.", "--json")] = False
    quiet: Annotated[bool, option(None, "No progress and no summary.", "--quiet", "-q")] = False
    verbose: Annotated[
        bool, option(None, "Show logs, warnings and tracebacks.", "--verbose", "-v")
    ] = False

    @property
    def storage_options(self) -> dict[str, Any] | None:
        """A dotted key is nested. Values are JSON where they can be, except credentials."""
        options: dict[str, Any] = {}
        for number, given in enumerate(self.storage_option or (), 1):
            key, equals, text = given.partition("=")
            *outer, last = key.strip().split(".")
            level = options
            for name in outer:
                level = level.setdefault(name, {}) if isinstance(level, dict) else level
            if not (equals and last and isinstance(level, dict)):
                # The text is not shown, as it may be a secret.
                raise InputError(
                    f"--storage-option number {number} cannot be read. Write KEY=VALUE, "
                    "such as anon=true."
                )
            level[last] = text if _CREDENTIAL.search(last) else _value(text)
        return options or None

    @property
    def secrets(self) -> list[str]:
        """The credentials among the storage options, which no message may show."""
        given = (one.partition("=") for one in self.storage_option or ())
        return [text for key, _, text in given if _CREDENTIAL.search(key) and len(text) >= 8]


def _value(text: str) -> Any:
    try:
        return json.loads(text.lower() if text in ("True", "False") else text)
    except ValueError:
        return text
