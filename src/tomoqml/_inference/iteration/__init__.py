"""Iteration to a fiducial that agrees with its own estimate (sections 2.2 and 4.4 of the paper).

Each round builds an estimator, estimates the spectra, and makes a fit to them the next fiducial. The fit is
that of the user's model if there is one, and else a smooth curve. In reading order:

    iterate.py         the public function, and what it returns
    rounds.py          the loop, with and without a model, and the first guess

The other files serve only the iteration with no model:

    planning.py        the bands and options of the rounds, and the cost of the whole
    smoothing.py       from one round's estimates to the next fiducial
    smooth_search.py   the family of smooth spectra, and the penalised fit within it
    last_estimate.py   the fiducial, weights and covariance of the estimate in the user's bands
    journal.py         finished rounds on disk, from which a killed run goes on
"""
