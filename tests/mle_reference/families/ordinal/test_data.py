"""Data as researchers have it: the same fit whatever its form, and a clear refusal of what cannot be used."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mle_reference as mle

WINE = "rating ~ warm + contact + (1 | judge)"


def assert_same(one, other):
    assert one.llf == pytest.approx(other.llf, abs=1e-6)
    np.testing.assert_allclose(one.params, other.params, atol=1e-5)
    np.testing.assert_allclose(one.bse, other.bse, atol=1e-5)


@pytest.mark.parametrize(("times", "plus"), [(1e6, 0), (1e-6, 0), (1, 2020)])
@pytest.mark.parametrize("keywords", [{}, {"scale": "x"}, {"nominal": "x"}])
def test_units_and_origins(make, times, plus, keywords):
    """Identity: the same log-likelihood and the same test of x, under a random slope too."""
    data = make(50, 10, slope_sd=0.7)
    tables = (data, data.assign(x=data.x * times + plus))
    plain, moved = (mle.OrdinalMixed("y ~ x + w + (1 + x | g)", table, **keywords).fit() for table in tables)
    assert moved.converged
    far_origin = bool(plus) and "scale" in keywords  # no warning, but a note on the size of the estimates
    assert ["Centre those covariates" in note for note in moved.notes] == [True] * far_origin
    assert moved.llf == pytest.approx(plain.llf, abs=1e-6)
    name = "scale[x]" if "scale" in keywords else "x[1|2]" if keywords else "x"
    assert moved.params[name] * times == pytest.approx(plain.params[name], rel=1e-5)
    assert moved.bse[name] * times == pytest.approx(plain.bse[name], rel=1e-4)
    np.testing.assert_allclose(moved.predict(), plain.predict(), atol=1e-5)


def test_uncorrelated_effects_are_never_centred(make):
    """Identity: || is the two terms written out, and a shift of x is another model."""
    data = make(50, 10, slope_sd=0.7)
    fit = mle.OrdinalMixed("y ~ x + (1 + x || g)", data).fit()
    assert_same(fit, mle.OrdinalMixed("y ~ x + (1 | g) + (0 + x | g)", data).fit())
    assert abs(fit.model.with_data(data.assign(x=data.x + 3)).fit().llf - fit.llf) > 0.1
    correlated = mle.OrdinalMixed("y ~ x + (1 + x | g)", data)
    assert correlated.loglike([*fit.params, 0.0]) == pytest.approx(fit.llf, abs=1e-4)


@settings(max_examples=8, deadline=None, derandomize=True)
@given(seed=st.integers(0, 99), ids=st.sampled_from([str, lambda j: 10**9 - j, lambda j: f"j {-j}"]))
def test_order_ids_and_index(wine_fit, seed, ids):
    """Identity: shuffled rows with other ids and a repeated index, and outputs in the input's order."""
    data = wine_fit.model.data.sample(frac=1, random_state=seed)
    fit = mle.OrdinalMixed(WINE, data.assign(judge=data.judge.map(ids)).set_axis([7] * 72)).fit()
    assert_same(fit, wine_fit)
    np.testing.assert_allclose(fit.predict(), wine_fit.predict().loc[data.index], atol=1e-6)


def test_spellings_of_three_levels(nested_fit):
    """Identity: repeated inner labels are kept apart, and the terms may be written out in any order."""
    data = nested_fit.model.data
    assert len(nested_fit.random_effects("c")) == 120
    for random in ("(1 | g) + (1 | c)", "(1 | c) + (1 | g)", "(1 | g:c) + (1 | g)"):
        fit = mle.OrdinalMixed(f"y ~ x + w + {random}", data.assign(c=data.g * 10 + data.c)).fit()
        assert tuple(name.replace("g:", "") for name in fit.model.param_names) == nested_fit.model.param_names
        assert_same(fit, nested_fit)


