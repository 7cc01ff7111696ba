"""Long checks. Each fails if a number is off; most write pages of the manual."""

import subprocess
import sys
from functools import partial, update_wrapper
from pathlib import Path

import click

from . import (
    beyond,
    cross_likelihood,
    faults,
    high_resolution,
    inference,
    iterative,
    large_cluster,
    masks,
    no_theory,
    page,
    paper,
    points,
    real_data,
    tracers,
)
from .defaults import sweep

FOLDER = click.Path(exists=True, file_okay=False, path_type=Path)

PAPER = """
# Validation

`python -m validation paper` writes this page, and fails if a number is outside
its limits. It repeats the validation of the QML-FAST paper (Kvasiuk, Lai, Münchmeyer and Smith,
arXiv:2510.05215) at nside 16, on maps made by healpy. The paper's mask is replaced by two caps that
also hold 25% of the sky.

The test suite runs smaller versions of all of these. It also holds the solver to a textbook
estimator at 1e-8 of an error bar, over random masks, spins, noise, beams, templates, bands and
weights, and to the results of qmlfast and QUBE in `validation/reference` at 1e-9.

The last three sections hold the spectra [from CCL](../how-to/theory.md#from-ccl) to direct integrals over spherical
Bessel functions. An error there is a difference over the roots of the two auto-spectra.
`python -m validation ccl` runs them alone.
"""
REAL = """
# Real data

`python -m validation real DATA` runs the jobs in `examples/` and writes this page. `DATA`
is a folder with the files that the jobs name, which are not part of tomoqml.
Differences are in units of our error bars. To run one job:

```sh
tomoqml run examples/planck_smica.toml --data DATA --output output
```

| Files in `DATA` | Copies on GitHub |
|---|---|
| SMICA map, common mask, Planck spectrum and best fit | LauraHerold/CMBanom, `data/` |
| WMAP maps and mask | healpy/healpy, `test/data/` |
| WMAP9 spectrum | sievers/phys512-2020, `problem_sets/` |
| WISE × SuperCOSMOS counts, in `galaxies/` and `tomography/`, and mask | sheabrown/WHIM_Filament |
| DES footprint | syasini/cmb-x-galaxy-overlaps, `masks/` |
| Dust template, `tmp.fits` | LSSTDESC/NaMaster, `test/benchmarks/` |
"""
MASKS = """
# Validation on real masks

`python -m validation masks DATA` writes this page from the files of
[Real data](real-data.md). It holds [averaged fields](../method/estimator.md#averaged-fields) to the true covariance
of their means, which is found by brute force with transforms at the fine resolution. Biases and scatters
are exact expectations under that covariance: no sky is simulated.

Each mask is taken at its own nside, as it is and with a random 7% and 15% of its pixels removed. The
signal goes to three times that nside, and five bands run from ell 2 to 2.5 times the nside of the
analysis. An error bar's error is the true scatter over the stated one, less one. The masks are the DES
footprint of S. Yasini and contributors, the Planck Collaboration's common mask as degraded by Herold et
al. (arXiv:2509.03720), and the WISE × SuperCOSMOS mask of Bilicki et al. (2016).
"""
NO_THEORY = """
# Validation with no theory

`python -m validation no-theory` writes this page. For each kind of sky, healpy makes
hundreds at nside 32, with power to ell 95. They are seen on 75% of the sky, through a band and small holes, and
`iterate` gets the fine maps, their noise and beam, and `nside=8`. A pull is an estimate less its expectation
under the truth, over its stated error. The bands that are judged run from ell 6 to 13 and from 14 to 18, and
hold about 120 modes each.

A low estimate also gets a small error bar, so even exact estimates have a mean pull of about
-sqrt(2 / modes), which is -0.13. With 200 skies, the sampling errors are 0.07 in the mean and 0.05 in the scatter.
"""
ITERATIVE = """
# Validation at high resolution

`python -m validation iterative DATA` writes this page from the files of
[Real data](real-data.md). It holds the [iterative solver](../method/computation.md#the-iterative-solver) to the dense
one, to skies made by healpy, and to real maps.
"""
CATALOGS = """
# Validation on catalogues

`python -m validation catalogs DATA` writes this page from the DES footprint of
[Real data](real-data.md). It needs GLASS and firecrown. In the first three sections, each sky has its own fields and
its own estimator, so its noise is measured anew. A pull is an estimate less its expectation, over its error.
"""
DEFAULTS = """
# Validation of the defaults

`python -m validation defaults` writes this page. It draws surveys at random, and gives
tomoqml their fields, fiducial and bands, and no option.

| What is drawn | Range |
|---|---|
| Fields | One or two, of spin 0 and 2, at nside 3 to 32. A third are averaged from finer maps. |
| Masks | Caps, strips and pairs of caps on 0.5% to all of the sky, with or without holes |
| Noise | Even, or varying thirtyfold; a signal-to-noise ratio in power of 0.1 to 100,000 |
| Spectra | Flat, red, steep, blue, peaked or cut off; B modes from none to as much as E; correlations to 0.999 |
| Bands | One to four. The first starts between ell 1 and over twice the nside. |
| Truth | The fiducial, or three times more or less |

The truth shares no code with the package: it writes out each value's response to each harmonic. Biases are
exact expectations, both of the estimates less `predict` and of the response to more power in each band. The best
errors are the Cramér-Rao bound of the same pixels, with one free band below the first. The true scatter, and the
coverage of `WishartLikelihood` for a factor on all spectra, come from 3,000 skies. The limits on coverage
allow for three sampling errors.
"""


