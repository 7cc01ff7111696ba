"""Fit sigma_8 and the galaxies' biases to the result of job.toml.

python examples/survey/fit.py spectra.h5 [figure.png]
"""

import sys

import tomoqml as tq

FREE = ("sigma8", "bias_g1", "bias_g2")


def fitted(result, model):
    """Return the best parameters, and the spectra that were used: all but those of B modes."""
    pairs = [pair for pair in result.pairs if not any(name.endswith(".B") for name in pair)]
    likelihood = tq.GaussianLikelihood(result, pairs=pairs)
    return tq.fit(likelihood, model, {name: model.parameters[name] for name in FREE}), pairs


def main(path, figure=None):
    result = tq.load(path)
    model = tq.CCLModel.of(result)
    found, pairs = fitted(result, model)
    print(found)
    if figure:
        result.plot("triangle", theory=model(**found.values), pairs=pairs).savefig(figure)
    return found


if __name__ == "__main__":
    main(*sys.argv[1:])
