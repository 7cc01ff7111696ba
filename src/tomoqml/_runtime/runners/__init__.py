"""Where the tasks of the engine run and its tiles live: memory, disk or a Dask cluster."""
