"""Sub-pixel co-registration of satellite and aerial scenes of any size, on Dask."""
