"""Extra zeros and hurdles at their limits, and the checks that say when the plain model does not fit."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats
from support import table

import mle_reference as mle

Model = mle.PoissonInverseGaussian


def test_the_likelihoods_are_those_stated(varied):
    """Identity, with the distribution's own probabilities."""
    data, nu = varied(), 0.3
    law = mle.poisson_invgauss(4, 0.5)
    p, is_zero = law.pmf(data.y), data.y == 0
    params = [np.log(4), 0.5, np.log(nu / (1 - nu))]
    assert Model("y ~ 1", data, inflation="1").loglike(params) == pytest.approx(
        np.log(nu * is_zero + (1 - nu) * p).sum()
    )
    hurdle = np.where(is_zero, nu, (1 - nu) * p / law.sf(0))
    assert Model("y ~ 1", data, hurdle="1").loglike(params) == pytest.approx(np.log(hurdle).sum())


def test_a_hurdle_is_a_logistic_regression(variant_fit):
    """Outside figure: statsmodels."""
    fit = variant_fit("hurdle")
    peer = smf.logit("none ~ x + z", fit.model.data.assign(none=lambda d: (d.y == 0) * 1)).fit(disp=0)
    assert fit.table().iloc[-3:, :2].to_numpy() == pytest.approx(np.column_stack([peer.params, peer.bse]), abs=1e-6)
    assert fit.predict(kind="zero").y.to_numpy() == pytest.approx(peer.predict(), abs=1e-6)
    assert "zero[z]" in fit.wald_test_terms().index and "zero[z]" not in fit.ratios().index


@pytest.mark.parametrize("terms", ["1", "g"])
def test_an_inflation_of_zero_is_a_boundary(counts, terms):
    """Identity: the fit is then the plain one."""
    data = counts().assign(a=lambda d: d.a.mask((d.a == 0) & (d.z > -0.5), 1))
    plain, fit = Model("a ~ x", data).fit(), Model("a ~ x", data, inflation=terms).fit()
    assert fit.converged and fit.status["zero[Intercept]"] == "boundary" and "boundary" in fit.notes[0]
    assert fit.table().iloc[:3, :2].to_numpy() == pytest.approx(plain.table().iloc[:, :2].to_numpy(), abs=1e-5)
    assert fit.predict(interval=True).to_numpy() == pytest.approx(plain.predict(interval=True).to_numpy(), rel=1e-4)
    assert mle.lr_test(plain, fit).statistic < 1e-8
    if terms == "1":
        low, high = fit.conf_int(method="profile", names="zero[Intercept]").iloc[0]
        assert low == -np.inf and -7 < high < -2


def test_the_test_of_an_inflation_is_one_sided(varied):
    """Identity."""
    with pytest.warns(mle.FitWarning, match="y has far too many zeros.*inflation="):
        plain = Model("y ~ x", varied()).fit()
    test = mle.lr_test(plain, Model("y ~ x", varied(), inflation="1").fit())
    assert test.pvalue == pytest.approx(stats.chi2.sf(test.statistic, 1) / 2, rel=1e-6, abs=0)


@pytest.mark.parametrize("part", ["inflation", "hurdle"])
def test_a_level_without_zeros(varied, part):
    """Behaviour."""
    data = varied().assign(y=lambda d: d.y.mask((d.g == "r") & (d.y == 0), 2))
    with pytest.warns(mle.FitWarning, match=r"zero\[g\[T.r\]\] is unbounded.*boundary"):
        fit = Model("y ~ x", data, **{part: "g"}).fit()
    assert dict(fit.status) == {"zero[g[T.r]]": "unbounded"} and fit.details["supremum"]
    assert np.isfinite(fit.predict(data[:9], interval=True)).all(axis=None)


def test_a_level_of_only_zeros(varied):
    """Behaviour."""
    data = varied().assign(y=lambda d: d.y * (d.g != "r"), m=lambda d: d.m * (d.g != "r"))
    with pytest.warns(mle.FitWarning, match=r"Set aside y\[g\[T.r\]\].*positive y"):
        assert Model("y ~ x + g", data, hurdle="1").fit().converged
    for formula, options in (("y ~ x + g", {"inflation": "1"}), ("m ~ x + g + (1 | k)", {})):
        with pytest.warns(mle.FitWarning, match="Separation: .* is always 0 where g is r"):
            fit = Model(formula, data, **options).fit()
        assert list(fit.status) == [f"{formula[0]}[g[T.r]]"] and fit.details["supremum"]


