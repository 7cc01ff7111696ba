"""The front door: from names to arrays, through a solver, to a result."""
