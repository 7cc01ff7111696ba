"""File formats. Each is opened as a list of `Part`s: tables or arrays, each with a `Header`.

Read these first:

- `parts.py`: `Part` and `Column`, and finding a table or a column by name.
- `header.py`: what a file states, such as its ordering, nside, frame and missing values.
- `opening.py`: `open_parts`, where every reader starts. It also reads NumPy's files.

One module for each other format:

- `fits_file.py`, `hdf5_file.py`, and `arrow_file.py` for Parquet and Feather.
- `astropy_tables.py`: VOTable, CDS and IPAC tables, and the metadata that astropy saves.
- `text_tables.py`: plain text and ECSV, whose lines and cells `text_cells.py` splits.

Beneath them, `files.py` finds, unpacks and identifies files, and `units.py` parses units.
"""
