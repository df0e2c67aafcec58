"""The documented analysis, predictions, saving and plots."""

import pickle

import numpy as np
import pandas as pd
import pytest
from gee_cases import STRUCTURES, awkward_model, clustered, poverty, respiratory, same
from poverty_table import simulate_poverty
from scipy import special, stats
from support import table

import bayes_models as bm
import mle_reference as mle
from mle_reference.errors import muted


@pytest.fixture(scope="module")
def fit():
    return respiratory().fit()


def test_the_poverty_table_has_the_papers_shape():
    """Behaviour: the bundled file is what its script makes, and is called simulated."""
    data = table("poverty_simulated")
    pd.testing.assert_frame_equal(data, simulate_poverty())
    assert data.attrs["credit"].startswith("Simulated")
    model = poverty()
    assert (len(data), model.spec.groups.count, len(model.param_names)) == (128, 9, 25)
    assert "province[west]:farms[T.low]" in model.param_names


def test_both_traps_are_named():
    """Behaviour: separation, and a robust covariance that is singular."""
    with pytest.warns(mle.FitWarning) as caught:
        comparison = poverty().compare_structures()
    said = " ".join(str(warning.message) for warning in caught)
    assert "province = east with farms = top" in said
    assert "singular" in said and "9 clusters cannot support 25 parameters" in said
    assert list(comparison.fits) == STRUCTURES[:3]
    assert (comparison.table()["se_ratio"] < 0.7).all() and "do not use them" in comparison.notes[-1]
    assert "fits noise" in " ".join(comparison.fits["unstructured"].notes)
    for each in comparison.fits.values():
        assert each.details["supremum"] and not each.converged
        assert np.isinf(each.bse).sum() == len(each.status) == 3 and (each.bse > 0).all()
        assert "Classification" in each.analysis()


def test_comparison_holds_the_separate_fits():
    """Identity."""
    comparison = respiratory().compare_structures(STRUCTURES, cov="mancl-derouen")
    for name, row in comparison.table().iterrows():
        model = respiratory(correlation=name)
        same(comparison.fits[name], model.fit(cov="mancl-derouen"), 0)
        assert row["se_ratio"] == pytest.approx((model.fit(cov="robust").bse / model.fit(cov="model").bse).mean())
    assert comparison.params.shape == comparison.bse.shape == (4, 4)
    assert "CIC is lowest" in repr(comparison) and "<table" in comparison._repr_html_()


def test_comparison_says_what_it_left_out():
    """Behaviour."""
    model = mle.OrdinalGEE("y ~ x", clustered(1, [150] * 6), groups="g")
    with muted("few_clusters_for_structure"), pytest.warns(mle.FitWarning, match="unstructured is left out"):
        assert list(model.compare_structures().fits) == STRUCTURES[:2]
    with pytest.raises(mle.InputError, match="no keyword 'covv'"):
        model.compare_structures(covv="model")


def test_qic_and_cic(fit):
    """Identity, from their definitions."""
    probabilities = fit.predict().to_numpy()
    loglike = np.log(probabilities[np.arange(444), fit.model.data["status"] - 1]).sum()
    assert fit.qic == pytest.approx(-2 * loglike + 2 * fit.cic)
    independent = respiratory(correlation="independent")
    product = np.linalg.solve(independent.fit(cov="model").cov_params(), independent.fit(cov="robust").cov_params())
    assert independent.fit().cic == pytest.approx(np.trace(product))


def test_classification(fit):
    """Identity."""
    guess, seen = fit.predict().idxmax(axis=1), fit.model.data["status"]
    expected = pd.crosstab(seen, guess).reindex(columns=[1, 2, 3], fill_value=0)
    np.testing.assert_array_equal(fit.classification(), expected)
    assert fit.hit_rate == pytest.approx((guess == seen).mean())


def test_working_correlation_decays_under_ar1():
    """Identity: the block at lag 2 is B C⁻¹ B."""
    matrix = respiratory(correlation="ar1").fit().working_correlation()
    own, near, far = (matrix.loc[1][visit].to_numpy() for visit in (1, 2, 3))
    np.testing.assert_allclose(far, near @ np.linalg.solve(own, near))
    assert matrix.index.names == ["visit", "status"]


