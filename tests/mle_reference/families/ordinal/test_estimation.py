"""Likelihoods without an ordinary maximum, and searches that go wrong."""

import contextlib
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mle_reference as mle
from mle_reference.numerics.links import LINKS


@pytest.mark.parametrize("link", LINKS)
@pytest.mark.parametrize("random", ["", "+ (1 | g)"])
def test_a_level_with_only_the_lowest_category(make, link, random):
    """Identity: the level is named, and the rest is the fit without its rows."""
    data = make().assign(arm=lambda d: np.where(d.w == 1, "b", "a"))
    rest = mle.OrdinalMixed(f"y ~ x + arm {random}", data.drop([3, 50, 90]), link=link).fit()
    data.loc[[3, 50, 90], ["arm", "y"]] = "c", 1
    with pytest.warns(mle.FitWarning, match="3 rows .where arm is 'c', y is always 1"):
        fit = rest.model.with_data(data).fit()
    (name,) = fit.status
    assert "c" in name and fit.status[name] == "unbounded" and fit.bse[name] == np.inf
    assert not fit.converged and fit.details["supremum"]
    np.testing.assert_allclose(fit.params.drop(name), rest.params, atol=1e-4)
    np.testing.assert_allclose(fit.bse.drop(name), rest.bse, atol=1e-4)


def test_complete_separation(make):
    """Behaviour."""
    data = make().assign(y=lambda d: np.digitize(d.x, [-0.5, 0.5]))
    with pytest.warns(mle.FitWarning, match="Separation"):
        fit = mle.OrdinalMixed("y ~ x", data).fit()
    assert fit.status["x"] == "unbounded" and fit.llf > -1e-4


