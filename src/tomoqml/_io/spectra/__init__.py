"""Readers of theory spectra, beams, noise spectra and redshift distributions.

- `sheets.py`: the numbers in a file, its column of ell, and whether it says C_ell or D_ell.
- `ell_functions.py`: `read_beam`, for beams and noise spectra.
- `spectra_table.py`: labels the columns of a theory table, as in TT or W1xW2.
- `conventions.py`: the lensing quantities and peculiar scalings of CAMB and CLASS.
- `theory.py`: `read_spectra`, `from_camb` and `from_list`, which give C_ell by pair.
- `redshift_table.py`: n(z), as samples or as a histogram.
"""
