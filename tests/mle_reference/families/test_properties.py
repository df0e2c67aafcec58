"""Identities and numerical derivatives that hold for every family, on tables that hypothesis chooses."""

import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import Phase, assume, given, settings
from hypothesis import strategies as st

import mle_reference as mle
from mle_reference.numerics.optimise import jacobian

pytestmark = pytest.mark.filterwarnings("ignore::mle_reference.FitWarning")

LINKS = st.sampled_from(["logit", "probit", "cloglog", "loglog"])
SEEDS = st.integers(0, 10_000)
MODELS = {
    "ordinal": lambda data, link, **more: mle.OrdinalMixed("y ~ x + f + (1 | g)", data, link=link, **more),
    "gee": lambda data, link, **more: mle.OrdinalGEE("y ~ x + f", data, groups="g", link=link, **more),
    "pig": lambda data, link, **more: mle.PoissonInverseGaussian("a + b ~ x + f", data, **more),
    "eiv": lambda data, link, **more: mle.ErrorsInVariables("score ~ x + f", data, reliability={"x": 0.9}, **more),
}
each_family = pytest.mark.parametrize("family", MODELS)


def quickly(examples):
    return settings(max_examples=examples, deadline=None, derandomize=True, database=None, phases=[Phase.generate])


def simulated(seed, clusters=30):
    rng = np.random.default_rng(seed)
    g = np.repeat(np.arange(clusters), rng.integers(3, 7, clusters))
    x, f = rng.normal(size=len(g)), rng.choice(["p", "q", "r"], len(g))
    eta, shared = 0.5 * x + 0.4 * (f == "q"), rng.wald(1, 2, len(g))
    y = np.digitize(eta + rng.normal(size=clusters)[g] + rng.logistic(size=len(g)), [-0.7, 0.9])
    counts = {name: rng.poisson(2 * np.exp(eta) * shared) for name in "ab"}
    return pd.DataFrame({"g": g, "x": x, "f": f, "y": y, "score": eta + rng.normal(size=len(g)), **counts})


def ordinary_fit(model):
    fit = model.fit()
    assume(fit.converged and not fit.status)
    return fit


def assert_same(fit, other, names=slice(None), unit=1.0):
    errors = fit.bse[names].to_numpy()
    np.testing.assert_array_less(
        np.abs(other.params[names].to_numpy() * unit - fit.params[names].to_numpy()), 2e-3 * errors
    )
    np.testing.assert_allclose(other.bse[names].to_numpy() * abs(unit), errors, rtol=2e-3)


@each_family
@quickly(6)
@given(SEEDS, LINKS)
def test_row_order_and_labels_change_nothing(family, seed, link):
    data = simulated(seed)
    other = data.sample(frac=1, random_state=seed).assign(g=lambda d: "id " + (10**9 - d["g"]).astype(str))
    other = other.assign(
        f=other["f"].map({"p": "None", "q": "x y", "r": "ü"}), y=other["y"].map({0: "1", 1: "2", 2: "10"})
    )
    fit, again = ordinary_fit(MODELS[family](data, link)), MODELS[family](other, link).fit()
    assert_same(fit, again)
    assert again.predict().index.equals(other.index)
    np.testing.assert_allclose(again.predict().sort_index(), fit.predict(), rtol=1e-3, atol=1e-4)


@each_family
@quickly(6)
@given(SEEDS, LINKS, st.sampled_from([1e-6, -0.01, 1.0, 1e6]), st.sampled_from([0, 2020, -1e5]))
def test_units_and_origins_change_nothing(family, seed, link, unit, origin):
    data = simulated(seed)
    fit = ordinary_fit(MODELS[family](data, link))
    again = MODELS[family](data.assign(x=unit * (data["x"] + origin)), link).fit()
    assert_same(fit, again, ["a[x]" if family == "pig" else "x"], unit)
    assert again.notes == fit.notes
    # The density of a mismeasured covariate is part of its likelihood, and has its units.
    expected = fit.llf - (family == "eiv") * len(data) * np.log(abs(unit))
    assert again.llf == pytest.approx(expected, abs=1e-3, nan_ok=True)


