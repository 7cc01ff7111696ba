"""What the paper does not have: further amplitudes that are estimated with the bandpowers.

outside_bands   the power below the first band and above the last
noise_levels    a factor on a field's noise
joining         rows from several estimators, with one covariance
"""
