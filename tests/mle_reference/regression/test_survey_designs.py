"""A survey's design in the regressions: strata, replicate weights, and what follows such a fit."""

import json
from pathlib import Path

import numpy as np
import pytest
import survey_tables
from survey_tables import FAY, JACKKNIFE, pupils

import mle_reference as mle

# Poisson regression is for the mean alone here, as the design allows for the overdispersion.
pytestmark = pytest.mark.filterwarnings("ignore:count has far too many zeros")

SVYGLM = json.loads(Path(survey_tables.__file__).with_name("svyglm.json").read_bytes())
WHOLE = {"groups": "district", "strata": "stratum", "sampling_weights": "w", "population": "districts"}
DESIGNS = {
    "rows": {"sampling_weights": "w"},
    "whole": WHOLE,
    "subpopulation": {**WHOLE, "sampling_weights": "inside"},
    "adjust": {**WHOLE, "lonely": "adjust"},
    "average": {**WHOLE, "lonely": "average"},
    "fay": {"sampling_weights": "w", "replicate_weights": FAY, "replicate_scale": "fay"},
    "jackknife": {"sampling_weights": "w", "replicate_weights": JACKKNIFE, "replicate_scale": "jackknife"},
}


def table_for(name):
    data = pupils().assign(inside=lambda d: d.w * ((d.x > 0) & (d.stratum > 2)))
    return data[data.district > 2] if "lonely" in DESIGNS[name] else data


def poisson(data, formula="count ~ x + arm", **design):
    return mle.PoissonInverseGaussian(formula, data, tau=0, **design)


@pytest.mark.parametrize("name", DESIGNS)
def test_against_svyglm(name):
    """Outside figure: R's survey 4.1-1, by tests/helpers/svyglm.R."""
    fit = poisson(table_for(name), **DESIGNS[name]).fit()
    np.testing.assert_allclose(fit.params, SVYGLM[name]["params"], atol=1e-6)
    np.testing.assert_allclose(np.ravel(fit.cov_params()), SVYGLM[name]["cov"], atol=1e-6)
    assert fit.df_inference == SVYGLM[name]["df"]


@pytest.mark.parametrize("name", DESIGNS)
def test_ratings_have_the_gees_design(name):
    """Identity: under independence the estimating equations are the likelihood's."""
    ours, gee = (
        family("y ~ x + arm", table_for(name), **DESIGNS[name]).fit() for family in (mle.OrdinalMixed, mle.OrdinalGEE)
    )
    np.testing.assert_allclose(ours.params, gee.params, atol=1e-6)
    np.testing.assert_allclose(ours.cov_params(), gee.cov_params(), atol=2e-6)
    np.testing.assert_allclose(ours.conf_int(), gee.conf_int(), atol=1e-4)
    np.testing.assert_allclose(*(fit.marginal_effects()["estimate"] for fit in (ours, gee)), atol=1e-6)


@pytest.mark.parametrize("base", ["w", "w3"])
def test_replicates_of_a_mixed_model_are_refits(base):
    """Identity, whether the replicates are versions of the overall weight or of the schools'."""
    data, formula = pupils().assign(inner=lambda d: d.w1 * d.w2), "count ~ x + (1 | school)"
    factors = data[FAY].div(data.w, axis=0)
    data[FAY] = factors.mul(data[base], axis=0)
    design = {"sampling_weights": ["inner", "w3"]}
    fit = mle.NegativeBinomial(formula, data, replicate_weights=FAY, replicate_scale=0.13, **design).fit()
    refits = (mle.NegativeBinomial(formula, data.assign(w3=data.w3 * factors[r]), **design).fit().params for r in FAY)
    moves = np.array(list(refits)) - fit.params.to_numpy()
    np.testing.assert_allclose(fit.bse, np.sqrt(0.13 * np.sum(moves**2, axis=0)), rtol=5e-4)


