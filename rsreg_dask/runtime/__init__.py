"""Running Dask graphs: the scheduler, thread limits, progress and cancellation."""
