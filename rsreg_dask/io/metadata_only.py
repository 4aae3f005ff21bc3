"""A scene's own pixels under corrected georeferencing."""

from rsreg_dask.errors import InputError
from rsreg_dask.io.grid import Grid
from rsreg_dask.io.open import Source, open_scene
from rsreg_dask.io.scene import build_scene
from rsreg_dask.io.storage import Location, StorageOptions
from rsreg_dask.io.write import write


def write_with_grid(
    source: Source,
    grid: Grid,
    target: Location,
    *,
    overwrite: bool = False,
    storage_options: StorageOptions = None,
) -> None:
    """Copy pixels, mask and band metadata without loss, under the georeferencing of `grid`."""
    scene = open_scene(source, storage_options=storage_options)
    if scene.shape[1:] != tuple(grid.shape):
        raise InputError(
            f"The image has {scene.shape[1:]} rows and columns, but the corrected grid has "
            f"{grid.shape}. Give the image that the grid was made for."
        )
    valid = scene["valid"].data if "valid" in scene.coords else None
    moved = build_scene(scene.data, grid, scene.attrs, valid)
    moved.encoding |= {
        key: scene.encoding[key] for key in ("source", "inputs") if key in scene.encoding
    }
    write(moved, target, overwrite=overwrite, storage_options=storage_options)
