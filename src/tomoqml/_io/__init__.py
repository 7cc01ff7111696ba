"""Files in and out. Nothing here knows of the estimator or of its results.

- `containers/`: opens a file of any format as tables and arrays, each with a header.
- `maps/`, `spectra/`, `catalogs/`: find what they need in those, whatever the format.
- `hdf5.py`: the format versions and checksums of saved results and estimators.
- `writing.py`: writes a file so that a failure leaves the old one whole.
"""
