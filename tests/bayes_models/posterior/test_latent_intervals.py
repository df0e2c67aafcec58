"""Intervals for a row's own factor and for a known cluster hold their share of the posterior."""

import numpy as np
import pytest
from scipy import special, stats

import bayes_models as bm
import mle_reference as mle


def factor_law(counts, mean, tau):
    """Outside figure: given a row's counts, its factor is SciPy's generalised inverse Gaussian."""
    a, b = 2 * mean + 1 / tau, 1 / tau
    return stats.geninvgauss(counts - 0.5, np.sqrt(a * b), scale=np.sqrt(b / a))


@pytest.mark.parametrize("own", [False, True])
def test_the_factor_s_quantiles_and_variance(counts, own):
    data = counts()[:40]
    model = mle.PoissonInverseGaussian("a + b ~ 1", data, own_dispersion=own)
    quantity, params = model.spec.predictor(data, "conditional"), np.array([1.0, 0.5, *[0.0] * 2 * own, 0.7])
    law = factor_law((data["a"] + data["b"]).to_numpy(), np.exp(params[:2]).sum(), 0.7)
    for score in (-2.0, 0.0, 2.0):
        scores = special.ndtri(law.cdf(quantity.along_latent(params)(score)[:, 0] / np.e))
        np.testing.assert_allclose(scores, score, atol=0.02)
    np.testing.assert_allclose(quantity.latent_variance(params)[:, 0], np.e**2 * law.var(), rtol=1e-6)


@pytest.mark.sampling
def test_a_row_s_rate_given_its_counts(counts):
    data = counts()
    model = mle.PoissonInverseGaussian("a ~ x", data)
    post, rows = bm.sample(model, 500, seed=1, progress=False), data[:8]
    draws = post.draws[::20].to_numpy().T[:, :, None]
    means = np.exp(draws[0] + draws[1] * rows["x"].to_numpy())
    law = factor_law(rows["a"].to_numpy(), means, draws[2])
    for result in (model.fit(), post):
        table = result.predict(rows, kind="conditional", interval=True)
        lower, upper = (law.cdf(table[end].to_numpy().T / means).mean(axis=0) for end in ("lower", "upper"))
        np.testing.assert_allclose(upper - lower, 0.95, atol=4 * np.sqrt(0.05 * 0.95 / 2_000))
        np.testing.assert_allclose(table["estimate"], result.predict(rows, kind="conditional"))


@pytest.mark.sampling
def test_a_middle_category_s_probability_in_a_known_cluster():
    """At its peak the probability has no slope, and the delta method's interval held 62% of the posterior."""
    model = mle.OrdinalMixed("status ~ treated + (1 | patient)", mle.datasets.load("respiratory"))
    post, rows = bm.sample(model, 500, seed=1, progress=False), model.data.drop_duplicates("patient")
    effects = post.idata.posterior["effect[patient]"].sel(patient=rows["patient"].to_numpy()).to_numpy()
    low, high, slope = post.draws.to_numpy().T[:3, :, None]
    latent = slope * rows["treated"].to_numpy() + effects.reshape(len(slope), -1)
    middle = special.expit(high - latent) - special.expit(low - latent)
    table = model.fit().predict(rows, interval=True).xs(2, axis=1, level=1)
    held = ((table["lower"].to_numpy() <= middle) & (middle <= table["upper"].to_numpy())).mean(axis=0)
    assert held.min() > 0.85 and np.median(held) == pytest.approx(0.95, abs=0.025)
