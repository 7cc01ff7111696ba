"""The exact solver, which holds M as a matrix of tiles."""
