"""Where tasks run and their arrays live: in memory, on disk or on a Dask cluster."""
