"""Behaviour: an error in what a user prints, or in the arrays that both engines read, gets "disagree" in its part."""

from dataclasses import replace
from importlib import import_module

import numpy as np
import pandas as pd
import pytest

import bayes_models as bm
import mle_reference as mle
from bayes_models.checking import averages
from mle_reference.formulas import design
from mle_reference.formulas.layout import Layout
from mle_reference.measurement import readings
from mle_reference.numerics import inference
from mle_reference.regression.spec import RegressionSpec
from mle_reference.results import summary

pytestmark = [pytest.mark.sampling, pytest.mark.filterwarnings("ignore::mle_reference.FitWarning")]


def simulated():
    rng, rows = np.random.default_rng(3), 60
    site, true = np.arange(rows) // 5, rng.normal(size=rows)
    arm, sd = rng.integers(0, 2, rows), rng.uniform(0.2, 0.5, rows)
    eta = 0.7 * true + 0.6 * arm + np.linspace(-1.5, 1.5, 12)[site]
    columns = {"site": site, "arm": np.array(["control", "drug"])[arm], "x": rng.normal(true, sd), "sd": sd}
    columns |= {"rating": np.digitize(eta + rng.logistic(size=rows), [-0.5, 1]), "y": rng.normal(eta, 0.3)}
    columns |= {"count": rng.poisson(np.exp(1 + eta)), "k": rng.binomial(6, 1 / (1 + np.exp(-eta)))}
    return pd.DataFrame(columns | {"time": rng.uniform(0.8, 1.2, rows), "w": rng.integers(1, 3, rows)})


DATA, ERRORS = simulated(), {"error_sd": {"x": "sd"}}
MODELS = {
    "ordinal": lambda more="", **k: mle.OrdinalMixed(f"rating ~ arm + x + (1 | site){more}", DATA, link="cloglog", **k),
    "pig": lambda more="", **k: mle.PoissonInverseGaussian(f"count ~ arm + x{more}", DATA, **k),
    "negbin": lambda more="", **k: mle.NegativeBinomial(f"count ~ arm + x{more}", DATA, **k),
    "binomial": lambda more="", **k: mle.Binomial(f"cbind(k, 6 - k) ~ arm + x{more}", DATA, **k),
    "gee": lambda more="", **k: mle.OrdinalGEE(f"rating ~ arm + x{more}", DATA, groups="site", **k),
    "eiv": lambda more="": mle.ErrorsInVariables(f"y ~ arm + x{more}", DATA, **ERRORS),
    "line": lambda more="": mle.ErrorsInVariables(f"y ~ x{more}", DATA, error_sd={"x": "sd", "y": "sd"}, scatter=False),
    "mismeasured": lambda more="", **k: mle.OrdinalMixed(f"rating ~ arm + x{more}", DATA, **ERRORS, **k),
}


def families(*names):
    """The first is a quick test."""
    first, *others = names or MODELS
    return pytest.mark.parametrize("family", [first, *(pytest.param(name, marks=pytest.mark.slow) for name in others)])


def failing(model, draws=0):
    check = bm.crosscheck(model, draws=draws, chains=1, seed=1, progress=False)
    parts = set(check.parts.index[check.parts["result"] == "disagree"])
    assert (check.verdict == "disagree") == bool(parts)
    return parts


def wrap(monkeypatch, owner, name, change):
    right = getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *args, **keywords: change(right(*args, **keywords)))


def moved(column):
    """By a twentieth of a standard error."""

    def change(table):
        if "se" in getattr(table, "columns", ()):
            table[column] = table[column] + 0.05 * table["se"]
        return table

    return change


@families("eiv", "line", "gee")
def test_a_right_fit(family):
    assert not failing(MODELS[family]())


def test_the_leverages_of_thresholds_that_keep_no_order():
    """Identity between the engines."""
    assert not failing(mle.OrdinalMixed("rating ~ arm", DATA, odds="adjacent", groups="site"))


@families()
def test_each_public_method(family, monkeypatch):
    """Each of these errors touches one part alone, so they are planted together."""
    model = MODELS[family]()
    fit = type(model.fit())
    wrap(monkeypatch, fit, "conf_int", lambda table: table + 0.05 * np.ptp(table.to_numpy(), axis=1)[:, None])
    wrap(monkeypatch, fit, "wald_test_terms", lambda table: table.assign(p=table["p"] / 2))
    wrap(monkeypatch, fit, "predict", moved("upper"))
    wrap(monkeypatch, fit, "marginal_effects", moved("lower"))
    wrap(monkeypatch, fit, "means", moved("estimate"))
    wrap(monkeypatch, bm.Posterior, "loo", lambda loo: replace(loo, elpd=1.01 * loo.elpd))
    wrap(monkeypatch, bm.Posterior, "means", moved("upper"))
    assert failing(model, 40) == {"intervals", "tests", "predictions", "effects", "means", "posterior summaries"}


