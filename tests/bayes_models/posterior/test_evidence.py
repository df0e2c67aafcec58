"""Hypotheses and Bayes factors. The tables are simulated, but for the wine ratings."""

from functools import cache

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import special, stats
from support import table

import bayes_models as bm
import mle_reference as mle
from bayes_models.graphs.regression import graph as regression

pytestmark = pytest.mark.sampling

RNG = np.random.default_rng(3)
DATA = pd.DataFrame({"g": np.arange(48) // 6, "h": np.arange(48) % 6, "x": np.resize([0, 1, 1, 0, 1], 48)})
ETA = 0.6 * DATA["x"] + RNG.normal(0, 0.6, 8)[DATA["g"]]
DATA = DATA.assign(y=RNG.poisson(np.exp(ETA)), r=np.digitize(ETA + RNG.logistic(size=48), [-0.5, 1]))


def sample(model, priors=None, draws=500, **options):
    return bm.sample(model, draws, priors=priors, seed=1, progress=False, **options)


@cache
def wine(terms="warm + contact"):
    return sample(mle.OrdinalMixed(f"rating ~ {terms}", table("wine")))


def assert_marginals(factor, *expected):
    assert factor.mcse < 0.1
    np.testing.assert_allclose(factor.log_marginals, expected, rtol=0, atol=4 * factor.mcse)
    assert abs(factor.log - (expected[0] - expected[1])) < 4 * factor.mcse
    assert factor.value == pytest.approx(np.exp(factor.log))


def test_a_hypothesis_counts_the_draws():
    """Identity."""
    post = wine()
    a, b = post.draws["warm"], post.draws["contact"]
    expected = {
        "warm > contact": (a - b, a > b),
        "warm / contact >= 2": (a / b, a / b > 2),
        "3 < exp(contact) < 6": (np.exp(b), np.exp(b).between(3, 6)),
        "abs(warm - 2*contact) < 5e-1": (abs(a - 2 * b), abs(a - 2 * b) < 0.5),
        "threshold[1|2]^2 > 2": (post.draws["threshold[1|2]"] ** 2, post.draws["threshold[1|2]"].abs() > 2**0.5),
        "warm > 2.5 & contact > 1.5": (a * np.nan, (a > 2.5) & (b > 1.5)),
    }
    found = post.hypothesis(list(expected), level=0.9)
    for text, (values, holds) in expected.items():
        np.testing.assert_allclose(found.loc[text, ["estimate", "lower", "upper"]], values.quantile([0.5, 0.05, 0.95]))
        assert found.loc[text, "probability"] == pytest.approx(holds.mean())
        assert 0.6 < found.loc[text, "mcse"] / holds.sem() < 2
    certain = post.hypothesis("warm > -5, contact < -5")
    assert certain["probability"].tolist() == [1, 0] and certain["mcse"].between(1e-4, 5e-3).all()


@pytest.mark.parametrize("given", ["warm = contact", "warm - contact == 1", {"warm": 1, "contact": -1}])
def test_an_equation_has_an_interval_and_no_probability(given):
    """Behaviour."""
    found, draws = wine().hypothesis(given), wine().draws
    assert found["estimate"].item() == pytest.approx((draws["warm"] - draws["contact"]).median())
    assert found["probability"].isna().all() and "Ask for a range" in " ".join(str(found).split())


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("wram > 0", "Did you mean 'warm'"),
        ("warm >", "Cannot read"),
        ("warm = 0 and contact > 0", "Cannot read"),
        ("1 > 0", "no parameter"),
        ("log(warm - contact) > 0", "not finite"),
    ],
)
def test_a_bad_hypothesis_is_named(text, message):
    """Behaviour."""
    with pytest.raises(mle.InputError, match=message):
        wine().hypothesis(text)


def test_a_bayes_factor_of_ratings_equals_its_integrals(tmp_path):
    """Identity, by a grid. The thresholds have unlike priors, so their order cuts the prior by no simple share."""
    cuts = {"threshold[0|1]": "Normal(0, 1)", "threshold[1|2]": "Normal(0.5, 2)"}
    larger = sample(mle.OrdinalMixed("r ~ x", DATA), {**cuts, "x": "Cauchy(0, 0.7)"})
    larger.save(tmp_path / "larger.nc")
    factor = bm.bayes_factor(bm.load(tmp_path / "larger.nc"), sample(mle.OrdinalMixed("r ~ 1", DATA), cuts))
    grid, counts = np.linspace(-4, 4, 81), pd.crosstab(DATA["x"], DATA["r"]).to_numpy()
    low, high = np.meshgrid(grid, grid, indexing="ij")

    def given(slope):
        below = [special.expit(np.array([low, np.maximum(low, high)]) - slope * x) for x in (0, 1)]
        cells = np.diff(below, axis=1, prepend=0, append=1) ** counts[..., None, None]
        prior = stats.norm.pdf(low) * stats.norm.pdf(high, 0.5, 2) / stats.norm.cdf(0.5 / 5**0.5)
        return (cells.prod(axis=(0, 1)) * prior).sum() * 0.1**2

    assert_marginals(factor, np.log(sum(given(b) * stats.cauchy.pdf(b, 0, 0.7) * 0.1 for b in grid)), np.log(given(0)))