@pytest.mark.parametrize("random", ["", "+ (1 + x | g)", "+ (1 | g/c)"])
@pytest.mark.parametrize("cov", ["observed", "robust"])
def test_weights_are_repeats(make, random, cov):
    """Identity: row and cluster weights against the rows and clusters written out."""
    data = make(25, 8, slope_sd=0.8, inner_sd=0.8).assign(f=lambda d: 1 + d.index % 3 // 2, n=lambda d: 1 + d.g % 2)
    long = data.loc[data.index.repeat(data.f)]
    long = pd.concat([long, long[long.n == 2].assign(g=lambda d: d.g + 100)])
    weighted = mle.OrdinalMixed(f"y ~ x {random}", data, weights="f", group_weights="n", scale="w").fit(cov=cov)
    assert weighted.nobs == len(long) == len(weighted.model.simulate(weighted.params, seed=1))
    assert_same(weighted, mle.OrdinalMixed(f"y ~ x {random}", long, scale="w").fit(cov=cov))


def test_equal_clusters_are_folded_and_unfolded(make):
    """Identity: each cluster keeps its own log-likelihood when those with one pattern are computed once."""
    data = make(80, 4, cuts=[0.0])
    model, params = mle.OrdinalMixed("y ~ 1 + (1 | g/c)", data.assign(c=data.c // 2)), np.array([0.1, 0.8, 0.5])
    assert len(model.spec.problem().rows.repeats) <= 9
    apart = mle.OrdinalMixed("y ~ x + (1 | g/c)", data.assign(c=data.c // 2))
    for quantity in (
        lambda m, p: m.spec.pointwise("cluster").function(p, {}),
        lambda m, p: m.spec.random_effects("c").function(p),
    ):
        np.testing.assert_allclose(quantity(model, params), quantity(apart, np.insert(params, 1, 0)), atol=1e-6)


def test_one_mask_for_all_missing_values(make):
    """Behaviour: holes in every kind of column, up to a whole cluster."""
    data = make().assign(f=1.0, o=0.0, s=lambda d: d.c % 2).astype(float)
    for row, column in enumerate(["y", "x", "w", "g", "f", "o", "s"]):
        data.loc[10 * row + 10, column] = np.nan
    data.loc[data.g == 0, "y"] = np.nan
    fit = mle.OrdinalMixed("y ~ x + offset(o) + (1 | g)", data, weights="f", nominal="w", scale="s").fit()
    assert_same(fit, fit.model.with_data(data.dropna()).fit())
    facts = dict(fit.summary().sections[0].facts)
    assert (facts["Dropped rows"], facts["Dropped clusters"]) == ("15", "1")


def test_responses_in_words(wine, wine_fit):
    """Behaviour: refused until the order is known; "None" is a level; an empty level keeps its label."""
    words = ["None", "low", "mid", "high", "top"]
    data = wine.assign(rating=[words[k - 1] for k in wine.rating])
    with pytest.raises(mle.InputError, match="levels="):
        mle.OrdinalMixed(WINE, data)
    fit = mle.OrdinalMixed(WINE, data, levels=[*words[:2], "never", *words[2:]]).fit()
    assert_same(fit, wine_fit)
    assert fit.params.index[1] == "threshold[low|mid]" and "'never'" in fit.notes[0]
    assert (fit.predict()["never"] == 0).all()
    for column in (pd.Categorical(data.rating, words, ordered=True), (wine.rating * 3).astype(str)):
        assert_same(mle.OrdinalMixed(WINE, wine.assign(rating=column)).fit(), wine_fit)


def test_a_stray_code_is_named(wine):
    """Behaviour."""
    with pytest.warns(mle.FitWarning, match="stray code 99"):
        mle.OrdinalMixed(WINE, wine.assign(rating=wine.rating.mask(wine.index == 3, 99)))


def test_equivalent_formulas(wine, wine_fit):
    """Identity: no intercept, factors, and aliased columns, which are named."""
    assert_same(mle.OrdinalMixed("rating ~ 0 + C(warm) + contact + (1 | judge)", wine).fit(), wine_fit)
    with pytest.warns(mle.FitWarning, match="cold and one"):
        model = mle.OrdinalMixed(f"{WINE} + cold + one", wine.assign(cold=1 - wine.warm, one=1))
    assert_same(model.fit(), wine_fit)
    both = mle.OrdinalMixed("rating ~ warm + contact", wine, nominal="contact")
    assert both.param_names == mle.OrdinalMixed("rating ~ warm", wine, nominal=["contact"]).param_names


def test_an_offset_is_a_known_coefficient(wine, wine_fit):
    """Identity."""
    fit = mle.OrdinalMixed(f"{WINE} + offset(500 + 30 * warm)", wine).fit()
    np.testing.assert_allclose(fit.params - wine_fit.params, [500] * 4 + [-30, 0, 0], atol=1e-4)


@pytest.mark.parametrize(
    ("formula", "keywords", "message"),
    [
        ("y ~ x + (1 | row)", {}, "one row"),
        ("y ~ x + (1 | one)", {}, "one cluster"),
        ("y ~ x + (1 | g/one)", {}, "cannot be told apart"),
        ("y ~ x + (1 | g) + (x | g)", {}, "two terms"),
        ("y ~ x + (0 | g)", {}, "no effect"),
        ("y ~ x + (C(g) | c)", {}, "limit is 10"),
        ("y ~ x + (1 | y)", {}, "response"),
        ("y + w ~ x", {}, "one response"),
        ("one ~ x", {}, "one category"),
        ("y ~ x + (1 | gg)", {}, "Did you mean 'g'"),
        ("y ~ x", {"link": "probti"}, "Did you mean 'probit'"),
        ("y ~ x", {"scale": "(1 | g)"}, "random term"),
        ("y ~ x", {"reference": {"x": 1}}, "no factor 'x'"),
        ("y ~ x + (1 | g)", {"group_weights": "row"}, "same in all rows"),
        ("C(row) ~ x", {}, "must be a column"),
        ("many ~ x", {"nominal": "C(g)"}, "limit is 1,500"),
    ],
)
def test_unusable_models(make, formula, keywords, message):
    """Behaviour."""
    data = make().assign(row=lambda d: d.index + 1, one=1, many=lambda d: d.index % 100)
    with pytest.raises(mle.InputError, match=message):
        mle.OrdinalMixed(formula, data, **keywords)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"nodes": 0}, "whole number"),
        ({"nodes": 2.5}, "whole number"),
        ({"nodes": 100}, "1,000,000 points"),
        ({"nodes": 1, "adaptive": False}, "Laplace"),
        ({"adaptive": "no"}, "True or False"),
        ({"method": "scorng"}, "'scoring'"),
        ({"method": "scoring"}, "more clusters than parameters"),
        ({"cov": "sandwich"}, "'robust'"),
        ({"tol": 0}, "positive"),
        ({"start": {"xx": 1}}, "Did you mean 'x'"),
        ({"start": {"cor[Intercept,x|g]": 1, "cor[Intercept,w|g]": 1, "cor[x,w|g]": -1}}, "No covariance matrix"),
    ],
)
def test_unusable_options(make, keywords, message):
    """Behaviour."""
    with pytest.raises(mle.InputError, match=message):
        mle.OrdinalMixed("y ~ x + (1 + x + w | g)", make(8)).fit(**keywords)


def test_a_common_top_rating_is_no_stray_code(wine):
    """Behaviour: "1", "2", "10" need nothing, while a lone 10 among ratings of 1 to 3 is still named."""
    rating = wine["rating"].astype(int).clip(2, 4) - 1
    model = mle.OrdinalMixed(WINE, wine.assign(rating=rating.map({1: "1", 2: "2", 3: "10"})))
    assert model.param_names[1] == "threshold[2|10]"
    assert model.notes == ()
    with pytest.warns(mle.FitWarning, match="stray code 10"):
        mle.OrdinalMixed(WINE, wine.assign(rating=rating.mask(wine.index == 0, 10)))
