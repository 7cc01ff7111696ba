import pickle

import numpy as np
import pytest
from helpers import distance, mixed_spins, red, small_result, table, two_fields

import tomoqml as tq


def test_layout_of_a_result():
    result = small_result()
    assert result.pairs == (("a", "a"), ("a", "b"), ("b", "b"))
    assert result.ell.tolist() == [2.5, 4.5, 6.5, 8.5]
    np.testing.assert_array_equal(result["b", "a"], result["a", "b"])
    whole = result.covariance()
    np.testing.assert_array_equal(result.covariance(("b", "a"), ("b", "b")), whole[4:8, 8:])
    np.testing.assert_array_equal(result.error("b", "b"), np.sqrt(whole.diagonal()[8:]))
    np.testing.assert_array_equal(
        result.predict(result.fiducial)["b", "a"], result.predict(result.fiducial)["a", "b"]
    )
    assert distance(pickle.loads(pickle.dumps(result)), result) == 0


def test_a_result_cannot_be_changed():
    result, reference = small_result(), small_result()
    for array in (result["a", "b"], result.ell, result.error("a", "a"), result.bins.edges):
        with pytest.raises(ValueError, match="read-only"):
            array[0] = 0
    with pytest.raises(AttributeError):
        result.ell = 0
    for copy in (result.covariance(), result.window(("a", "a")), result.fiducial["a", "a"]):
        copy[:] = 0
    result.provenance.clear()
    assert distance(result, reference) == 0


def test_realisations_go_through_as_one_at_a_time(monkeypatch):
    monkeypatch.setattr("tomoqml._estimator.estimator.realisations_per_batch", lambda _: 3)
    fields, fiducial = mixed_spins()
    qml, maps = (
        tq.Estimator(fields, fiducial, tq.Bins.linear(2, 9, 4)),
        tq.simulate(fields, fiducial, 7, 1),
    )
    many, last = qml.estimate(maps), qml.estimate({name: each[6] for name, each in maps.items()})
    assert many["a", "s.B"].shape == (7, 2)
    np.testing.assert_allclose(table(many)[6], table(last), rtol=1e-9)
    assert many.chi2[6] == pytest.approx(last.chi2)


@pytest.mark.parametrize(
    "keywords",
    [
        {},
        {"deproject_below": 2},
        {"weights": "uniform"},
        {"weights": "decoupled", "pairs": [("b", "a")], "deproject_below": 2},
    ],
)
@pytest.mark.parametrize(
    "bins", [tq.Bins.linear(2, 9, 3, shape="Dl"), tq.Bins.from_edges([4, 6, 9])]
)
def test_rebinning_equals_a_new_calculation(keywords, bins):
    fields, fiducial = mixed_spins()
    maps = tq.simulate(fields, fiducial, 2, 1)
    fine = tq.Estimator(fields, fiducial, tq.Bins.linear(2, 9), **keywords)
    direct = tq.Estimator(fields, fiducial, bins, **keywords).estimate(maps)
    if "pairs" in keywords:  # the rotation depends on the range of the bands
        whole = tq.Bins.from_edges(
            sorted({2, 10, *bins.edges}),
            shape=np.pad(bins.shape, (0, 2)) + (np.pad(bins.shape, (0, 2)) == 0),
        )
        direct = tq.Estimator(fields, fiducial, whole, **keywords).rebin(bins).estimate(maps)
    assert distance(fine.rebin(bins).estimate(maps), direct) < 1e-9
    assert distance(fine.estimate(maps).rebin(bins), direct) < 1e-9


def test_a_theory_that_stops_early_is_not_silent():
    fields, _ = two_fields()
    field, fiducial = fields[0].replace(beam=tq.pixel_window(4, 32)), {("a", "a"): red(32, 0.5)}
    result = tq.Estimator([field], fiducial, tq.Bins.linear(2, 9, 4)).estimate(
        tq.simulate([field], fiducial, None, 1)
    )
    with pytest.warns(tq.AnalysisWarning, match="stops at ell 11"):
        result.predict({("a", "a"): red(11, 0.5)})
    with pytest.raises(tq.InputError, match="has 6 values"):
        result.predict({("a", "a"): red(5)})


def test_pairs_that_were_not_estimated_are_named():
    fields, fiducial = two_fields()
    result = tq.Estimator(fields, fiducial, tq.Bins.linear(2, 9, 4), cross_only=True).estimate(
        tq.simulate(fields, fiducial, None, 1)
    )
    with pytest.raises(tq.InputError, match=r"\('a', 'a'\) was not estimated"):
        result["a", "a"]


def test_notebook_display_keeps_names_as_text():
    result = small_result(("<b>", "$x$"))
    assert "&lt;b&gt; × $x$" in result._repr_html_()
    assert "3 spectra in 4 bands" in repr(result)


@pytest.mark.parametrize("kind", ["spectra", "correlation", "windows"])
@pytest.mark.parametrize("count", [1, 2, 7])
def test_figures_keep_names_as_text(kind, count):
    fields, fiducial = two_fields()
    names = [r"$\bad é/", *(f"=f {i}" for i in range(1, count))]
    fields = [tq.Field(name, fields[0].mask, noise=fields[0].noise, unit="$") for name in names]
    fiducial = {(name, name): fiducial["a", "a"] for name in names}
    result = tq.Estimator(fields, fiducial, tq.Bins.linear(2, 9, 4)).estimate(
        tq.simulate(fields, fiducial, None, 1)
    )
    figure = result.plot(kind)
    assert figure._repr_png_().startswith(b"\x89PNG")
    assert any(
        names[0] in text.get_text()
        for text in figure.findobj(lambda item: hasattr(item, "get_text"))
    )


def test_a_figure_of_realisations_shows_their_mean_with_its_error():
    result = small_result(n=16)
    top, bottom = result.plot(pairs=[("a", "b")]).axes
    points, _, (bars,) = top.containers[0]
    mean, error = result["a", "b"].mean(axis=0), result.error("a", "b") / 4
    halves = np.array([(high - low) / 2 for (_, low), (_, high) in bars.get_segments()])
    np.testing.assert_allclose(points.get_ydata() / halves, mean / error)
    np.testing.assert_allclose(
        bottom.lines[-1].get_ydata(), (mean - result.predict(result.fiducial)["a", "b"]) / error
    )