@pytest.mark.parametrize("keywords", [{}, {"nodes": 1}, {"cov": "opg"}, {"method": "scoring", "adaptive": False}])
def test_groups_with_identical_responses(keywords):
    """Identity: a variance of exactly zero, and the fit without the random term."""
    data = pd.DataFrame(
        {"y": [1, 2, 3, 1, 2, 3, 3, 2] * 10, "x": [0, 0, 0, 0, 1, 1, 1, 1] * 10, "g": np.arange(80) // 8}
    )
    with pytest.warns(mle.FitWarning, match="singular") if "cov" in keywords else contextlib.nullcontext():
        fit = mle.OrdinalMixed("y ~ x + (1 | g)", data).fit(**keywords)
    assert fit.converged and fit.status == {"sd[Intercept|g]": "boundary"} and fit.params.iloc[-1] == 0
    assert "Boundary" in fit.summary()
    if not keywords.get("cov"):
        np.testing.assert_allclose(fit.bse[:-1], mle.OrdinalMixed("y ~ x", data).fit().bse, rtol=1e-4)
        low, high = fit.conf_int(method="profile", names="sd[Intercept|g]").iloc[0]
        assert low == 0 and 0.1 < high < 1


def test_a_slope_without_variance(make):
    """Behaviour: zero under ||, a correlation of ±1 under |, and profile intervals that reach both."""
    data = make(seed=1)
    apart = mle.OrdinalMixed("y ~ x + (1 + x || g)", data).fit()
    assert apart.converged and apart.status == {"sd[x|g]": "boundary"}
    assert apart.llf == pytest.approx(mle.OrdinalMixed("y ~ x + (1 | g)", data).fit().llf, abs=1e-4)
    fit, name = mle.OrdinalMixed("y ~ x + (1 + x | g)", data).fit(), "cor[Intercept,x|g]"
    assert fit.converged and fit.status == {name: "boundary"} and abs(fit.params[name]) == 1
    assert np.isfinite(fit.bse.drop(name)).all()
    assert fit.params[name] in fit.conf_int(method="profile", names=name).to_numpy()
    assert fit.model.loglike(fit.params) == pytest.approx(fit.llf, abs=1e-4)
    assert np.isnan(fit.table("mixor").loc["chol[x|g]", "se"])


def test_a_start_at_zero_variance_is_left(wine_fit):
    """Behaviour: zero is a stationary point, but here no maximum."""
    assert wine_fit.model.fit(start={"sd[Intercept|judge]": 0}).llf == pytest.approx(wine_fit.llf, abs=1e-4)


@pytest.mark.parametrize("link", LINKS)
@pytest.mark.parametrize("start", [[-2, -1, 1, 2, 0, 0, 1], [-90, 0, 1, 200, -80, 60, 40], [3, 2, 1, 0, 0, 0, 1]])
def test_any_start_gives_the_same_fit(wine, link, start):
    """Identity: integers, far off or out of order, with NumPy set to raise."""
    model = mle.OrdinalMixed("rating ~ warm + contact + (1 | judge)", wine, link=link)
    with np.errstate(all="raise"):
        fit = model.fit(start=start)
        fit.summary(), fit.predict(interval=True), fit.random_effects()
    np.testing.assert_allclose(fit.params, model.fit().params, atol=1e-3)


def test_too_few_iterations_are_reported(wine_fit):
    """Behaviour."""
    with pytest.warns(mle.FitWarning, match="maxiter=1"):
        fit = wine_fit.model.fit(maxiter=1)
    assert not fit.converged and "NOT converged" in fit.summary()


def test_huge_clusters(make):
    """Identity: six clusters of 3,000 rows, where one node is nearly exact."""
    model = mle.OrdinalMixed("y ~ x + (1 | g)", make(6, 3000), link="probit")
    fit = model.fit()
    assert fit.converged
    np.testing.assert_allclose([model.loglike(fit.params, nodes=n) for n in (1, 7, 15)], fit.llf, atol=2e-3, rtol=0)


@pytest.mark.parametrize("link", LINKS)
@pytest.mark.parametrize("eta", [-40, 40])
def test_a_predictor_of_forty(wine, link, eta):
    """Behaviour: finite, with and without random effects."""
    for random, sd in (("", []), ("+ (1 | judge)", [1])):
        model = mle.OrdinalMixed(f"rating ~ warm {random}", wine, link=link)
        x = model.spec.problem().coordinates(np.array([-2, -1, 1, 2, eta, *sd], float))
        found = model.spec.problem().integral(x, 7)
        assert -np.inf < found.value < (-500 if LINKS[link].concave else -250) and np.isfinite(found.gradient).all()


def test_a_category_with_one_row(make):
    """Behaviour: eight categories keep their order."""
    data = make(cuts=[-2, -1, -0.3, 0.3, 1, 2]).assign(y=lambda d: d.y + (d.y > 3))
    data.loc[5, "y"] = 4
    for nodes in ("auto", 1):
        fit = mle.OrdinalMixed("y ~ x + (1 | g)", data).fit(nodes=nodes)
        assert fit.converged and (np.diff(fit.params[:7]) > 0).all() and np.isfinite(fit.bse).all()


@pytest.mark.parametrize("random", ["", "+ (1 | g)"])
def test_thresholds_that_would_cross(make, random):
    """Behaviour: one arm never uses category 2. No probability is negative, and there is no test."""
    data = make().assign(y=lambda d: d.y.mask((d.y == 2) & (d.w == 1), 3))
    common = mle.OrdinalMixed(f"y ~ x + w {random}", data).fit()
    with pytest.warns(mle.FitWarning, match=r"cross \(1\|2 with 2\|3\)"):
        fit = mle.OrdinalMixed(f"y ~ x {random}", data, nominal="w").fit()
    assert not fit.converged and fit.llf > common.llf and np.isfinite(fit.bse["x"])
    assert fit.model.loglike(fit.params) == pytest.approx(fit.llf, abs=1e-4)
    predicted = fit.predict()
    assert predicted.min().min() >= 0 and predicted.loc[data.w == 1, 2].max() < 1e-6
    with pytest.raises(mle.InputError, match="not a valid maximum"):
        mle.lr_test(common, fit)
    with pytest.raises(mle.InputError, match="not estimable"):
        fit.wald_test("w")
    with pytest.warns(mle.FitWarning, match="no test of proportional odds for w and all terms"):
        assert np.isfinite(common.test_proportional_odds()["p"]).tolist() == [True, False, False]
    with pytest.warns(mle.FitWarning, match="cross in 1 row"):
        far = fit.predict(pd.DataFrame({"x": [0], "w": [3]}))
    assert far.min().min() == 0 and far.sum().sum() == pytest.approx(1)
    assert fit.model.loglike({**fit.params, "w[2|3]": 5}) == -np.inf


def test_clusters_that_never_vary(make):
    """Behaviour: the variance is infinite."""
    data = make().assign(y=lambda d: d.g % 3)
    with pytest.warns(mle.FitWarning, match="no cluster's responses vary"):
        fit = mle.OrdinalMixed("y ~ x + (1 | g)", data).fit()
    assert not fit.converged and fit.status["sd[Intercept|g]"] == "unbounded"


def test_a_scale_effect_without_information(make):
    """Behaviour: with two categories, one 0/1 column cannot set both the location and the spread."""
    with pytest.warns(mle.FitWarning, match=r"do not identify w and scale\[w\]"):
        fit = mle.OrdinalMixed("y ~ w", make(cuts=[1.0]), scale="w").fit()
    assert not fit.converged and np.isfinite(fit.bse).tolist() == [True, False, False]


@pytest.mark.parametrize("answers", [[2], [1, 4]])
def test_a_scale_effect_that_runs_away(make, answers):
    """Behaviour: one arm uses a single middle category, or only the two ends."""
    data = make()
    data.loc[data.w == 1, "y"] = np.resize(answers, data.w.sum())
    with pytest.warns(mle.FitWarning, match=r"scale\[w\]"):
        fit = mle.OrdinalMixed("y ~ w", data, scale="w").fit()
    assert not fit.converged and not np.isfinite(fit.bse["scale[w]"])


def test_a_slope_that_no_cluster_can_show(make):
    """Behaviour: a 0/1 column of the clusters gives two variances, which cannot fix three parameters."""
    data = make(80).assign(w=lambda d: d.g % 2)
    with pytest.warns(mle.FitWarning, match=r"do not identify sd\[w\|g\]"):
        fit = mle.OrdinalMixed("y ~ x + w + (1 + w | g)", data).fit()
    assert np.isfinite(fit.bse[["x", "w", "sd[Intercept|g]"]]).all()


@pytest.mark.slow
@settings(max_examples=40, deadline=None, derandomize=True)
@given(
    rows=st.lists(st.tuples(*(st.integers(0, top) for top in (3, 2, 1, 3))), min_size=1, max_size=16),
    random=st.sampled_from(["", "+ (1 | g)", "+ (1 + x | g)", "+ (1 | g/w)"]),
    keywords=st.sampled_from([{}, {"nominal": "w"}, {"scale": "w"}]),
    link=st.sampled_from(list(LINKS)),
)
def test_any_small_table_fits_or_is_refused(rows, random, keywords, link):
    """Behaviour: and a fit that did not converge always says why."""
    data = pd.DataFrame(rows, columns=["y", "x", "w", "g"])
    with warnings.catch_warnings(record=True) as caught, contextlib.suppress(mle.InputError):
        warnings.simplefilter("always", mle.FitWarning)
        fit = mle.OrdinalMixed(f"y ~ x {random}", data, link=link, **keywords).fit()
        assert fit.converged or caught
        assert fit.summary() and fit.llf <= 1e-6
        np.testing.assert_allclose(fit.predict(kind="population").sum(axis=1), 1)


def test_an_unfinished_search_does_not_blame_the_data(make):
    """Behaviour: away from the maximum the only note is that the fit did not converge."""
    with pytest.warns(mle.FitWarning, match="did not converge"):
        fit = mle.OrdinalMixed("y ~ x + (1 | g)", make()).fit(start={"sd[Intercept|g]": 0.01}, maxiter=0)
    assert not any("identify" in note for note in fit.notes)


def test_a_scale_covariate_far_from_zero_gets_a_note(make):
    """Behaviour: the likelihood is the same, and a note explains the size of the estimates."""
    data = make()
    near, far = (mle.OrdinalMixed("y ~ x", data.assign(w=data.w + shift), scale="w").fit() for shift in (0, 100))
    assert far.llf == pytest.approx(near.llf)
    assert near.notes == ()
    assert "Centre those covariates" in far.notes[0]


def test_plain_nodes_that_are_far_off_warn(make):
    """Behaviour: three plain nodes cannot integrate clusters of 100 rows."""
    with pytest.warns(mle.FitWarning, match="do not trust"):
        mle.OrdinalMixed("y ~ x + (1 | g)", make(20, 100, sd=1.5)).fit(nodes=3, adaptive=False)
