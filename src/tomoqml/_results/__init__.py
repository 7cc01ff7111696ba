"""What was measured, and its outputs: HDF5, SACC, CSV and figures."""