def test_dispersion_at_its_limits(counts):
    """Behaviour: τ is 0 in one level, and then in all."""
    data = counts(300, scale=6)
    even = np.random.default_rng(0).binomial(10, 0.6, 300)
    with pytest.warns(mle.FitWarning, match=r"log_tau\[g\[T.r\]\] is unbounded: τ is 0"):
        Model("a ~ 1", data.assign(a=data.a.mask(data.g == "r", even)), dispersion="g").fit()
    fit = Model("a ~ 1", data.assign(a=even), dispersion="g").fit()
    assert fit.converged and set(fit.status.values()) == {"boundary"} and "τ is 0 in every row" in fit.notes[0]


def test_real_counts_that_share_no_factor():
    """Outside figure: the loss in AIC against the separate fits is 22,377."""
    data, formula = table("nmes1988"), "visits + nvisits + ovisits + novisits + emergency + hospital ~ chronic + gender"
    with pytest.warns(mle.FitWarning, match="do not share one factor.*own_dispersion=True"):
        aic = Model(formula, data).fit().compare()["aic"]
    assert aic["Poisson-inverse-Gaussian"] - aic["independent Poisson-inverse-Gaussian"] == pytest.approx(22_377, abs=1)
    assert aic.filter(like="inverse").idxmin() == "Poisson-inverse-Gaussian with own dispersion"


@pytest.mark.slow
@pytest.mark.parametrize(("n", "scale", "tau"), [(30, 2, 0.6), (200, 0.2, 3), (200, 50, 2), (2_000, 2, 0.1)])
def test_the_checks_seldom_warn_under_the_model(counts, n, scale, tau):
    """Behaviour: under 2% of 200 samples."""
    warned = 0
    for seed in range(200):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", mle.FitWarning)
            notes = Model("a + b + c ~ x + z + log(exposure)", counts(n, tau, scale, seed)).fit().notes
        warned += any("one factor" in note or "many zeros" in note for note in notes)
    assert warned < 4


@pytest.mark.parametrize(
    ("formula", "options", "remedy"),
    [("m ~ x + (1 | k)", {}, "Use inflation="), ("m + b ~ x", {"own_dispersion": True}, "Fit it alone")],
)
def test_too_many_zeros_in_other_models(varied, formula, options, remedy):
    """Behaviour."""
    data = varied().assign(m=lambda d: (d.m + 20) * (d.z < 0))
    with pytest.warns(mle.FitWarning, match=f"m has far too many zeros.*{remedy}"):
        Model(formula, data, **options).fit()


@pytest.mark.parametrize(("seed", "formula"), [(250, "y ~ arm + x + (1 | g)"), (139, "y ~ arm + x")])
def test_a_faint_inflation_gives_the_answers_of_the_model_without_it(seed, formula):
    """Identity. These simulated tables have no extra zeros, and their estimated share is above 0 but under 0.4%."""
    rng, g = np.random.default_rng(seed), np.repeat(np.arange(8), 20)
    table = pd.DataFrame({"g": g, "arm": g % 2, "x": rng.normal(size=160)})
    table["y"] = rng.poisson(np.exp(0.5 + 0.3 * table["x"] + rng.normal(0, 0.4, 8)[g]) * rng.gamma(2, 0.5, 160))
    faint, plain = (mle.NegativeBinomial(formula, table, inflation=terms).fit() for terms in ("1", None))
    assert faint.converged and not faint.status and faint.bse["zero[Intercept]"] > 30
    ends = faint.conf_int()
    assert ends.loc["y[arm]"].to_numpy() == pytest.approx(plain.conf_int().loc["y[arm]"].to_numpy(), abs=0.01)
    assert np.isfinite(ends["upper"]).all() and not faint.inference.notes
    new = {"arm": [0], "x": [3.0], "g": [99]}
    upper = int(faint.predict(new, interval="prediction")["upper"].to_numpy().item())
    assert faint.predict(new, kind="exceedance", count=upper).to_numpy().item() < 0.025
