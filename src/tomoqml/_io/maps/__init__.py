"""Readers of HEALPix maps and of dense noise covariances.

- `read_map.py`: chooses columns, and returns RING maps in the wanted resolution and frame.
- `map_layouts.py`: finds the maps in a table or an array: full-sky, cut-sky, or as a_lm.
- `sparse_maps.py`: HealSparse maps and MOCs, which are never expanded at their own nside.
- `stokes.py`: what a name such as `QU_COV` says that a column holds.
- `matrices.py`: `read_covariance`, for pixel-pixel noise matrices.
"""
