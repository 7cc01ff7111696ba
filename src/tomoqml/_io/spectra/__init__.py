"""Readers of functions of ell: theory spectra, beams and noise spectra."""
