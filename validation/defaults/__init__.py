"""Random surveys, run with default settings and held to a brute-force truth."""
