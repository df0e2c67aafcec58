"""Ratings and counts with a mismeasured covariate, on the PyMC side and through the rest of the product."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from mismeasured_tables import DESIGNS, MODELS, study, trial
from support import case_model, cases

import bayes_models as bm
import mle_reference as mle
from bayes_models.checking.design.compare import compare_design
from bayes_models.checking.record import Record
from bayes_models.checking.views import view_of
from bayes_models.graphs.base import graph_of
from bayes_models.graphs.regression import readings, true_values

pytestmark = [pytest.mark.sampling, pytest.mark.filterwarnings("ignore::mle_reference.FitWarning")]
QUICK = ("logit", "count", "validated")


def some_slow(names):
    return [name if name in QUICK else pytest.param(name, marks=pytest.mark.slow) for name in names]


def checked(model, fit=None, draws=0):
    return bm.crosscheck(model, fit, draws=draws, chains=1, seed=1, progress=False)


def failed(check):
    return set(check.parts.index[check.parts["result"] == "disagree"])


@pytest.mark.parametrize("name", some_slow(MODELS))
@pytest.mark.slow
def test_every_part_agrees(name):
    """Identity. So few draws are enough to check the sampled density."""
    assert set(checked(MODELS[name](), draws=20).parts["result"]) == {"agree"}


@pytest.mark.slow
@pytest.mark.parametrize("case", cases("mismeasured"))
def test_the_reference_cases(case):
    """Identity, with the whole posterior at the sampler's defaults."""
    check = bm.crosscheck(case_model(case), seed=1, progress=False)
    assert check.verdict == "agree" and check.max_gap < 1e-3 and check.posterior.converged


@pytest.mark.slow
def test_planted_errors_are_caught_where_they_are(monkeypatch):
    """Behaviour: in the fit's covariance, in its true values, in the sampler's density and in the graph's readings."""
    fit = (model := MODELS["logit"]()).fit()
    right = fit.estimate.covariance
    wide = replace(right, root=1.015 * right.root)
    assert failed(checked(model, type(fit)(model, replace(fit.estimate, covariance=wide)))) == {"standard errors"}
    with monkeypatch.context() as patch:
        values = fit.true_values()
        patch.setattr(type(fit), "true_values", lambda self: values.assign(x=values["x"] + 0.03))
        assert failed(checked(model, fit)) == {"random effects"}
    with monkeypatch.context() as patch:
        potential = pm.Potential
        patch.setattr(pm, "Potential", lambda name, value: potential(name, value * float("change" not in name)))
        assert failed(checked(MODELS["logit"](), draws=20)) == {"sampled density"}
    density = readings.GivenReadings.log_density
    monkeypatch.setattr(readings.GivenReadings, "log_density", lambda self: 1.001 * density(self))
    assert {"log-likelihood", "built graph"} <= failed(checked(MODELS["logit"]()))


@pytest.mark.slow
def test_drawing_the_true_values_or_integrating_them_out_gives_one_posterior(monkeypatch):
    """Identity, within four Monte Carlo errors."""
    drawn = bm.sample(MODELS["logit"](), seed=1, progress=False)
    monkeypatch.setattr(true_values, "MAX_TRUE_VALUES", 0)
    integrated = bm.sample(mle.OrdinalMixed("rating ~ x + w", study(240, 3), error_var={"x": 0.4}), 600, seed=2)
    assert any("integrated out" in note for note in integrated.notes)
    one, other = drawn.table(), integrated.table()
    assert ((one["mean"] - other["mean"]).abs() < 4 * np.hypot(one["mcse_mean"], other["mcse_mean"])).all()


@pytest.mark.slow
def test_a_prior_on_the_error_widens_the_slope():
    """Behaviour."""
    model = MODELS["logit"]()
    known, doubted = (
        bm.sample(model, priors=priors, seed=1, progress=False).table()
        for priors in (None, {"error_var[x]": "Uniform(0.1, 0.7)"})
    )
    assert 0.1 < doubted.loc["error_var[x]", "mean"] < 0.7 and doubted.loc["x", "sd"] > 1.2 * known.loc["x", "sd"]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["clustered", "count"])
