"""The names that ``priors=`` takes, and what the default priors of counts imply, on simulated data."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import bayes_models as bm
import mle_reference as mle
from bayes_models.graphs.base import graph_of

RNG = np.random.default_rng(1)
DATA = pd.DataFrame({"f": np.resize(list("abcdefg"), 280), "d": np.arange(280) // 140, "id": np.arange(280) // 14})
DATA = DATA.assign(x=RNG.normal(size=280), y=RNG.poisson(1.3, 280), w=RNG.poisson(2, 280), r=RNG.integers(0, 3, 280))
DATA = DATA.assign(v=DATA["x"] + RNG.normal(size=280))


def stated(model, priors):
    return {name: repr(prior) for name, prior in graph_of(model).priors(priors).items() if prior.stated}


@pytest.mark.parametrize(
    ("model", "name"),
    [
        (lambda: mle.NegativeBinomial("y ~ f * d", DATA, inflation="f"), "y[f[T.{}]]"),
        (lambda: mle.OrdinalMixed("r ~ f * d", DATA), "f[T.{}]"),
        (lambda: mle.OrdinalGEE("r ~ f * d", DATA, groups="id"), "f[T.{}]"),
        (lambda: mle.ErrorsInVariables("v ~ x + f * d", DATA, error_var={"x": 0.1}), "f[T.{}]"),
    ],
)
def test_a_term_stands_for_its_own_coefficients_and_no_others(model, name):
    """Behaviour."""
    assert stated(model(), {"f": "Normal(0, 1)"}) == {name.format(level): "Normal(0, 1)" for level in "bcdefg"}


def test_the_narrowest_name_wins():
    """Behaviour."""
    model = mle.PoissonInverseGaussian("y + w ~ d + x", DATA)
    given = {"w[d]": "Normal(0, 3)", "d": "Normal(0, 2)", "coefficients": "Normal(0, 1)"}
    assert stated(model, given) == {
        "y[d]": "Normal(0, 2)",
        "y[x]": "Normal(0, 1)",
        "w[d]": "Normal(0, 3)",
        "w[x]": "Normal(0, 1)",
    }
    assert list(stated(model, {"Intercept": "Normal(0, 1)"})) == ["y[Intercept]", "w[Intercept]"]
    factors = mle.PoissonInverseGaussian("y + w ~ f", DATA)
    assert list(stated(factors, {"w[f]": "Normal(0, 1)"})) == [f"w[f[T.{level}]]" for level in "bcdefg"]


def test_the_default_priors_of_counts_give_plausible_tables():
    """Behaviour: the observed mean is 1.3."""
    model = mle.NegativeBinomial("y ~ f * d + (1 | id)", DATA)
    slopes = [prior.arguments["sigma"] for name, prior in bm.default_priors(model).items() if "[T." in name]
    assert 1.5 <= min(slopes) <= max(slopes) < 2
    means = bm.prior_predictive(model, 200, seed=1)["y"].groupby("draw").mean()
    assert means.quantile(0.1) < 1.3 < means.median() < 25


def test_a_factor_in_the_place_of_the_intercept_leaves_a_slope_its_prior():
    """Identity, also where the covariate lies far from 0."""
    data = DATA.assign(x=DATA["x"] + 2020)
    one, other = (bm.default_priors(mle.NegativeBinomial(f"y ~ {terms} + x", data)) for terms in ("f", "0 + f"))
    assert repr(one["y[x]"]) == repr(other["y[x]"])
    assert other["y[f[a]]"].centre == pytest.approx({"y[x]": data["x"].mean()})


def test_a_saved_posterior_keeps_the_priors_that_it_was_sampled_under():
    """Behaviour: the defaults were wider when this one was saved."""
    post = bm.load(Path(__file__).parents[2] / "promises" / "saved" / "pig-v1.nc")
    assert post.priors["hiv[Intercept]"].arguments["sigma"] == 5
    assert bm.default_priors(post.model)["hiv[Intercept]"].arguments["sigma"] == 2.5
