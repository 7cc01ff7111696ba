"""The estimator of the paper, one idea in each file."""