def test_a_posterior_is_whole(name, tmp_path):
    """Behaviour: at the defaults its chains are clean, and it predicts near the fit, scores, saves and reports."""
    check = bm.crosscheck(model := MODELS[name](), seed=1, progress=False)
    post, new = check.posterior, study().head(3).assign(r=[-1.0, 0.0, 1.0])
    assert check.verdict == "agree" and post.converged and np.isfinite(post.loo().elpd)
    expected, predicted = check.fit.predict(new, x="true", interval=True), post.predict(new, x="true")
    assert ((predicted - expected["estimate"]).abs() < expected["se"]).all(axis=None)
    post.save(tmp_path / "posterior.nc")
    for other in (bm.load(tmp_path / "posterior.nc"), bm.Posterior.from_idata(model, post.idata)):
        pd.testing.assert_frame_equal(other.predict(new, x="true"), predicted)
    check.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "The true values of r" in page and "assumed error of r" in page and "A plot is left out" not in page
    with bm.build(model):
        bm.set_data(model, study().head(3))
        drawn = pm.sample_posterior_predictive(post.idata, predictions=True, random_seed=1, progressbar=False)
    assert drawn.predictions.sizes[graph_of(model).scope.row] == 3


@pytest.mark.parametrize("name", some_slow(["logit", "clustered Poisson"]))
@pytest.mark.slow
def test_replicates(name):
    """Behaviour: the bootstrap's spread is near the fit's own, and calibration gives every interval."""
    fit, how = MODELS[name]().fit(), {"seed": 1, "workers": 1, "progress": False}
    slope = next(each for each in fit.params.index if each in ("x", "count[x]"))
    spread = mle.bootstrap(fit, 40, **how).table().loc[slope, "se"]
    assert abs(np.log(spread / fit.bse[slope])) < 4 / np.sqrt(2 * 40)
    assert "failed" not in set(bm.calibrate(fit, 2, **how).status)


@pytest.mark.parametrize("name", some_slow(["validated", "all ways", "crossed", "crossed baseline"]))
def test_every_part_agrees_in_a_design(name):
    """Identity."""
    assert set(checked(DESIGNS[name](), draws=20).parts["result"]) == {"agree"}


@pytest.mark.slow
def test_the_posterior_of_a_baseline_is_whole(tmp_path):
    """Behaviour: at the defaults its chains are clean, and a person has one true value, also among new rows."""
    check = bm.crosscheck(model := DESIGNS["baseline"](), seed=1, progress=False)
    post, t = check.posterior, trial()
    assert check.verdict == "agree" and post.converged and np.isfinite(post.loo().elpd)
    drawn, expected = post.true_values()["estimate"], check.fit.true_values()
    assert (drawn.groupby(t["g"]).std() < 1e-9).all()
    assert ((drawn - expected["r"]).abs() < 0.5 * expected["se[r]"] + 1e-5).all()
    post.save(tmp_path / "posterior.nc")
    for other in (bm.load(tmp_path / "posterior.nc"), bm.Posterior.from_idata(model, post.idata)):
        pd.testing.assert_frame_equal(other.predict(t.head(), x="measured"), post.predict(t.head(), x="measured"))
    with bm.build(model):
        bm.set_data(model, t.head(3).assign(g=[0, 99, 99]))
        new = pm.sample_posterior_predictive(post.idata, predictions=True, random_seed=1, progressbar=False)
    assert new.predictions.sizes[graph_of(model).scope.row] == 3


def test_planted_errors_in_the_arrays_are_caught():
    """Behaviour: in the slopes' multipliers and in the known true values, which both engines read."""
    for spoilt in (lambda arrays: arrays.multipliers, lambda arrays: arrays.errors.true):
        view = view_of(graph_of(model := DESIGNS["validated"]()))
        spoilt(model.spec.arrays)[:] *= 1.01
        with np.errstate(all="ignore"):  # as within a cross-check
            compare_design(view, record := Record(), np.random.default_rng(0))
        assert any(part.gap > part.limit for part in record.made["design"])
