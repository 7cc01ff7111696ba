"""Pixels, harmonics, and the response that takes a sky to a field's observed values."""
