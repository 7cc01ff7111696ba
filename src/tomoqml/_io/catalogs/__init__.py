"""The reader of catalogues: their formats, the choice of objects, and their sums in pixels."""