@pytest.mark.parametrize("method", ["contrast", "means", "marginal_effects", "ratios", "predict"])
def test_a_posteriors_derived_table(method, monkeypatch):
    wrap(monkeypatch, bm.Posterior, method, moved("upper"))
    assert failing(MODELS["pig"](), 40) == {"posterior summaries"}


@pytest.mark.parametrize(
    ("family", "method", "change", "part"),
    [
        ("line", "bias", moved("upper"), "predictions"),
        ("line", "limits_of_agreement", moved("estimate"), "intervals"),
        ("line", "limits_of_agreement", moved("lower"), "intervals"),
        ("negbin", "pairwise", moved("upper"), "means"),
        ("negbin", "contrast", moved("lower"), "effects"),
        ("ordinal", "random_covariance", np.sqrt, "random effects"),
        ("two counts", "correlations", moved("estimate"), "intervals"),
    ],
)
def test_a_familys_own_table(family, method, change, part, monkeypatch):
    model = MODELS.get(family, lambda: mle.PoissonInverseGaussian("count + k ~ arm", DATA))()
    wrap(monkeypatch, type(model.fit()), method, change)
    assert failing(model) == {part}


def test_a_summary_that_misprints_its_table(monkeypatch):
    """It drops each minus sign."""
    wrap(monkeypatch, summary, "number", lambda text: text.lstrip("-"))
    assert failing(MODELS["gee"](), 40) == {"intervals", "posterior summaries"}


@families("gee", "ordinal", "pig", "eiv", "line", "mismeasured")
def test_a_factors_coding_or_a_column(family, monkeypatch):
    wrap(monkeypatch, Layout, "matrix", lambda matrix: matrix * np.where(np.arange(matrix.shape[1]) == 1, -1, 1))
    assert "design" in failing(MODELS[family]())


@families("pig", "ordinal", "gee")
def test_a_lost_offset(family, monkeypatch):
    wrap(monkeypatch, design, "_offset", np.zeros_like)
    assert "design" in failing(MODELS[family](" + offset(log(time))"))


@families("negbin", "ordinal", "binomial")
def test_lost_weights(family, monkeypatch):
    wrap(monkeypatch, RegressionSpec, "weighting", lambda found: found | {"weights": np.ones(len(DATA))})
    assert "design" in failing(MODELS[family](weights="w"))


@families("eiv", "line", "mismeasured")
def test_an_error_sd_that_is_not_squared(family, monkeypatch):
    wrap(monkeypatch, readings, "numbers", np.sqrt)
    assert "design" in failing(MODELS[family]())


@families("pig", "gee", "eiv")
def test_90_percent_shown_as_95_and_halved_p_values(family, monkeypatch):
    wrap(monkeypatch, inference, "tail_probability", lambda tail: 2 * tail)
    wrap(monkeypatch, inference, "two_sided", lambda p: p / 2)
    assert failing(MODELS[family]()) >= {"intervals", "tests", "predictions", "effects", "means"}


@families("ordinal", "gee", "eiv")
def test_twice_the_degrees_of_freedom(family, monkeypatch):
    """Everywhere, so that the intervals and tests still fit them."""
    wrap(monkeypatch, inference.Inference, "degrees", lambda df: 2 * df)
    assert "intervals" in failing(MODELS[family]())


def test_a_mean_count_without_its_skew(monkeypatch):
    model = MODELS["pig"](" + (1 | site)", tau=0)
    assert not failing(model)
    wrap(monkeypatch, inference.Inference, "upper_excess", lambda excess: 0 * excess)
    assert {"predictions", "effects"} <= failing(model)


def test_an_inverted_hazard_ratio(monkeypatch):
    model = mle.OrdinalMixed("rating ~ arm", DATA, link="cloglog")
    monkeypatch.setattr(model.spec, "ratio_sign", 1)
    assert failing(model) == {"intervals", "means"}


def test_an_unseen_cluster_taken_for_a_typical_one(monkeypatch):
    model = MODELS["ordinal"]()
    fit = type(model.fit())

    def predict(self, new=None, right=fit.predict, **keywords):
        unseen = new is not None and "site" in new and not new["site"].isin(DATA["site"]).any()
        return right(self, new, **keywords | ({"kind": "typical"} if unseen else {}))

    monkeypatch.setattr(fit, "predict", predict)
    assert failing(model) == {"predictions"}


@pytest.mark.parametrize(
    ("module", "name", "change"),
    [
        ("scoring", "log_likelihoods", lambda values: values - 0.02),
        ("quantities", "centre", lambda values: 1.02 * values),
    ],
)
def test_beneath_a_posteriors_methods(module, name, change, monkeypatch):
    wrap(monkeypatch, import_module(f"bayes_models.posterior.{module}"), name, change)
    assert failing(MODELS["pig"](), 40) == {"posterior summaries"}


def test_a_scale_without_a_definition_is_reported(monkeypatch):
    monkeypatch.delitem(averages.CONTRASTS, "win_odds")
    check = bm.crosscheck(mle.OrdinalMixed("rating ~ arm", DATA), draws=0, progress=False)
    assert check.verdict == "agree"
    assert [note.code for note in check.notes if "win_odds" in note] == ["not_compared"]
