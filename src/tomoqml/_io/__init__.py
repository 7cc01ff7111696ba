"""Files in and out. Nothing here knows of the estimator or of its results."""
