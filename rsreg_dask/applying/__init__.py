"""Applying a fit to a raster: which grid, which nodata value, which mapping."""
