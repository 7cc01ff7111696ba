"""Job files and the command.

cli          the commands; `clusters` connects them to Dask, and `demo` writes the demo's files
job          a job file, read and then planned or run (start here)
schema       its keys and their types; `entries` expands them into one entry for each field
observe      from an entry to a field and its map, through `files`, `columns`, `masks`, `catalogs` and `job_noise`
cross_noise  the noise between fields
theory       the fiducial, from a table or a cosmology
outputs      the files that a job writes
"""
