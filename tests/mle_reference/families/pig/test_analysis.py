"""The documented analysis, the rival models and the residuals."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from scipy import stats
from statsmodels.stats.diagnostic import normal_ad

import mle_reference as mle
from mle_reference.counts.diagnostics import anderson_darling

Model = mle.PoissonInverseGaussian


def test_the_documented_analysis(hiv):
    """Outside figure, each to its last printed digit."""
    result = hiv.analysis()
    assert result.descriptives.loc[["hiv", "aids"], "skewness"].round(2).tolist() == [1.39, 1.57]
    r, t, _, p = result.correlation.loc["hiv, aids"]
    assert (round(r, 3), round(t, 2), round(p, 3)) == (0.399, 2.50, 0.018)
    assert result.dispersion.loc["hiv, aids", ["statistic", "df"]].round(3).tolist() == [125.129, 67]
    assert result.vif["hiv"].round(3).tolist() == [1.231, 2.062, 1.941, 1.066, 1.208]
    slopes = result["slopes_test"]
    assert (round(slopes.statistic, 3), slopes.df, round(slopes.pvalue, 3)) == (21.793, 10, 0.016)
    assert round(result.aic, 3) == 189.313
    assert round(hiv.llf - result.tau_test.statistic / 2, 3) == -82.706
    assert round(result.tau_test.pvalue, 3) == 0.074


def test_the_null_model_for_a_bootstrap_of_tau(hiv):
    """Outside figure: the Poisson log-likelihood."""
    params, llf = hiv.model.spec.at_zero("tau")
    assert params[-1] == 0 and llf == pytest.approx(hiv.model.loglike(params)) == pytest.approx(-82.706, abs=5e-4)


def test_ratios_in_the_analysis(hiv):
    """Identity: the variance ratio is that of the determinants of the two covariances."""
    result, means = hiv.analysis(), hiv.predict().to_numpy()
    spread = np.linalg.det(mle.poisson_invgauss.joint(means, hiv.params["tau"]).cov())
    assert result.variance_ratio.to_numpy() == pytest.approx(spread / means.prod(axis=1))
    assert result.rate_ratios["estimate"].to_numpy() == pytest.approx(np.exp(hiv.params[result.rate_ratios.index]))
    assert "125.129" in str(result) and "<table" in result._repr_html_()


def test_rivals_against_statsmodels(counts):
    """Outside figure."""
    data = counts()
    table = Model("a + b ~ x", data).fit().compare()
    for name, rival in (("Poisson", smf.poisson), ("negative binomial", smf.negativebinomial)):
        fits = [rival(f"{y} ~ x", data).fit(disp=0, maxiter=200) for y in "ab"]
        expected = [sum(fit.llf for fit in fits), sum(fit.aic for fit in fits)]
        assert table.loc[f"independent {name}", ["llf", "aic"]].tolist() == pytest.approx(expected, abs=1e-5)
    apart = sum(Model(f"{y} ~ x", data).fit().llf for y in "ab")
    assert table.loc["independent Poisson-inverse-Gaussian", "llf"] == pytest.approx(apart)
    assert table["aic"].idxmin() == "Poisson-inverse-Gaussian"


@pytest.mark.parametrize("scale", [0.3, 30, 1e8])
def test_quantile_residuals_are_standard_normal(counts, scale):
    """Behaviour, under the model."""
    fit = Model("a + b ~ x", counts(1_500, scale=scale)).fit()
    residuals = fit.quantile_residuals(seed=1)
    assert residuals.equals(fit.quantile_residuals(seed=1))
    assert all(stats.kstest(residuals[name], "norm").pvalue > 0.001 for name in "ab")


def test_an_outlier_has_a_finite_residual(counts):
    """Behaviour: its tail area is far below the smallest double."""
    data = counts(tau=0).assign(w=1_000)
    data.loc[0, ["a", "w"]] = 600, 1
    residuals = Model("a ~ x", data, weights="w").fit().quantile_residuals(seed=0)
    assert 15 < residuals.loc[0, "a"] < 100 and np.isfinite(residuals).all(axis=None)


@pytest.mark.parametrize("seed", range(12))
def test_anderson_darling_against_statsmodels(seed):
    """Outside figure."""
    values = np.random.default_rng(seed).standard_t(3 + seed, 40)
    assert anderson_darling(values) == pytest.approx(normal_ad(values))


def test_what_cannot_be_computed_is_said(counts):
    """Behaviour."""
    fit = Model("a + b ~ x", counts(scale=20).assign(w=1.5), weights="w", weight_type="frequency").fit()
    notes = " ".join(fit.analysis().notes)
    assert "no test of normality" in notes and "no dispersion index" in notes
    with pytest.warns(mle.FitWarning, match="did not converge"):
        stopped = Model("a + b ~ x", counts()).fit(maxiter=1)
    for method in (stopped.analysis, stopped.compare):
        with pytest.raises(mle.InputError, match="did not converge"):
            method()