@pytest.mark.parametrize(
    ("family", "keyword"),
    [("ordinal", "weights"), ("ordinal", "group_weights"), ("gee", "group_weights"), ("pig", "weights")],
)
@quickly(5)
@given(SEEDS, LINKS)
def test_weights_are_repeated_rows(family, keyword, seed, link):
    data = simulated(seed)
    data["n"] = 1 + (data["g"] if keyword == "group_weights" else data.index) % 3
    repeated = data.loc[data.index.repeat(data["n"])]
    if keyword == "group_weights":
        repeated = repeated.assign(g=repeated["g"] + 1000 * repeated.groupby(level=0).cumcount())
    fit, weighted = ordinary_fit(MODELS[family](repeated, link)), MODELS[family](data, link, **{keyword: "n"}).fit()
    assert_same(fit, weighted)
    assert (weighted.nobs, weighted.llf) == pytest.approx((fit.nobs, fit.llf), abs=1e-3, nan_ok=True)


@pytest.mark.parametrize("family", ["ordinal", "gee"])
@quickly(8)
@given(SEEDS, LINKS, st.lists(st.floats(-200, 200), min_size=1, max_size=5))
def test_probabilities_sum_to_one(family, seed, link, xs):
    new = pd.DataFrame({"x": xs, "f": "q", "g": np.arange(len(xs)) * 10})
    probabilities = ordinary_fit(MODELS[family](simulated(seed), link)).predict(new).to_numpy()
    assert (probabilities >= 0).all()
    np.testing.assert_allclose(probabilities.sum(axis=1), 1, atol=1e-12)


@pytest.mark.parametrize("family", ["ordinal", "pig", "eiv"])
@quickly(5)
@given(SEEDS, LINKS)
def test_analytic_derivatives_equal_numerical_ones(family, seed, link):
    model = MODELS[family](simulated(seed), link)
    fit = model.fit(nodes=21) if family == "ordinal" else model.fit()
    assume(fit.converged and not fit.status)
    likelihood = model.spec.likelihood(fit.estimate)
    x = likelihood.coordinates(fit.params.to_numpy())
    x = x + 0.05 * np.abs(np.random.default_rng(seed).normal(size=len(x)))
    at = likelihood.evaluate(x)
    np.testing.assert_allclose(at.gradient, jacobian(lambda p: np.array(likelihood.evaluate(p).value), x), atol=1e-5)
    curvature = jacobian(lambda p: likelihood.evaluate(p).gradient, x)
    np.testing.assert_allclose(at.hessian, curvature, atol=1e-4 * np.abs(curvature).max())


NUMBER = st.sampled_from([0.0, 1.0, 2.0, -1.5, 0.25, 1e6, np.nan])
COUNT = st.sampled_from([0, 0, 1, 2, 7, 5000, None])
ROW = st.tuples(
    st.integers(0, 3), NUMBER, st.sampled_from(["p", "p", "q", None]), st.integers(0, 2), NUMBER, COUNT, COUNT
)
TABLES = st.integers(0, 24).flatmap(lambda size: st.lists(ROW, min_size=size, max_size=size))


def small_model(family, rows, link):
    data = pd.DataFrame(rows, columns=["g", "x", "f", "y", "score", "a", "b"])
    return MODELS[family](data, link)


@each_family
@quickly(40)
@given(TABLES, LINKS)
def test_any_small_table_fits_or_is_refused(family, rows, link):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", mle.FitWarning)
        try:
            fit = small_model(family, rows, link).fit()
        except mle.InputError as error:
            assert len(str(error)) > 20
            return
        assert "Formula" in fit.summary()
    assert np.isfinite(fit.params).all()
    assert fit.converged or caught
    assert {str(warning.message) for warning in caught} <= {*fit.notes, *fit.inference.notes}


@pytest.mark.slow
@pytest.mark.sampling
@each_family
@quickly(15)
@given(TABLES, LINKS)
def test_no_small_table_makes_the_engines_disagree(family, rows, link):
    import bayes_models as bm

    try:
        check = bm.crosscheck(small_model(family, rows, link), draws=0, progress=False)
    except mle.InputError:
        return
    assert check.verdict != "disagree", check.reason


@each_family
def test_polars_and_arrow_tables_give_the_same_fit(family):
    import polars
    import pyarrow

    data = simulated(1)
    fit = MODELS[family](data, "logit").fit()
    for table in (polars.from_pandas(data), pyarrow.Table.from_pandas(data)):
        again = MODELS[family](table, "logit").fit()
        pd.testing.assert_frame_equal(again.table(), fit.table())
        how = {"x": "true"} if family == "eiv" else {}
        np.testing.assert_allclose(again.predict(table, **how), fit.predict(data, **how))
