"""Tile geometry, and the Dask graphs of estimation and resampling."""
