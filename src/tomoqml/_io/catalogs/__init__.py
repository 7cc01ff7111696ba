"""The reader of catalogues, which counts their objects in pixels."""