def given(experiment, *arguments):
    return update_wrapper(partial(experiment, *arguments), experiment)


@click.group()
def main():
    """Long checks."""


@main.command("paper")
def paper_page():
    """Reproduce the paper's figures, in docs/appendix/validation.md."""
    experiments = [
        paper.full_sky,
        paper.low_multipoles,
        paper.wrong_fiducial,
        paper.one_field,
        beyond.namaster,
        beyond.error_bars,
        paper.two_fields,
        paper.bands,
        paper.iteration,
        beyond.aliasing,
        inference.coverage,
        inference.tensors,
        inference.unlike_fiducials,
        inference.cross_only,
        cross_likelihood.f_nl,
        cross_likelihood.tau,
        inference.null_tests,
        inference.mocks,
        *tracers.EXPERIMENTS,
    ]
    page.write("validation", PAPER, "The paper", experiments)


@main.command()
@click.argument("data", type=FOLDER)
def real(data):
    """Run the examples on real maps, for docs/appendix/real-data.md."""
    experiments = [
        given(masks.des_errors, data),
        given(real_data.planck, data),
        given(real_data.wmap, data),
        given(real_data.wmap_null, data),
        given(real_data.wise, data),
        given(real_data.tomography, data),
    ]
    page.write("real-data", REAL, "A separate calculation", experiments)


@main.command("masks")
@click.argument("data", type=FOLDER)
def real_masks(data):
    """Hold averaged fields to the brute-force truth, for docs/appendix/real-masks.md."""
    parts = masks.scalars, masks.two_fields, masks.polarisation, masks.demanding
    experiments = [given(each, data) for each in parts]
    page.write("real-masks", MASKS, "Ideal", experiments)


@main.command("no-theory")
def without_theory():
    """Iterate on hundreds of skies, for docs/appendix/no-theory.md."""
    experiments = [given(no_theory.pulls, title) for title in no_theory.SKIES]
    page.write("no-theory", NO_THEORY, "Ideal", experiments)


@main.command("iterative")
@click.argument("data", type=FOLDER)
def iterative_page(data):
    """Check the iterative solver, for docs/appendix/iterative-checks.md."""
    experiments = [
        iterative.random_surveys,
        iterative.seeds,
        high_resolution.pulls_at_256,
        high_resolution.averaged_to_512,
        given(high_resolution.planck_128, data),
        given(high_resolution.wise_256, data),
    ]
    page.write("iterative-checks", ITERATIVE, "Expected", experiments)


@main.command()
@click.argument("data", type=FOLDER)
def catalogs(data):
    """Check fields at points, the survey example and SACC files, for docs/appendix/catalog-checks.md."""
    from . import firecrown_reader, survey  # they need packages that nothing else does

    experiments = [
        points.shear_at_points,
        points.sparse_scalars,
        points.counts_against_randoms,
        given(survey.glass_skies, data),
        firecrown_reader.firecrown,
    ]
    page.write("catalog-checks", CATALOGS, "Expected", experiments)


@main.command()
@click.argument("seeds", nargs=-1, type=int)
def defaults(seeds):
    """Run random surveys with default settings, for docs/appendix/defaults.md; or only some SEEDS."""
    if not seeds:
        page.write("defaults", DEFAULTS, "Ideal", [sweep.random_surveys])
    elif failures := sweep.random_surveys(seeds).failures:
        raise SystemExit("\n".join(["FAILED", *failures]))


@main.command()
def ccl():
    """Hold the spectra from CCL to direct Bessel integrals, as in docs/appendix/validation.md."""
    page.run(tracers.EXPERIMENTS)


@main.command()
def cluster():
    """Run a job that no one worker could hold."""
    large_cluster.main()


@main.command()
def tests():
    """Run all tests, with the long ones that `make test` leaves out."""
    command = [sys.executable, "-m", "pytest", "-q", "--long", "-n", "auto", "--dist", "loadfile"]
    raise SystemExit(subprocess.run(command, cwd=faults.ROOT, check=False).returncode)


@main.command("faults")
@click.argument("words", nargs=-1)
def planted_faults(words):
    """Plant faults in a copy of the source, and check that tests catch each."""
    faults.main(words)


if __name__ == "__main__":
    main()
