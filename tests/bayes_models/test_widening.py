"""Posteriors and the cross-check where the default intervals are a sandwich or a jackknife. Data are simulated."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest

import bayes_models as bm
import mle_reference as mle
from mle_reference.numerics import sandwich

pytestmark = [pytest.mark.sampling, pytest.mark.filterwarnings("ignore::mle_reference.FitWarning")]


@cache
def table():
    """Ten clusters of 20 that differ much, two counts that share no factor, and errors that grow with the level."""
    rng, rows = np.random.default_rng(1), np.arange(200)
    cluster, x, level = rows // 20, rng.normal(size=200), 50 ** rng.random(200)
    eta = rng.normal(0, 0.7, 10)[cluster] + 0.4 * x
    columns = {"cluster": cluster, "person": rows // 4, "arm": cluster % 2, "x": x, "w": rng.uniform(1, 9, 200)}
    columns |= {
        "rating": np.digitize(eta + rng.logistic(size=200), [-1, 0, 1.2]),
        "count": rng.poisson(np.exp(1 + eta)),
    }
    columns |= {name: rng.poisson(np.exp(1 + 0.3 * x) * rng.wald(1, k, 200)) for name, k in (("a", 0.5), ("b", 20))}
    return pd.DataFrame(columns | {name: level * rng.normal(1, 0.08, 200) for name in ("old", "new")})


def counts():
    return mle.PoissonInverseGaussian("count ~ arm + x", table(), groups="cluster", tau=0)


MODELS = {
    "counts in clusters": counts,
    "weighted ratings": lambda: mle.OrdinalMixed("rating ~ x + arm", table().head(60), weights="w"),
    "gee": lambda: mle.OrdinalGEE("rating ~ arm + x", table(), groups=["cluster", "person"]),
    "deming": lambda: mle.ErrorsInVariables("new ~ old", table().head(40), variance_ratio=1),
    "weighted counts": lambda: mle.PoissonInverseGaussian("count ~ arm + x", table(), weights="w"),
    "two counts": lambda: mle.PoissonInverseGaussian(["a ~ x", "b ~ x"], table()),
    "weighted clusters": lambda: mle.OrdinalMixed(
        "rating ~ x + (1 | person)",
        table().assign(w=lambda t: t.groupby("person").w.transform("first")),
        group_weights="w",
    ),
    "weighted deming": lambda: mle.ErrorsInVariables(
        "new ~ old", table().head(40), variance_ratio=1, proportional=True
    ),
}


def cases(names):
    return [pytest.param(name, marks=[pytest.mark.slow] * (k > 0)) for k, name in enumerate(names)]


def widths(intervals):
    return intervals["upper"] - intervals["lower"]


@pytest.mark.parametrize("name", cases(MODELS))
def test_the_engines_agree_and_the_posterior_is_as_wide_as_the_default_interval(name):
    """Between the engines. A width has a Monte Carlo error of about 3%."""
    check = bm.crosscheck(MODELS[name](), seed=1, progress=False)
    assert check.verdict == "agree", check.reason
    assert check.parts.result[["standard errors", "sampled density"]].tolist() == ["agree"] * 2
    coefficients = [each.name for each in check.fit.spec.parameters if each.kind in ("coefficient", "threshold")]
    ratios = (widths(check.posterior.table()) / widths(check.fit.conf_int()))[coefficients]
    assert ratios.between(0.9, 1.4).all(), ratios
    assert "posterior_widened" in [note.code for note in check.posterior.notes]


@pytest.mark.parametrize("name", cases(["counts in clusters", "weighted ratings", "gee"]))
def test_a_sandwich_without_its_correction_disagrees(name, monkeypatch):
    """A planted error: the reference engine takes half the power of the leverages."""
    monkeypatch.setitem(sandwich.POWERS, sandwich.CORRECTED, 0.25)
    check = bm.crosscheck(MODELS[name](), draws=0, progress=False)
    assert (check.verdict, check.parts.result["standard errors"]) == ("disagree", "disagree")


@pytest.mark.slow
def test_normal_errors_passed_off_as_the_jackknife_disagree():
    """A planted error."""
    model = MODELS["deming"]()
    fit = model.fit()
    wrong = replace(fit, estimate=replace(fit.estimate, covariance=model.fit(cov="normal").estimate.covariance))
    assert bm.crosscheck(model, wrong, draws=0, progress=False).verdict == "disagree"


def test_the_plain_posterior_is_a_keyword_away_and_warns():
    """Identity: its spread is the likelihood's."""
    with pytest.warns(mle.FitWarning, match="knows nothing of groups="):
        post = bm.sample(counts(), seed=1, progress=False, widen=False)
    np.testing.assert_allclose(post.table()["sd"], counts().fit(cov="observed").bse, rtol=0.06)


def test_priors_are_not_widened():
    """Identity: a prior far firmer than the sandwich is the posterior, and a bounded one keeps its bounds."""
    priors = {"count[arm]": "Normal(0.1, 0.02)", "count[x]": "Uniform(0.35, 0.45)"}
    draws = bm.sample(counts(), priors=priors, seed=1, progress=False).draws
    assert draws["count[arm]"].std() == pytest.approx(0.02, rel=0.08)
    assert draws["count[arm]"].mean() == pytest.approx(0.1, abs=0.005)
    assert draws["count[x]"].between(0.35, 0.45).all()


@pytest.mark.slow
def test_a_widened_posterior_depends_on_neither_origin_nor_units():
    """Identity, within the Monte Carlo error of two widths."""
    far = counts().with_data(table().assign(x=lambda t: 1e7 + 1e3 * t.x))
    near, far = (widths(bm.sample(model, 2000, seed=1, progress=False).table()) for model in (counts(), far))
    np.testing.assert_allclose(far.iloc[1:] * [1, 1e3], near.iloc[1:], rtol=0.1)


def test_loo_says_what_it_charges_for():
    """Behaviour: clusters that differ much cost more than the three coefficients."""
    score = bm.sample(counts(), seed=1, progress=False).loo()
    assert score.p_loo > 10
    assert "loo_widened" in [note.code for note in score.notes]