def test_wald_tests_and_odds_ratios(fit):
    """Identity: with the coefficient's own z, and with t for a corrected covariance."""
    assert fit.wald_test("treated").statistic == pytest.approx(fit.tvalues["treated"] ** 2)
    np.testing.assert_allclose(fit.ratios().loc["treated", ["lower", "upper"]], np.exp(fit.conf_int().loc["treated"]))
    terms = respiratory(formula="status ~ treated + C(visit)").fit().wald_test_terms()
    assert terms["df"].to_dict() == {"treated": 1, "C(visit)": 3}
    corrected = fit.model.fit(cov="mancl-derouen")
    half = corrected.conf_int()["upper"] - corrected.params
    np.testing.assert_allclose(half, stats.t.ppf(0.975, 110) * corrected.bse)


def test_analysis_has_every_part(fit):
    """Behaviour."""
    for heading in ("QIC", "Wald tests of terms", "Odds ratios", "Working correlation (", "hit rate"):
        assert heading in fit.analysis()
    assert "Odds ratios" not in respiratory(link="probit").fit().analysis()
    assert "hit rate" in respiratory(formula="status ~ 1").fit().analysis()


def test_what_needs_a_likelihood_is_refused(fit):
    """Behaviour."""
    for call in (lambda: fit.conf_int(method="profile"), lambda: mle.lr_test(fit, fit)):
        with pytest.raises(mle.InputError, match="likelihood"):
            call()


def test_prediction(fit):
    """Identity: rows need no response and no group, and any group gives the population's probabilities."""
    new = pd.DataFrame({"treated": [1, 1], "visit": [2, 2], "patient": [1, -5]}, index=["a", "b"])
    b = fit.params
    below = special.expit(b.iloc[:2].to_numpy() - b["treated"] - 2 * b["visit"])
    for rows in (new, new.drop(columns="patient")):
        np.testing.assert_allclose(fit.predict(rows).loc[["a", "b"], [1, 2, 3]], [np.diff([0, *below, 1])] * 2)
    band = fit.predict(new, interval=True)
    assert ((band["lower"] < band["estimate"]) & (band["estimate"] < band["upper"])).all(axis=None)
    assert fit.marginal_effects("treated")["estimate"].sum() == pytest.approx(0, abs=1e-12)
    odds = fit.contrast({"treated": 1, "visit": 1}, {"treated": 0, "visit": 1}, scale="odds_ratio")
    np.testing.assert_allclose(odds["estimate"], np.exp(b["treated"]))


def test_prediction_refuses_what_it_cannot_know():
    """Behaviour."""
    with pytest.raises(mle.InputError, match="offset's column 'o'"):
        awkward_model().fit().predict({"x": [0], "z": [1]})
    with pytest.raises(mle.InputError, match="has not seen"):
        respiratory(formula="status ~ C(visit)").fit().predict({"visit": [9]})


@pytest.mark.parametrize("correlation", ["ar1", "unstructured", 0.7 * np.eye(4) + 0.3])
@pytest.mark.filterwarnings("ignore:.*that it was estimated")
def test_saving_and_pickling(correlation, tmp_path):
    """Identity."""
    fit = awkward_model(correlation=correlation, levels=[0, 1, 2, 3]).fit(cov="mancl-derouen", dispersion="pearson")
    fit.save(tmp_path / "fit.json", labels=True)
    for copy in (mle.load(tmp_path / "fit.json"), pickle.loads(pickle.dumps(fit)), fit.model.fit(**fit.options)):
        assert copy.analysis() == fit.analysis()
        np.testing.assert_allclose(copy.predict(), fit.predict())


def test_plots_show_the_fits_numbers(fit):
    """Behaviour: the drawn values are the reported ones, and odd labels stay text."""
    image = bm.plots.working_correlation(fit).axes[0].images[0]
    np.testing.assert_array_equal(image.get_array(), fit.working_correlation())
    data = table("respiratory").rename(columns={"treated": "$5_^{$"})
    comparison = respiratory(data, "status ~ `$5_^{$`").compare_structures()
    figure = bm.plots.structure_errors(comparison)
    figure.canvas.draw()
    ax = figure.axes[0]
    assert ax.get_yticklabels()[-1].get_text() == "$5_^{$"
    np.testing.assert_allclose(ax.lines[1].get_xdata(), comparison.fits["independent"].standard_errors()["ratio"])
    assert bm.plots.structure_errors(fit, ax=ax) is figure
    long = mle.OrdinalGEE("y ~ x", clustered(1, [30] * 12), groups="g", time="t", correlation="ar1").fit(cov="model")
    bm.plots.working_correlation(long).canvas.draw()