@pytest.mark.parametrize("form", ["integrated", "sampled"])
def test_a_bayes_factor_for_a_random_effect_equals_its_integrals(form, monkeypatch):
    """Identity, by a grid over the intercept, the spread and each effect. The spread's prior is cut off at 0."""
    monkeypatch.setattr(regression, "_MOST_CHEAP", np.inf if form == "integrated" else 0)
    level = {"Intercept": "Normal(0, 1)"}
    larger = sample(mle.NegativeBinomial("y ~ 1 + (1 | g)", DATA, tau=0), {**level, "sd": "Normal(0.3, 0.5)"})
    factor = bm.bayes_factor(larger, sample(mle.NegativeBinomial("y ~ 1", DATA, tau=0), level))
    a, sd, z = np.linspace(-2, 3, 101), (np.arange(100) + 0.5) * 0.03, np.linspace(-6, 6, 121)
    y = DATA["y"].to_numpy().reshape(8, 6)

    def given(spread):
        eta = (a[:, None] + spread * z)[..., None]
        clusters = np.exp(eta * y.sum(axis=1) - 6 * np.exp(eta) - special.gammaln(y + 1).sum(axis=1))
        return (0.1 * stats.norm.pdf(z) @ clusters).prod(axis=1) @ stats.norm.pdf(a) * 0.05

    mixed = sum(given(s) * stats.norm.pdf(s, 0.3, 0.5) for s in sd) * 0.03 / stats.norm.cdf(0.6)
    assert_marginals(factor, np.log(mixed), np.log(given(0)))


def savage_dickey(post, name, prior_density):
    """The log factor, and its error, from the share of draws near 0."""
    near = post.hypothesis(f"abs({name}) < {(width := 0.15 * post.draws[name].std())}").iloc[0]
    return np.log(prior_density * 2 * width / near["probability"]), near["mcse"] / near["probability"]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::mle_reference.FitWarning")
@pytest.mark.parametrize(
    ("make", "name"),
    [
        (lambda x: mle.OrdinalMixed(f"r ~ {x} + (1 | g) + (1 | h)", DATA), "x"),
        (lambda x: mle.PoissonInverseGaussian(f"y ~ {x}", DATA, inflation="1"), "y[x]"),
    ],
)
def test_a_bayes_factor_equals_the_ratio_of_densities_at_zero(make, name):
    """Identity of Savage and Dickey, where the other priors are the same in both models."""
    smaller = sample(make("1"), draws=2000)
    larger = sample(make("x"), {**smaller.priors, "x": "Normal(0, 0.4)"}, 4000)
    factor, (expected, error) = bm.bayes_factor(larger, smaller), savage_dickey(larger, name, stats.norm.pdf(0, 0, 0.4))
    assert abs(factor.log - expected) < 4 * np.hypot(error, factor.mcse) < 0.35


@pytest.mark.slow
def test_a_hyperprior_gives_the_factor_of_its_mixture():
    """Identity: a normal prior with an inverse gamma variance is Student's t."""
    model, smaller = wine().model, wine("warm")
    mixture = pm.Normal.dist(0, pm.InverseGamma.dist(3, 3) ** 0.5)
    one, other = (bm.bayes_factor(sample(model, {"contact": p}), smaller) for p in (mixture, "StudentT(6, 0, 1)"))
    assert abs(one.log - other.log) < 4 * np.hypot(one.mcse, other.mcse)


@pytest.mark.filterwarnings("ignore::mle_reference.FitWarning")
def test_a_bayes_factor_refuses_what_has_no_meaning():
    """Behaviour."""
    fewer = sample(mle.OrdinalMixed("rating ~ warm", table("wine").iloc[1:]), draws=50)
    gee = sample(mle.OrdinalGEE("rating ~ warm", table("wine"), groups="judge"), draws=50)
    for pair, message in (
        ((wine(), wine("warm")), "depends wholly on the priors.*contact had the default"),
        ((wine("warm"), wine()), "contact had the default"),
        ((wine(), fewer), "different responses or rows"),
        ((wine(), gee), "no likelihood"),
        ((wine(), wine().fit), "two posteriors"),
    ):
        with pytest.raises(mle.InputError, match=message):
            bm.bayes_factor(*pair)
