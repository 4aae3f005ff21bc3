"""The largest inputs that are accepted. Each limit lies well above anything real."""

from rsreg_dask.errors import InputError

LONGEST_SIDE = 5_000_000  # pixels; the equator at 10 m has four million
MOST_PIXELS = 10**12  # in one band
MOST_BANDS = 10_000
MOST_CHUNKS = 20_000_000
LARGEST_BLOCK = 2**31  # bytes that must be decoded at once
LARGEST_TEXT = 2**29  # bytes of a CSV, TOML or GeoJSON file


def check_shape(name: str, shape: tuple[int, ...]) -> None:
    """Refuse a `(band, y, x)` shape that is empty or beyond the limits."""
    bands, rows, columns = shape
    if 0 in shape:
        raise InputError(
            f"{name} is empty: it has {bands} bands of {columns} x {rows} pixels. If it is a "
            "selection, check the order of its bounds; y usually runs from north to south."
        )
    if max(rows, columns) > LONGEST_SIDE or rows * columns > MOST_PIXELS:
        raise InputError(
            f"{name} claims {columns:,} x {rows:,} pixels, but the limits are {LONGEST_SIDE:,} a "
            f"side and {MOST_PIXELS:,} in all. If its header is not damaged, cut out a part."
        )
    if bands > MOST_BANDS:
        raise InputError(
            f"{name} claims {bands:,} bands, but the limit is {MOST_BANDS:,}. "
            "If its header is not damaged, select the bands that you need."
        )
