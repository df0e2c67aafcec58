"""Intervals for a new count, and the adjusted interval for τ."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import mle_reference as mle
from mle_reference.responses.inverse_gaussian import quick_cdf

Model, law = mle.PoissonInverseGaussian, mle.poisson_invgauss


@pytest.mark.parametrize("tau", [0, 1e-6, 0.5, 80])
def test_the_quick_distribution_function(tau):
    """Identity with the accurate one, also where P(0) underflows."""
    k, mu = np.array([0, 1, 2, 39, 300, 700, 1_000, 100_000.0])[:, None], np.array([0, 1e-9, 3, 290, 950, 99_900])
    quick, exact = quick_cdf(k, mu, np.array(tau)), law.cdf(k, mu, tau)
    assert quick[:5] == pytest.approx(exact[:5], abs=1e-11) and quick == pytest.approx(exact, abs=5e-3)


@pytest.mark.filterwarnings("ignore:.*(one factor|too many zeros|negatively)")
@pytest.mark.parametrize("scale", [2, 1e5])
def test_a_new_count_in_a_large_sample(counts, scale):
    """Identity: where the parameters are all but known, the ends are the distribution's quantiles."""
    data = counts(200, scale=scale).assign(w=1e9)
    fit, new = Model("a + b ~ x", data, weights="w").fit(), pd.DataFrame({"x": [-1, 0.3, np.nan]})
    with pytest.warns(mle.FitWarning, match="no prediction for 1 row"):
        table = fit.predict(new, interval="prediction", level=0.9)
    each = law(table["estimate"][:2].to_numpy(), fit.params["tau"])
    for end, expected in (("lower", each.ppf(0.05)), ("upper", each.ppf(0.95)), ("se", each.std())):
        assert table[end][:2].to_numpy() == pytest.approx(expected, rel=1e-4)
    assert table.iloc[2].isna().all()
    with pytest.raises(mle.InputError, match="mean of a measured or counted"):
        fit.predict(new, kind="link", interval="prediction")


def test_a_new_count_allows_for_the_estimates(counts):
    """Behaviour: eight rows say little of a row far outside them."""
    fit, new = Model("a ~ x", counts(8, scale=30)).fit(), {"x": [5.0]}
    table, plugged = fit.predict(new, interval="prediction"), law(fit.predict(new).iloc[0, 0], fit.params["tau"])
    assert table["lower"].iloc[0, 0] < plugged.ppf(0.025) and table["upper"].iloc[0, 0] > plugged.ppf(0.975)


def test_the_adjusted_interval(hiv):
    """Identity: Cox and Reid's function, from the public log-likelihood alone, is equally high at both ends."""
    model = Model("a ~ 1", {"a": [0, 1, 1, 2, 2, 3, 3, 4, 5, 6, 8, 9, 12, 15]})
    fit = model.fit()

    def adjusted(tau):
        best = optimize.minimize_scalar(lambda b: -model.loglike([b, tau]), (1, 2), tol=1e-10)
        bend = sum(model.loglike([best.x + h, tau]) + best.fun for h in (-1e-3, 1e-3)) / 1e-6
        return -best.fun - np.log(-bend) / 2

    top = -optimize.minimize_scalar(lambda tau: -adjusted(tau), bounds=(0.1, 3)).fun
    table, profile = fit.conf_int(method="adjusted"), fit.conf_int(method="profile")
    for end in table.loc["tau"]:
        assert 2 * (top - adjusted(end)) == pytest.approx(stats.chi2.ppf(0.95, 1), abs=1e-3)
    assert (table.loc["tau"] > profile.loc["tau"]).all() and table.iloc[0].equals(profile.iloc[0])
    low, high = hiv.conf_int(method="adjusted", names="tau").iloc[0]
    assert low >= 0 and hiv.conf_int(method="profile", names="tau").iloc[0, 1] < high < np.inf


def test_the_adjusted_interval_on_the_boundary():
    """Behaviour."""
    fit = Model("a ~ 1", {"a": [3, 4, 5, 4, 3, 5, 4, 4]}).fit()
    (low, high), (_, shorter) = (fit.conf_int(method=m, names="tau").iloc[0] for m in ("adjusted", "profile"))
    assert fit.params["tau"] == low == 0 and 0 < shorter < high < 1
