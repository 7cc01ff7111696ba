"""The reader of catalogues, which holds one chunk of rows at a time. In the order of the data:

- `rows.py`: lists a catalogue's files, and reads some of their columns in chunks.
- `choice.py`: applies the cuts, and finds each object's tomographic bin.
- `reading.py`: turns chunks into checked objects, in degrees and in the wanted frame.
- `catalog.py`: `Catalog` and `read_catalog`, which sum those objects in pixels.
"""
