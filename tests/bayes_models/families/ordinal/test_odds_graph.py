"""Sequential and adjacent odds, and the cauchit link, on the PyMC side."""

import numpy as np
import pymc as pm
import pytest
from ordinal_fixtures import VARIANTS, stepped

import bayes_models as bm
import mle_reference as mle
from bayes_models.responses import RATINGS
from bayes_models.stack import uncompiled
from mle_reference.results import items

pytestmark = [pytest.mark.sampling, pytest.mark.filterwarnings("ignore::mle_reference.FitWarning")]
MODELS = {
    "nominal, scale and weights": (" + (1 | g)", {"nominal": "w", "scale": "x", "weights": "times"}),
    "censored and crossed": (" + (1 | g) + (1 | h)", {"censored": "lost"}),
    "mismeasured and equidistant": ("", {"error_var": {"x": 0.1}, "thresholds": "equidistant"}),
}


def model_of(variant, name="nominal, scale and weights"):
    random, options = MODELS[name]
    return mle.OrdinalMixed(f"y ~ x{random}", stepped(), **VARIANTS[variant], **options)


def checked(model, draws=0):
    return bm.crosscheck(model, draws=draws, chains=1, seed=1, progress=False)


@pytest.mark.parametrize(
    ("variant", "name"),
    [
        pytest.param(variant, name, marks=[pytest.mark.slow] * bool(i))
        for i, (variant, name) in enumerate([*zip(VARIANTS, MODELS, strict=True), ("adjacent", "censored and crossed")])
    ],
)
def test_every_part_agrees(variant, name):
    """Identity. So few draws are enough to check the sampled density."""
    parts = checked(model_of(variant, name), draws=20).parts
    assert "disagree" not in set(parts["result"]) and (parts["result"][:3] == "agree").all()


@pytest.mark.slow
@pytest.mark.parametrize("odds", ["sequential", "adjacent"])
def test_an_error_planted_in_the_probabilities_is_caught(odds, monkeypatch):
    right = RATINGS[odds].probabilities
    monkeypatch.setattr(RATINGS[odds], "probabilities", lambda self, bounds: right(self, 1.02 * bounds))
    assert checked(mle.OrdinalMixed("y ~ x", stepped(), odds=odds)).verdict == "disagree"


@pytest.mark.slow
def test_gee_takes_the_cauchit():
    """Identity, between the engines and with the likelihood of independent rows."""
    model = mle.OrdinalGEE("y ~ x", stepped(), groups="g", link="cauchit")
    np.testing.assert_allclose(
        model.fit().params, mle.OrdinalMixed("y ~ x", stepped(), link="cauchit").fit().params, atol=1e-5
    )
    assert checked(model).verdict == "agree"


@pytest.mark.slow
def test_the_table_of_items_is_checked(monkeypatch):
    """Identity, and then an error of 2% that is planted in the items' predictors."""
    model = mle.OrdinalMixed("y ~ x + (1 | g)", stepped(), odds="adjacent", nominal="C(w)", scale="C(w)")
    assert checked(model).verdict == "agree"
    right = items._by_item
    monkeypatch.setattr(items, "_by_item", lambda *arguments: 1.02 * right(*arguments))
    assert checked(model).verdict == "disagree"


@pytest.mark.slow
@pytest.mark.parametrize("variant", ["adjacent", "sequential"])
def test_the_chains_are_clean_and_pymc_draws_what_the_posterior_predicts(variant):
    """Identity, within 4.5 Monte Carlo errors. These thresholds are out of order."""
    model = mle.OrdinalMixed("y ~ x + (1 | g)", stepped(), **VARIANTS[variant])
    post, new = bm.sample(model, seed=1, progress=False), stepped().head(2)
    assert post.converged
    assert (np.diff(post.thresholds()["estimate"]) < 0).any()
    with uncompiled(), bm.build(model):
        bm.set_data(model, new)
        drawn = pm.sample_posterior_predictive(post.idata, predictions=True, random_seed=1, progressbar=False)
    seen, expected = np.eye(4)[drawn.predictions["y"].to_numpy().reshape(-1, 2)], post.predict(new).to_numpy()
    assert (np.abs(seen.mean(axis=0) - expected) < 4.5 * np.sqrt(expected * (1 - expected) / len(seen))).all()
