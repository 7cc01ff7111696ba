"""From spectra to parameters: likelihoods, fits, iteration and forecasts."""
