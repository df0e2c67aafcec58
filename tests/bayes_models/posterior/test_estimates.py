"""A posterior's estimates exist: each lies in its interval, holds across seeds, and reverses with its ratio."""

import numpy as np
import pandas as pd
import pytest

import bayes_models as bm
import mle_reference as mle
from bayes_models.posterior import quantities
from bayes_models.posterior.summaries import centre, winsorised
from mle_reference.results import effects

pytestmark = [pytest.mark.sampling, pytest.mark.filterwarnings("ignore::mle_reference.FitWarning")]


def assert_inside(table):
    assert np.all((table["lower"] <= table["estimate"]) & (table["estimate"] <= table["upper"]))


def test_the_mean_count_of_a_population_known_from_three_clusters():
    """Identity: each seed's estimate is the median of the other's draws, within the Monte Carlo error of a rank."""
    rng, g = np.random.default_rng(0), np.repeat(range(3), 20)
    data = pd.DataFrame({"g": g, "a": np.arange(60) % 2, "y": rng.poisson(np.exp(0.5 + g))})
    model = mle.PoissonInverseGaussian("y ~ a + (1 | g)", data, tau=0)
    posts = [bm.sample(model, 500, seed=seed, progress=False) for seed in (1, 2)]
    for post, other in (posts, posts[::-1]):
        table = post.predict({"a": [0]}, interval=True)
        draws = np.exp(other.draws["y[Intercept]"] + other.draws["sd[Intercept|g]"] ** 2 / 2)
        error = np.sqrt(sum(0.25 / each.table()["ess_bulk"].min() for each in posts))
        assert (draws < table["estimate"].iloc[0, 0]).mean() == pytest.approx(0.5, abs=4 * error)
        assert np.all(table["se"] < table["upper"] - table["lower"])
        assert table["estimate"].equals(post.predict({"a": [0]}))
        for each in (table, post.means("a"), post.marginal_effects()):
            assert_inside(each)


@pytest.fixture(scope="module")
def separated():
    data = pd.DataFrame({"a": [0] * 20 + [1] * 4, "y": [1, 2, 3, 4] * 5 + [1] * 4})
    return bm.sample(
        mle.OrdinalMixed("y ~ a", data),
        500,
        chains=2,
        priors={"a": "Normal(0, 30)"},
        retry=False,
        seed=1,
        progress=False,
    )


@pytest.mark.parametrize("scale", ["odds_ratio", "ratio"])
def test_a_reversed_ratio_is_the_reciprocal(separated, scale):
    """Identity."""
    there, back = (separated.contrast({"a": k}, {"a": 1 - k}, scale=scale) for k in (0, 1))
    np.testing.assert_allclose(there["estimate"] * back["estimate"], 1)
    pairs = [separated.pairwise("a", scale="odds_ratio", against=k)["estimate"].item() for k in (0, 1)]
    np.testing.assert_allclose([np.prod(pairs), pairs[0]], [1, separated.ratios()["estimate"].item()])
    assert_inside(there)


def test_probabilities_keep_their_total_inside_their_intervals(separated):
    """Identity. Under separation a probability's mean lies above nearly all its draws."""
    predicted, means = separated.predict({"a": [0, 1]}, interval=True), separated.means("a", scale="probability")
    np.testing.assert_allclose(predicted["estimate"].sum(axis=1), 1, rtol=1e-12)
    np.testing.assert_allclose(means["estimate"], predicted["estimate"].to_numpy().ravel())
    changes = (
        separated.marginal_effects(),
        separated.contrast({"a": 1}, {"a": 0}),
        separated.pairwise("a", scale="probability"),
    )
    for table in changes:
        assert table["estimate"].sum() == pytest.approx(0, abs=1e-12)
    for table in (predicted, means, *changes):
        assert_inside(table)


def test_many_rows_are_summarised_some_at_a_time(separated, monkeypatch):
    """Identity."""
    whole = separated.predict(interval=True), separated.marginal_effects()
    monkeypatch.setattr(effects, "MOST_VALUES", len(separated.draws) * len(separated.model.data) // 2)
    pd.testing.assert_frame_equal(separated.predict(interval=True), whole[0])
    monkeypatch.setattr(quantities, "MOST_VALUES", 1)
    pd.testing.assert_frame_equal(separated.marginal_effects(), whole[1])


def test_ordinary_draws_keep_their_median_and_their_spread():
    """Identity."""
    draws = np.random.default_rng(0).normal(size=(4_000, 6))
    np.testing.assert_array_equal(centre(draws, categories=3), np.median(draws, axis=0))
    np.testing.assert_array_equal(winsorised(draws), draws)
