"""Estimated spectra, with their covariance and windows, as users see them."""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from numpy.typing import ArrayLike

from .._core.checks import frozen, one_of
from .._core.errors import InputError
from .._core.names import FIGURE_KINDS
from .._core.types import Array, FilePath, Pair, Spectra
from .._model.bins import Bins
from .._model.spectra import all_pairs
from .differences import difference_of
from .from_mocks import with_mocks
from .hdf5 import write_result
from .measurement import Measurement
from .sacc import write_sacc
from .tables import html_table, write_csv

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class ByPair(dict[Pair, Array]):
    """In this dictionary, either order of two names finds a pair."""

    def __missing__(self, pair: Pair) -> Array:
        if pair[::-1] not in self:
            raise KeyError(pair)
        return self[pair[1], pair[0]]


class Result:
    """Bandpowers with their covariance and windows, from `Estimator.estimate` or `load`.

    `result[a, b]` holds the bandpowers of two components, with shape (band,), or (realisation, band)
    if the maps had that axis. They are the sky's C_ell, with noise subtracted and beams removed, in
    the product of the two maps' units times steradians. `(a, b) in result` says whether a pair was
    estimated. A result cannot be changed.

    Examples:
        >>> import numpy as np, tomoqml as tq
        >>> mask, cl = np.arange(768) < 500, 1 / (1 + np.arange(24.0)) ** 2
        >>> fields = [tq.Field(name, mask, noise=tq.WhiteNoise(1e-4), unit="K") for name in "ab"]
        >>> fiducial = {("a", "a"): cl, ("a", "b"): cl / 2, ("b", "b"): cl}
        >>> qml = tq.Estimator(fields, fiducial, tq.Bins.linear(2, 17, 4, shape=cl))
        >>> result = qml.estimate(tq.simulate(fields, fiducial, rng=1))
        >>> result.pairs
        (('a', 'a'), ('a', 'b'), ('b', 'b'))
        >>> result.ell.tolist(), result["a", "b"].shape
        ([3.5, 7.5, 11.5, 15.5], (4,))
    """

    def __init__(self, measurement: Measurement) -> None:
        self._measurement = measurement

    @property
    def ell(self) -> Array:
        """The mean multipole of each band."""
        return self.bins.ell

    @property
    def methods(self) -> tuple[str, ...]:
        """For each band, the kind of estimator that measured it, such as `"qml"`."""
        return self._measurement.moments.methods or ("qml",) * len(self.bins)

    @property
    def bins(self) -> Bins:
        """The bands."""
        return self._measurement.bins

    @property
    def pairs(self) -> tuple[Pair, ...]:
        """The estimated pairs, in order."""
        return self._measurement.pairs

    @property
    def components(self) -> tuple[str, ...]:
        """The components of all fields, in order."""
        return self._measurement.components

    @property
    def chi2(self) -> float | Array:
        """The goodness of fit d^T M d, of each realisation if there are several."""
        chi2 = self._measurement.chi2
        return frozen(chi2) if chi2.ndim else float(chi2)

    @property
    def dof(self) -> float:
        """The mean of `chi2` under the model: with optimal weights, the number of modes."""
        return self._measurement.dof

    @property
    def fiducial(self) -> dict[Pair, Array]:
        """The fiducial C_ell of every pair, and zero at multipoles that the model does not use."""
        spectra = self._measurement.moments.fiducial.copy()
        return ByPair(zip(all_pairs(self.components), spectra, strict=True))

    @property
    def provenance(self) -> dict[str, Any]:
        """What produced the result: the version, the time, the resolved options and any job file.

        Under `"sky"`, each field has the fractions of the sphere that were `"observed"` and `"used"`.
        """
        return copy.deepcopy(self._measurement.provenance)

    def __getitem__(self, pair: Pair) -> Array:
        return self._measurement.estimates[..., self._measurement.place(pair), :]

    def __contains__(self, pair: object) -> bool:
        return isinstance(pair, tuple) and pair in self._measurement.places

    def error(self, a: str, b: str) -> Array:
        """Give the error bars of one spectrum.

        Args:
            a: A component.
            b: The other component, or the same.

        Returns:
            The standard deviations of `result[a, b]`, in its unit, with shape (band,). With several
            realisations they are those of one.

        Examples:
            >>> np.allclose(result.error("a", "b") ** 2, result.covariance(("a", "b")).diagonal())
            True
        """
        return frozen(self._measurement.errors[self._measurement.place((a, b))].copy())

    def noise_level(self, name: str) -> tuple[float | Array, float]:
        """Give the factor on a field's noise that was estimated under `free_noise`.

        Args:
            name: The field.

        Returns:
            The factor on the noise's variance, which is one if the stated noise is right, and its
            standard deviation. With several realisations, the factor has their axis.

        Examples:
            >>> free = tq.Estimator(fields, fiducial, result.bins, free_noise=["a"])
            >>> level, error = free.estimate(tq.simulate(fields, fiducial, rng=1)).noise_level("a")
            >>> abs(level - 1) < 3 * error
            True
        """
        level, error = self._measurement.noise_level(name)
        return frozen(level.copy()) if level.ndim else float(level), error

    def template_amplitudes(self, name: str) -> tuple[Array, Array]:
        """Give how much of each of a field's templates its map holds.

        They are fitted together with all else that is deprojected. The errors hold the signal's chance
        likeness to a template, under the fiducial. A template that the others and the deprojected
        multipoles add up to has no amplitude, and an infinite error.

        Args:
            name: The field.

        Returns:
            The amplitudes, in the map's unit over each template's, and their standard deviations. Both
            have shape (template,), and the amplitudes have any axis of realisations before that.

        Examples:
            >>> dust = np.sin(np.arange(768.0))
            >>> dusty = [tq.Field("a", mask, noise=tq.WhiteNoise(1e-4), templates=[dust]), fields[1]]
            >>> maps = tq.simulate(dusty, fiducial, rng=1)
            >>> maps["a"] += 3 * dust
            >>> cleaned = tq.Estimator(dusty, fiducial, result.bins).estimate(maps)
            >>> cleaned.template_amplitudes("a")[0].round(1).tolist()
            [3.0]
        """
        amplitudes, errors = self._measurement.fitted(name)
        return frozen(amplitudes.copy()), frozen(errors.copy())

    def unit(self, a: str, b: str) -> str | None:
        """Give the unit of one spectrum, without the steradians.

        Args:
            a: A component.
            b: The other component, or the same.

        Returns:
            The product of the two fields' units as text, or None if neither is known.

        Examples:
            >>> result.unit("a", "b")
            'K^2'
        """
        return self._measurement.unit(a, b)

    def covariance(self, p: Pair | None = None, q: Pair | None = None) -> Array:
        """Give the covariance of the bandpowers under the fiducial or from any mocks, or one block of it.

        Args:
            p: The pair of the rows. With no pairs, the whole matrix is given.
            q: The pair of the columns; by default `p`.

        Returns:
            A block of shape (band, band), or the matrix whose rows and columns run over `pairs`, and
            within each pair over the bands.

        Examples:
            >>> result.covariance().shape, result.covariance(("a", "a"), ("b", "b")).shape
            ((12, 12), (4, 4))
        """
        if p is None and q is not None:
            raise InputError("give both pairs of a block of the covariance, or neither")
        rows, columns = (None if pair is None else self._measurement.place(pair) for pair in (p, q))
        return self._measurement.covariance(rows, columns)

    def window(self, p: Pair, q: Pair | None = None) -> Array:
        """Give how the bandpowers of one pair respond to the sky's power at each multipole.

        To compare a theory with the data, use `predict`, which applies every window.

        Args:
            p: The estimated pair.
            q: The pair whose C_ell it responds to; by default `p`.

        Returns:
            The derivative of each bandpower by C_ell, with shape (band, ell from 0).

        Examples:
            >>> result.window(("a", "b")).shape
            (4, 24)
        """
        return self._measurement.window(p, q)

    def predict(self, spectra: Spectra) -> dict[Pair, Array]:
        """Give the bandpowers that a theory leads one to expect: what to compare with the data.

        Args:
            spectra: C_ell by pair, like a fiducial. An absent pair is zero, and so is a spectrum past
                its end.

        Returns:
            For each estimated pair, the mean of its bandpowers under the theory, with shape (band,).

        Examples:
            >>> np.allclose(result.predict(fiducial)["a", "a"], cl[2:18].reshape(4, 4).mean(axis=1))
            True
        """
        return ByPair(zip(self.pairs, self._measurement.predict(spectra), strict=True))

    def rebin(self, bins: Bins) -> Result:
        """Merge or drop bands, with no new calculation.

        Args:
            bins: Bands whose edges are among the present ones, with the same shape.

        Returns:
            The result that those bands would have given, with the same deprojection.

        Examples:
            >>> result.rebin(tq.Bins.from_edges([2, 10, 18], shape=cl))["a", "b"].shape
            (2,)
        """
        return Result(self._measurement.rebinned(bins))

    def difference(self, a: str, b: str) -> Result:
        """Give the spectra of one field less another, with no new calculation: a null test of splits or bands.

        Beams are removed and noise is subtracted, so two views of the same sky give zero, whatever their
        masks. The covariance holds no cosmic variance of what the fiducial says they share.

        Args:
            a: A field.
            b: Another, of the same spin and unit. All spectra of the two must have been estimated.

        Returns:
            The result of one field, whose name is the two joined by a hyphen. Its `chi2` and `dof` stay
            those of all maps.

        Examples:
            >>> null = result.difference("a", "b")
            >>> null.pairs
            (('a-b', 'a-b'),)
        """
        return Result(difference_of(self._measurement, a, b))

    def with_mocks(
        self, mocks: Result | Sequence[Result], spectra: Spectra | None = None
    ) -> Result:
        """Take the covariance from mocks, for fields that are not Gaussian or noise that has no model.

        Errors, figures and files then hold their sample covariance. The likelihoods, `fit` and
        `chi_squared` allow for its own scatter. Other programs that read such a file do not.

        Args:
            mocks: What the same estimator made of the mocks' maps: one result with an axis of
                realisations, or several results.
            spectra: The true spectra of the mocks, like a fiducial. If given, the mocks' mean less its
                prediction is taken off the estimates too, and the error of that mean is added.

        Returns:
            A new result.

        Examples:
            >>> mocks = qml.estimate(tq.simulate(fields, fiducial, 500, rng=2))
            >>> np.allclose(result.with_mocks(mocks).error("a", "b"), result.error("a", "b"), rtol=0.2)
            True
        """
        several = list(mocks) if isinstance(mocks, list | tuple) else [mocks]
        results = [each for each in several if isinstance(each, Result)]
        if len(results) < len(several):
            raise InputError("with_mocks takes results: give the mocks' maps to estimate first")
        return Result(with_mocks(self._measurement, list(map(measurement_of, results)), spectra))

    def save(self, path: FilePath) -> None:
        """Write everything to an HDF5 file for `load`.

        Args:
            path: Where to write. An earlier file is replaced only on success.

        Examples:
            >>> result.save("spectra.h5")
            >>> np.array_equal(tq.load("spectra.h5")["a", "b"], result["a", "b"])
            True
        """
        write_result(self._measurement, path)

    def save_csv(self, path: FilePath) -> None:
        """Write a table with one row for each pair and band. It holds errors, but no covariance.

        Args:
            path: Where to write.

        Examples:
            >>> result.save_csv("spectra.csv")
            >>> np.loadtxt("spectra.csv", str, max_rows=1).item()
            'a,b,ell_min,ell_max,ell,cl,error,fiducial,unit'
        """
        write_csv(self._measurement, path)

    def save_sacc(
        self,
        path: FilePath,
        quantities: Mapping[str, str] | None = None,
        *,
        nz: Mapping[str, tuple[ArrayLike, ArrayLike]] | None = None,
        negate_shear: bool | None = None,
        format: str = "fits",
    ) -> None:
        """Write one realisation to a SACC file, for firecrown and the like. It needs the extra `sacc`.

        Such programs take each point as a weighted mean of one spectrum. So each is
        (bandpower + offset) / scale, and the point's tags give those two.

        Args:
            path: Where to write.
            quantities: By field name, what it measures, such as `"galaxy_density"` or
                `"cmb_temperature"`. Without it the generic types such as `cl_00` and `cl_0e` are used.
            nz: By field name, its redshifts and its n(z).
            negate_shear: Whether each `"galaxy_shear"` is negated, so that E is the convergence, as in
                CCL. By default it is, unless it already correlates positively with the densities and
                convergences. Set it where intrinsic alignments outweigh lensing.
            format: `"fits"` or `"hdf5"`. firecrown 1.15 with sacc 2.4 opens only the latter by itself.

        Examples:
            >>> result.save_sacc("spectra.sacc", {"a": "cmb_temperature", "b": "cmb_temperature"})
        """
        write_sacc(self._measurement, path, quantities or {}, nz or {}, negate_shear, format)

    def plot(
        self,
        kind: str = "spectra",
        *,
        theory: Spectra | None = None,
        pairs: Sequence[Pair] | None = None,
    ) -> Figure:
        """Draw the result.

        Past 21 pairs, spectra are shown as the triangle, or past 12 components as the residuals, and
        windows for a selection.

        Args:
            kind: `"spectra"` with errors, theory and residuals; `"triangle"`, with a row and a column
                for each component; `"residuals"` of all pairs; `"correlation"`; or `"windows"`.
            theory: The spectra to compare with; by default the fiducial.
            pairs: The pairs to show; by default all.

        Returns:
            A Matplotlib figure, which is not shown or saved yet.

        Examples:
            >>> result.plot(pairs=[("a", "b")]).savefig("cross.png")
        """
        from .figures import figure  # Matplotlib is slow to import

        return figure(
            self._measurement, one_of(kind, "the kind of figure", FIGURE_KINDS), theory, pairs
        )

    def __repr__(self) -> str:
        return f"<Result: {self._measurement.summary()}>"

    def _repr_html_(self) -> str:
        return html_table(self._measurement)


def measurement_of(result: Result) -> Measurement:
    """Return what a result holds, for the rest of the package."""
    return result._measurement


def with_notes(result: Result, **notes: Any) -> Result:
    """Return a copy of a result with more entries in its provenance."""
    measurement = result._measurement
    return Result(replace(measurement, provenance=measurement.provenance | notes))
