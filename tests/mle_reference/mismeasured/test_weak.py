"""Intervals where few clusters or few validated rows leave the variances of true values and errors barely known."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import mle_reference as mle

pytestmark = pytest.mark.filterwarnings("ignore::mle_reference.FitWarning")
CLINICS = 10


def clinics(seed):
    rng, g = np.random.default_rng(seed), np.arange(6 * CLINICS) // 6
    true, error, effect = rng.normal(size=(3, CLINICS))[:, g]
    y = 0.8 * true + 0.5 * effect + rng.normal(0, 0.7, len(g))
    return pd.DataFrame({"g": g, "x": true + 0.5**0.5 * error, "y": y})


def fitted(seed):
    return mle.ErrorsInVariables("y ~ x + (1 | g)", clinics(seed), error_var={"x": 0.5}).fit()


def deviance(fit, slope):
    """Of a balanced table, whose clinics' means and readings are bivariate normal, and independent of the rest."""
    table = fit.spec.data
    scatter = np.cov(table.groupby("g")[["x", "y"]].mean().T, ddof=0)
    within = np.sum((table["y"] - table.groupby("g")["y"].transform("mean")) ** 2)

    def twice_negative(roots, slope):
        true, between, residual = np.square(roots)
        cov = true * np.outer([1, slope], [1, slope]) + np.diag([0.5, between + residual / 6])
        of_means = np.linalg.slogdet(cov)[1] + np.trace(np.linalg.solve(cov, scatter))
        return CLINICS * (of_means + 5 * np.log(residual)) + within / residual

    held, free = (optimize.minimize(twice_negative, [0.5] * 3, (b,)).fun for b in (slope, fit.params["x"]))
    return held - free


def test_a_weak_slope_has_its_profile_interval_with_bartletts_factor():
    """Identity, against the likelihood in closed form."""
    fit = fitted(10)
    assert "weak_slope" in [note.code for note in fit.notes]
    for end in fit.conf_int(names="x").iloc[0]:
        assert deviance(fit, end) == pytest.approx(3.841 * CLINICS / (CLINICS - 2.5), rel=0.01)
    assert fit.conf_int(names="x", level=1 - fit.pvalues["x"]).iloc[0, 0] == pytest.approx(0, abs=0.01)


@pytest.mark.slow
def test_no_slope_is_excluded_where_the_true_values_may_not_vary():
    """Identity. The other parameters keep their intervals, though the random effect's variance is on its boundary."""
    table = (fit := fitted(12)).table()
    assert table.loc["var[x]", "lower"] == 0 and table.loc["sd[Intercept|g]", "status"] == "boundary"
    assert table.loc["x", ["lower", "upper"]].tolist() == [-np.inf, np.inf] and table.loc["x", "p"] > 0.05
    assert max(deviance(fit, slope) for slope in (-20, -1, 0, 20)) < 3.841 * CLINICS / (CLINICS - 2.5)
    assert np.isfinite(table.drop(index="x")[["lower", "upper"]]).all(axis=None)


@pytest.mark.parametrize("inference", ["small-sample", "asymptotic"])
def test_the_naive_table_has_the_fits_kind_of_intervals(inference):
    """Identity."""
    model, naive = (mle.ErrorsInVariables("y ~ x + (1 | g)", clinics(0), **e) for e in ({"error_var": {"x": 0.1}}, {}))
    ours, theirs = model.fit(inference=inference).naive(), naive.fit(inference=inference).table()
    pd.testing.assert_frame_equal(pd.DataFrame(ours), pd.DataFrame(theirs))


def test_a_small_validation_subsample_gives_the_slope_a_profile_interval():
    """Identity: the plain profile's, at the level that Bartlett's factor makes of 95%."""
    rng = np.random.default_rng(0)
    true, error, noise = rng.normal(size=(3, 100))
    table = {"y": true + noise, "x": true + 0.6 * error, "gold": np.where(np.arange(100) < 20, true, np.nan)}
    fit = mle.ErrorsInVariables("y ~ x", table, validation={"x": "gold"}).fit()
    plain = fit.conf_int(names="x", method="profile", level=stats.chi2.cdf(3.84146 * 100 / 97.5, 1))
    assert fit.conf_int(names="x").to_numpy() == pytest.approx(plain.to_numpy(), abs=1e-3)
