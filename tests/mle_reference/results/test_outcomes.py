"""Prediction intervals as quantiles of a mixture, for normal responses and for counts."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import mle_reference as mle
from mle_reference.contract.quantity import Outcome, Quantity
from mle_reference.results.outcomes import from_draws

SIZES = np.array([0.01, 1, 30, 2_000, np.nan])
MEANS = Quantity(lambda params: params * SIZES, pd.RangeIndex(5))


def ends(outcome, values):
    mean = pd.DataFrame({"estimate": values.mean() * SIZES, "se": values.std() * SIZES})
    draws, scatter = [(value, {}) for value in values], np.mean([outcome.variance(value, {}) for value in values], 0)
    return from_draws(MEANS, outcome, mean, scatter, draws, 0.9)[["lower", "upper"]].to_numpy()


def test_poisson_counts_mixed_over_a_gamma():
    """Identity: they are negative binomial."""
    outcome = Outcome(lambda p, _: p * SIZES, lambda p, _: lambda y: stats.poisson.cdf(y, p * SIZES))
    found = ends(outcome, stats.gamma.ppf((np.arange(100) + 0.5) / 100, 20) / 20)
    assert_allclose(found, stats.nbinom.ppf([0.05, 0.95], 20, 20 / (20 + SIZES[:, None])), rtol=2e-3)


def test_normal_responses_mixed_over_a_normal():
    """Identity: their variances add."""
    found = ends(Outcome(lambda p, _: 4 * SIZES**2), stats.norm.ppf((np.arange(200) + 0.5) / 200, 10))
    assert_allclose(found, np.outer(SIZES, stats.norm.ppf([0.05, 0.95], 10, 5**0.5)), rtol=1e-3)


def test_ratings_have_none():
    """Behaviour."""
    fit = mle.OrdinalMixed("rating ~ warm", mle.datasets.load("wine")).fit()
    with pytest.raises(mle.InputError, match="interval=True gives"):
        fit.predict(interval="prediction")
