"""Where and how work runs. Nothing here knows of the sky or of the estimator.

Start with `resources`, which holds what the user gave a job and makes its runner. `tasks` says what a
runner does, and has the one that works in memory. `disk` adds checkpoints to it, and `cluster` does the same
work with Dask. `sweep` is a matrix inverse that is written as such tasks.
"""
