"""Figures from other programs and from the literature."""

import numpy as np
import pytest
from support import assert_matches, case_model, cases

import mle_reference as mle

DOCUMENTED = {"method": "scoring", "nodes": 10, "adaptive": False, "cov": "opg"}


@pytest.mark.parametrize("case", cases("ordinal", "ordinal-extended", "crossed", "thresholds", "censored"))
@pytest.mark.filterwarnings("ignore:The Laplace approximation is rough")
def test_reference_case(case):
    """Outside figure: each case names its source."""
    fit = case_model(case).fit(**case["fit"])
    assert fit.converged
    assert_matches(fit, case)


def test_mixor_extras_for_tvsfp():
    """Outside figure: MIXOR's intraclass correlation and count of unvarying clusters."""
    fit = case_model("tvsfp-mixor").fit(**DOCUMENTED)
    assert fit.icc().loc["class", "estimate"] == pytest.approx(0.064, abs=5e-4)
    assert "135, of 1 to 28 rows (mean 11.9); 6 with one response" in fit.summary()


def test_mixor_extras_for_nimh():
    """Outside figure: MIXOR's T T', its correlation, and its one-sided tests."""
    fit = case_model("nimh-mixor").fit(**DOCUMENTED)
    np.testing.assert_allclose(fit.random_covariance(), [[2.209, -0.468], [-0.468, 0.632]], atol=1e-3)
    assert fit.params["cor[Intercept,SqrtWeek|id]"] == pytest.approx(-0.396, abs=1e-3)
    assert "79 with one response" in fit.summary()
    assert "accurate integral is -1663.5" in fit.notes[0]
    assert fit.table("mixor")["tails"].tolist() == [2, 2, 2, 2, 1, 2, 1, 1, 1]


def test_profile_interval_of_the_judges(wine_fit):
    """Outside figure: R's ordinal gives 0.505 to 2.272."""
    limits = wine_fit.conf_int(method="profile", names="sd[Intercept|judge]")
    np.testing.assert_allclose(limits.iloc[0], [0.505, 2.272], atol=5e-3)


def test_a_variance_is_tested_against_the_mixture(wine, wine_fit):
    """Outside figure: twice the gap between clmm's and clm's log-likelihoods, at half the usual p-value."""
    test = mle.lr_test(mle.OrdinalMixed("rating ~ warm + contact", wine).fit(), wine_fit)
    assert test.statistic == pytest.approx(2 * (86.49192 - 81.53246), abs=1e-3)
    assert test.pvalue == pytest.approx(0.001636 / 2, rel=0.01)


def test_proportional_odds_on_norcag():
    """Outside figure: twice the gap between mixor's log-likelihoods with and without nominal effects."""
    table = case_model("norcag-weights").fit().test_proportional_odds()
    assert table.index.tolist() == ["Item2vs1", "Item3vs1", "all terms"]
    assert table["df"].tolist() == [2, 2, 4]
    assert table.loc["all terms", "statistic"] == pytest.approx(2 * (1218.427 - 1200.805), abs=0.01)


def test_nominal_and_scale_effects_together():
    """Outside figure: clmm2 of R's ordinal 2022.11.16 with 25 nodes, whose nominal effects have the other sign."""
    data = mle.datasets.load("respiratory")
    fit = mle.OrdinalMixed("status ~ treated + (1 | patient)", data, nominal="visit", scale="treated").fit()
    assert fit.llf == pytest.approx(-358.52179, abs=1e-3)
    np.testing.assert_allclose(fit.params, [-3.37281, 2.85586, 1.90382, -0.3682, 0.16671, 0.17645, 2.94515], atol=1e-3)
    np.testing.assert_allclose(fit.bse[:6], [0.69666, 0.64178, 0.65983, 0.16909, 0.14168, 0.16374], atol=5e-4)


@pytest.mark.parametrize("link", ["logit", "probit"])
def test_two_categories_are_binary_regression(make, link):
    """Outside figure: statsmodels' estimates and sandwich, with an offset."""
    import statsmodels.api as sm

    data = make(cuts=[0.0]).assign(o=lambda d: d.c / 4)
    fit = mle.OrdinalMixed("y ~ x + w + offset(o)", data, link=link).fit(cov="robust")
    peer = getattr(sm, link.capitalize())(data.y - 1, sm.add_constant(data[["x", "w"]]), offset=data.o.to_numpy())
    peer = peer.fit(disp=0, cov_type="HC0")
    np.testing.assert_allclose(fit.params * [-1, 1, 1], peer.params, atol=1e-6)
    np.testing.assert_allclose(fit.bse, peer.bse, rtol=1e-5)
