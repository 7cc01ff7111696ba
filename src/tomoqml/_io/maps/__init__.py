"""Readers of HEALPix maps and of dense noise covariances."""
