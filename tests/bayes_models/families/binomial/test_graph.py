"""`Binomial` on the PyMC side."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import special
from support import case_model, cases

import bayes_models as bm
import mle_reference as mle
from bayes_models.responses import binomial
from bayes_models.stack import uncompiled

pytestmark = [pytest.mark.sampling, pytest.mark.filterwarnings("ignore::mle_reference.FitWarning")]
MODELS = {
    "mixed": ("cbind(k, n - k) ~ x + (1 | g)", {"link": "cloglog"}),
    "crossed": ("share ~ x + (1 | g) + (1 | h)", {"link": "probit", "trials": "n"}),
    "an effect for each row": ("cbind(k, n - k) ~ x + (1 | g/row)", {"link": "loglog"}),
    "yes or no, weighted": ("y ~ x + offset(h / 5)", {"weights": "w"}),
    "mismeasured": ("cbind(k, n - k) ~ x", {"error_var": {"x": 0.1}}),
}


def model_of(name, rows=72):
    """Of simulated successes, with some rows at each end."""
    rng, row = np.random.default_rng(1), np.arange(rows)
    x, n = rng.normal(size=rows), rng.integers(1, 25, rows)
    eta = x + rng.normal(0, 0.7, 12)[row % 12] + rng.normal(0, 0.5, 5)[row % 5] + rng.normal(0, 0.3, rows)
    k = rng.binomial(n, special.expit(eta))
    data = {"k": k, "n": n, "share": k / n, "y": np.where(2 * k > n, "yes", "no"), "x": x, "w": 1 + row % 3}
    formula, options = MODELS[name]
    return mle.Binomial(formula, pd.DataFrame({**data, "g": row % 12, "h": row % 5, "row": row}), **options)


def checked(model, draws=0):
    return bm.crosscheck(model, draws=draws, chains=1, seed=1, progress=False)


@pytest.mark.parametrize("name", [pytest.param(name, marks=[pytest.mark.slow] * (name != "mixed")) for name in MODELS])
def test_every_part_agrees(name):
    """Identity. So few draws are enough to check the sampled density."""
    parts = checked(model_of(name), draws=20).parts
    assert set(parts.index[parts["result"] != "agree"]) <= (set() if "|" in MODELS[name][0] else {"random effects"})


@pytest.mark.slow
@pytest.mark.parametrize("case", [case for case in cases("binomial") if case.id in ("seeds-mixed", "cbpp")])
def test_the_reference_cases(case):
    """Identity, with the whole posterior at the sampler's defaults."""
    check = bm.crosscheck(case_model(case), seed=1, progress=False)
    assert check.verdict == "agree" and check.max_gap < 1e-3 and check.posterior.converged


def test_an_error_planted_in_the_binomial_coefficient_is_caught(monkeypatch):
    right = binomial.factorial_rest
    monkeypatch.setattr(binomial, "factorial_rest", lambda y: 1.02 * right(y))
    assert checked(case_model("seeds-probit")).verdict == "disagree"


@pytest.mark.slow
def test_new_rows_are_drawn_with_their_own_trials():
    """Identity: within four Monte Carlo errors of the posterior's expected successes."""
    model = case_model("seeds-probit")
    post = bm.sample(model, seed=1, progress=False)
    new = pd.DataFrame({"seed": "O75", "root": ["bean", "cucumber"], "sown": [10, 200]})
    with uncompiled(), bm.build(model):
        bm.set_data(model, new)
        drawn = pm.sample_posterior_predictive(post.idata, predictions=True, random_seed=1, progressbar=False)
    successes = drawn.predictions["successes"].to_numpy().reshape(-1, 2)
    gaps = successes.mean(axis=0) - post.predict(new, kind="successes")
    assert (np.abs(gaps) < 4 * successes.std(axis=0) / np.sqrt(len(successes))).all()
