"""The exact solver, which holds M as a matrix of tiles.

Start at `solver`, and then `stages`, which names the steps in order. The rest of the package
imports only `solver` and `pixel_likelihood`.
"""