def test_the_likelihood_is_adjusted_or_refused():
    """Identity: the AIC's penalty is the sum of the design effects, and one restriction's ratio is near Wald's."""
    data = pupils()
    fit, smaller = poisson(data, **WHOLE).fit(), poisson(data, "count ~ x", **WHOLE).fit()
    repeats = data.assign(w=data.w / data.w.mean())
    naive = mle.PoissonInverseGaussian("count ~ x + arm", repeats, tau=0, weights="w", weight_type="frequency").fit()
    effects = np.trace(np.linalg.solve(naive.cov_params(), fit.cov_params()))
    assert fit.aic == pytest.approx(naive.deviance + 2 * effects) and np.isnan(fit.bic)
    assert mle.lr_test(smaller, fit).pvalue == pytest.approx(fit.pvalues["count[arm]"], rel=0.2)
    np.testing.assert_allclose(fit.conf_int(method="profile"), fit.conf_int(), atol=0.02)
    plain = fit.model.fit(inference="asymptotic")
    for call in (lambda: mle.lr_test(smaller, plain), lambda: plain.conf_int(method="profile")):
        with pytest.raises(mle.InputError, match="adjusted for the design"):
            call()
    with pytest.raises(mle.InputError, match="same design"):
        mle.lr_test(poisson(data, "count ~ x", sampling_weights="w").fit(), fit)
    with pytest.raises(mle.InputError, match="ignore the survey's design"):
        mle.bootstrap(fit, 5, null=smaller)


@pytest.mark.parametrize("name", ["subpopulation", "average", "fay"])
def test_a_fit_saves_and_simulates_its_whole_design(name, tmp_path):
    """Identity."""
    fit = mle.NegativeBinomial("count ~ x + arm", table_for(name), **DESIGNS[name]).fit()
    fit.save(tmp_path / "fit.json")
    loaded = mle.load(tmp_path / "fit.json")
    np.testing.assert_allclose(loaded.table(), fit.table(), rtol=1e-12)
    assert loaded.aic == fit.aic
    assert fit.model.with_data(fit.model.simulate(fit.params, 1)).fit().df_inference == fit.df_inference


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"replicate_scale": None}, "these weights suggest about 0.128"),
        ({"replicate_scale": "fey"}, "Did you mean 'fay'"),
        ({"replicate_scale": [1, 2]}, "one for each of the 16"),
        ({"replicate_weights": JACKKNIFE}, "not Fay's"),
        ({"strata": "stratum"}, "hold the whole design already"),
        ({"sampling_weights": None}, "needs sampling_weights="),
        ({"replicate_weights": ["up", "down"]}, "seem to be multipliers"),
        ({"weights": "w1"}, "weights= cannot be used with a survey"),
    ],
)
def test_bad_replicates_are_refused(changes, message):
    """Behaviour."""
    data = pupils().assign(up=lambda d: d.fay1 / d.w, down=lambda d: 2 - d.up)
    with pytest.raises(mle.InputError, match=message):
        poisson(data, **DESIGNS["fay"] | changes)


def test_doubts_about_replicates():
    """Behaviour: another method's scale, and a replicate that leaves out all of a level's events."""
    with pytest.warns(mle.FitWarning, match="0.7 times the right ones"):
        poisson(pupils(), **DESIGNS["fay"] | {"replicate_scale": "brr"}).fit()
    data = pupils().assign(rare=lambda d: 1 * (d.district < 2), count=lambda d: d["count"] * (d.district != 0))
    with pytest.warns(mle.FitWarning, match="1 of the 24 replicates have no finite estimate"):
        poisson(data, "count ~ x + rare", **DESIGNS["jackknife"]).fit()


def test_a_lonely_unit_is_refused_by_default():
    """Behaviour."""
    with pytest.raises(mle.InputError, match=r"stratum = 1,.* lonely='adjust' or lonely='average'"):
        poisson(table_for("adjust"), **WHOLE)
