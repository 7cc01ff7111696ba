"""From bandpowers to parameters.

likelihood.py        the public likelihoods of bandpowers
data_vector.py       the bandpowers that they use, and their Gaussian ln L
wishart.py           the low-ell ln L, given all spectra among some components
partial_wishart.py   the low-ell ln L of any other set of spectra, such as cross-spectra alone
knox.py              the covariance of bandpowers as a function of the theory
pixel.py             the exact likelihood of the maps
chi_squared.py       goodness of fit and null tests
fit.py               best fits and chains
parameters.py        what a fit returns, and Fisher forecasts
iteration/           fitting the fiducial to the maps, with a model or with none
ccl.py, ccl_model.py theory spectra from pyccl, with the integrals in ccl_integrals.py
"""
