"""The negative binomial on the PyMC side. It is one response file, so these tests are of the graph's combinations."""

from pkgutil import resolve_name

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from mismeasured_tables import study
from support import case_model, cases

import bayes_models as bm
import mle_reference as mle
from bayes_models.stack import uncompiled

pytestmark = [pytest.mark.sampling, pytest.mark.filterwarnings("ignore::mle_reference.FitWarning")]
ERROR = {"error_var": {"x": 0.4}}
MODELS = {
    "plain": ("", {}),
    "inflated and mixed": (" + (1 | g)", {"inflation": "1"}),
    "all three": (" + (1 | g)", {"inflation": "1", **ERROR}),
    "inflated Poisson, crossed": (" + (1 | g) + (1 | h)", {"inflation": "1", "tau": 0}),
    "hurdle with slopes": (" + (1 + w || g)", {"hurdle": "w"}),
    "hurdle, dispersion and error": ("", {"hurdle": "1", "dispersion": "w", **ERROR}),
    "linear, with offsets": (
        " + (1 | g)",
        {"variance": "linear", "inflation": "1 + offset(w)", "dispersion": "offset(w)"},
    ),
    "linear, crossed": (" + (1 | g) + (1 | h)", {"variance": "linear", "hurdle": "1"}),
}
SEVERAL = {
    "shared effects": (" + (1 | g)", {}),
    "own factors, with a modelled shared one": ("", {"own_dispersion": True, "dispersion": "w"}),
    "own factors and shared effects": (" + (1 | g)", {"own_dispersion": True}),
}


def model_of(name, n=240):
    """Of simulated counts, of which a quarter are put to 0."""
    data, (effects, options) = study(n, 3, 0.8), MODELS[name]
    data = data.assign(count=data["count"] * (np.random.default_rng(1).random(n) > 0.25), h=np.arange(n) % 7)
    return mle.NegativeBinomial(f"count ~ x + w{effects}", data, **options)


def checked(model, draws=0):
    return bm.crosscheck(model, draws=draws, chains=1, seed=1, progress=False)


@pytest.mark.parametrize(
    "name", [name if i < 2 else pytest.param(name, marks=pytest.mark.slow) for i, name in enumerate(MODELS)]
)
def test_every_part_agrees(name):
    """Identity. So few draws are enough to check the sampled density."""
    parts = checked(model_of(name), draws=20).parts
    assert set(parts.index[parts["result"] != "agree"]) == ({"random effects"} if name == "plain" else set())


@pytest.mark.slow
@pytest.mark.parametrize("name", SEVERAL)
def test_several_counts_agree(name):
    """Identity."""
    data, (effects, options), rng = study(100, 3, 0.8), SEVERAL[name], np.random.default_rng(2)
    a, b = rng.poisson((1 + data["count"].to_numpy()) * rng.gamma(3, 1 / 3, (2, 100)))
    model = mle.NegativeBinomial(
        f"a + b ~ w{effects}", data.assign(a=a, b=np.where(data.index % 9, b, np.nan)), **options
    )
    parts = checked(model, draws=20).parts
    assert "disagree" not in set(parts["result"]) and parts.loc["sampled density", "result"] == "agree"


@pytest.mark.slow
@pytest.mark.parametrize("case", cases("responses"))
def test_the_reference_cases(case):
    """Identity, with the whole posterior at the sampler's defaults."""
    check = bm.crosscheck(case_model(case), seed=1, progress=False)
    assert check.verdict == "agree" and check.max_gap < 1e-3 and check.posterior.converged


@pytest.mark.parametrize(
    ("name", "owner", "function"),
    [
        ("plain", "negative_binomial", "_stirling_error"),
        pytest.param("inflated and mixed", "inflated:Inflated", "log_zero", marks=pytest.mark.slow),
    ],
)
def test_an_error_planted_in_the_graph_is_caught(monkeypatch, name, owner, function):
    """Behaviour: one piece of the likelihood is 2% too large."""
    owner = resolve_name(f"bayes_models.responses.{owner}")
    right = getattr(owner, function)
    monkeypatch.setattr(owner, function, lambda *arguments: 1.02 * right(*arguments))
    assert checked(model_of(name, 120)).verdict == "disagree"


def test_a_tau_of_zero():
    """Identity, for counts that are less than Poisson in spread."""
    check = checked(mle.NegativeBinomial("even ~ x", study(60).assign(even=3 + np.arange(60) % 3)))
    assert check.verdict == "agree" and check.fit.status == {"tau": "boundary"}


@pytest.mark.slow
def test_all_three_features_together_are_whole(tmp_path):
    """Behaviour: the chains are clean, and the posterior predicts, scores, saves, reports and goes to PyMC."""
    check = bm.crosscheck(model := model_of("all three"), seed=1, progress=False)
    post, new = check.posterior, model.data.head(3)
    assert check.verdict == "agree" and post.converged and np.isfinite(post.loo().elpd)
    expected, predicted = check.fit.predict(new, x="measured", interval=True), post.predict(new, x="measured")
    assert ((predicted - expected["estimate"]).abs() < expected["se"]).all(axis=None)
    post.save(tmp_path / "posterior.nc", labels=True)
    for other in (bm.load(tmp_path / "posterior.nc"), bm.Posterior.from_idata(model, post.idata)):
        pd.testing.assert_frame_equal(other.predict(new, x="measured"), predicted)
    check.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "The true values of x" in page and "The effect of each g" in page and "A plot is left out" not in page

    with uncompiled(), bm.build(model):
        bm.set_data(model, new.assign(g=-1))
        drawn = pm.sample_posterior_predictive(post.idata, predictions=True, random_seed=1, progressbar=False)
    counts = drawn.predictions["counts"].to_numpy().reshape(-1, 3)
    means = post.predict(new, x="measured", effects="population").to_numpy()[:, 0]
    assert (np.abs(counts.mean(axis=0) - means) < 4.5 * counts.std(axis=0) / np.sqrt(len(counts))).all()


@pytest.mark.slow
def test_calibration():
    """Behaviour: each replicate gives its intervals and its ranks."""
    fit, how = model_of("all three", 120).fit(), {"draws": 100, "seed": 1, "workers": 1, "progress": False}
    coverage = bm.calibrate(fit, 2, intervals=["wald", "posterior"], **how)
    assert "failed" not in set(coverage.status) and coverage.table()["width"].notna().all()
    priors = {"count": "Normal(0.5, 0.3)", "sd": "HalfNormal(0.5)", "zero": "Normal(-1, 0.5)", "tau": "HalfNormal(0.5)"}
    assert "failed" not in set(bm.sbc(fit.model, 2, priors=priors, **how).status)


def test_a_small_count_far_in_the_tail_of_a_shared_factor():
    """Identity between the engines. Beside a mean of 3,000, a count of 1 needs a factor of about 1/3,000."""
    rng = np.random.default_rng(1)
    factor = rng.gamma(0.5, 2, 60)
    data = pd.DataFrame({name: rng.poisson(3000 * factor * rng.gamma(100, 0.01, 60)) for name in "abc"})
    check = bm.crosscheck(mle.NegativeBinomial("a + b + c ~ 1", data, own_dispersion=True), draws=0, progress=False)
    assert check.verdict == "agree", check.reason
