"""What was measured, and its outputs.

result.py, measurement.py   the public `Result`, and the arrays behind it
sky_maps.py                 the maps that the Wiener filter returns
mocks.py, from_mocks.py     a covariance from mocks, and giving it to a measurement
differences.py              the spectra of the difference of two fields
hdf5.py, sacc.py            files
tables.py, figures.py       CSV, HTML and plots
"""
