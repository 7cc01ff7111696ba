"""Writing files safely, and the HDF5 container of saved results and estimators."""
