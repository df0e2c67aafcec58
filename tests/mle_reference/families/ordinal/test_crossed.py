"""Crossed and deeply nested groupings."""

import numpy as np
import pandas as pd
import pytest
from ordinal_fixtures import rated
from scipy import optimize, special

import mle_reference as mle
from mle_reference.numerics.optimise import jacobian

CROSSED = "y ~ x + w + (1 | person) + (1 | item)"


def test_every_part_together_against_a_plain_laplace():
    """Identity: slopes, nominal and scale effects, weights, an offset and censoring, by numerical derivatives alone."""
    data = rated(6, 5, slope_sd=0.5).assign(n=lambda d: 1 + d.index % 2, o=lambda d: d.index % 3 / 4)
    data["lost"] = ((data.index % 5 == 0) & (data.y < 4)).astype(int)
    formula = "y ~ x + offset(o) + (1 + x | person) + (1 | item)"
    model = mle.OrdinalMixed(formula, data, nominal="w", scale="x", weights="n", censored="lost")
    cuts, alpha = np.array([-1, 0.2, 1.3]), np.array([0.2, -0.1, 0.1])
    x, w, person, item, rows = *(data[name].to_numpy() for name in ("x", "w", "person", "item")), np.arange(30)

    def joint(theta):
        first, second, items = theta[:6], theta[6:12], theta[12:]
        slope = 0.5 * (0.6 * first + 0.8 * second)
        eta = 0.7 * x + data.o.to_numpy() + 0.9 * first[person] + slope[person] * x + 0.6 * items[item]
        below = special.expit((cuts - np.outer(w, alpha) - eta[:, None]) / np.exp(0.2 * x)[:, None])
        below = np.column_stack([np.zeros(30), below, np.ones(30)])
        cell = np.where(data.lost, 1 - below[rows, data.y], below[rows, data.y] - below[rows, data.y - 1])
        return data.n.to_numpy() @ np.log(cell) - theta @ theta / 2

    mode = optimize.minimize(lambda theta: -joint(theta), np.zeros(17), jac="3-point", tol=1e-9).x
    curvature = -jacobian(lambda theta: jacobian(lambda t: np.array(joint(t)), theta, 1e-3), mode, 1e-3)
    expected = joint(mode) - np.linalg.slogdet(curvature)[1] / 2
    assert model.loglike([*cuts, 0.7, *alpha, 0.2, 0.9, 0.5, 0.6, 0.6], nodes=1) == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("link", ["logit", "probit", "cloglog", "loglog"])
def test_the_errors_are_the_curvature_of_the_log_likelihood(link):
    """Numerical derivative, on a partly crossed design with a scale effect."""
    model = mle.OrdinalMixed("y ~ x + (1 | person) + (1 | item)", rated(share=0.7, cuts=(0, 1)), link=link, scale="w")
    fit = model.fit()
    root = np.linalg.cholesky(fit.cov_params())
    for axis in root.T:
        above, below = (model.loglike(fit.params.to_numpy() + side * 0.01 * axis) - fit.llf for side in (1, -1))
        assert (above + below) / 1e-4 == pytest.approx(-1, abs=1e-3)
        assert abs(above - below) < 1e-6


def test_the_correction_and_the_estimated_error_are_near_the_true_error():
    """Identity: the exact integral by importance sampling, for binary answers with four rows a person."""
    data = rated(60, 4, sds=(2.0, 0.8), cuts=[0.0], seed=2)
    with pytest.warns(mle.FitWarning, match=r"rough here: it puts sd\[Intercept\|person\] about .* too low"):
        fit = mle.OrdinalMixed("y ~ x + (1 | person) + (1 | item)", data).fit(nodes=1)
    (cut, beta, people, items), rng = fit.params, np.random.default_rng(0)
    nodes, weights = special.roots_hermitenorm(31)
    centre, spread = (fit.random_effects("item")[part].to_numpy().ravel() for part in ("estimate", "se"))
    standard = rng.normal(size=(2000, 4))
    drawn, sign, x = centre + 1.3 * spread * standard, *(v.to_numpy().reshape(60, 4) for v in (2 * data.y - 3, data.x))
    eta = (beta * x - cut + drawn[:, None])[..., None] + people * nodes
    logs = np.log(special.expit(sign[..., None] * eta).prod(axis=2) @ weights / weights.sum()).sum(axis=1)
    logs += (standard**2 / 2 - (drawn / items) ** 2 / 2 + np.log(1.3 * spread / items)).sum(axis=1)
    error = special.logsumexp(logs, b=1 / 2000) - fit.llf
    assert fit.details["laplace_error"]["llf"] == pytest.approx(error, rel=0.15)
    assert fit.model.loglike(fit.params) - fit.llf == pytest.approx(fit.details["laplace_error"]["llf"], abs=1e-8)
    assert "Laplace approximation, for crossed groupings" in fit.summary()
    assert "Its estimated error" in fit.summary()


def test_a_known_person_and_a_new_item(crossed_fit):
    """Identity: the person's effect is used, and the item's is averaged over."""
    fit, (nodes, weights) = crossed_fit, special.roots_hermitenorm(41)
    shift = fit.params["x"] + fit.random_effects("person")["estimate"].loc[3, "Intercept"]
    above = special.expit(shift + fit.params["sd[Intercept|item]"] * nodes - fit.params.to_numpy()[:3, None])
    for new in ({"item": [99]}, {"item": [None]}, {}):
        found = fit.predict({"x": [1], "w": [0], "person": [3], **new}, scale="above")
        np.testing.assert_allclose(found.iloc[0], above @ weights / weights.sum(), atol=1e-7)
    with pytest.raises(mle.InputError, match="has not seen the item"):
        fit.predict({"x": [1], "w": [0], "person": [3], "item": [99]}, kind="group")


def test_effects_and_correlations_are_by_grouping(crossed_fit):
    """Identity: each share has its own variance above the line, and all below it."""
    variances = crossed_fit.params.iloc[-2:].to_numpy() ** 2
    np.testing.assert_allclose(crossed_fit.icc()["estimate"], variances / (variances.sum() + np.pi**2 / 3))
    assert crossed_fit.icc().index.tolist() == ["person", "item"]
    assert [len(crossed_fit.random_effects(group)) for group in (None, "person", "item")] == [30, 30, 12]


def test_the_order_of_the_terms_changes_nothing(crossed_fit):
    """Identity."""
    other = mle.OrdinalMixed("y ~ x + w + (1 | item) + (1 | person)", rated()).fit()
    pd.testing.assert_frame_equal(other.table(), crossed_fit.table(), check_like=True, atol=1e-5)


def test_a_variance_of_zero_leaves_the_other_grouping():
    """Identity: a named boundary, with the smaller model's accurate fit and a profile interval from 0."""
    data = rated(sds=(1.0, 0.0))
    fit, alone = mle.OrdinalMixed(CROSSED, data).fit(), mle.OrdinalMixed("y ~ x + w + (1 | person)", data).fit()
    assert fit.status == {"sd[Intercept|item]": "boundary"}
    np.testing.assert_allclose(fit.bse.iloc[:-1], alone.bse, rtol=1e-4)
    lower, upper = fit.conf_int(method="profile", names="sd[Intercept|item]").iloc[0]
    assert lower == 0 < upper


def test_separation_is_named():
    """Behaviour: the other errors stay usable."""
    data = rated()
    data["rare"] = (data.index.isin(data.index[data.y == 1][:3])).astype(int)
    with pytest.warns(mle.FitWarning, match="rare"):
        fit = mle.OrdinalMixed(f"{CROSSED} + rare", data).fit()
    assert fit.status == {"rare": "unbounded"}
    assert np.isfinite(fit.bse.drop("rare")).all()


def test_a_grouping_is_tested_with_one_approximation(crossed_fit):
    """Identity: the smaller model is fitted again with the larger one's nodes."""
    smaller = mle.OrdinalMixed("y ~ x + w + (1 | person)", rated())
    for larger, nodes in ((crossed_fit, 12), (crossed_fit.model.fit(nodes=1), 1)):
        test = mle.lr_test(smaller.fit(), larger)
        assert test.statistic == pytest.approx(2 * (larger.llf - smaller.fit(nodes=nodes).llf), abs=1e-6)
        assert f"nodes={nodes}," in test.notes[0]


@pytest.mark.parametrize(
    ("smaller", "larger", "added"),
    [
        ("(1 | person) + (1 | item)", "(1 + x || person) + (1 | item)", "sd[x|person]"),
        ("(1 | school/person)", "(1 | school/person) + (1 | item)", "sd[Intercept|item]"),
    ],
)
def test_a_variance_estimated_as_zero_has_a_statistic_of_zero(smaller, larger, added):
    """Identity, where the two defaults integrate differently: by other nodes, and by nested quadrature."""
    data = rated(100, 6, sds=(2.5, 0.7 * ("item" in smaller)), cuts=[0.0], seed=4).assign(
        school=lambda d: d.person // 2
    )
    small, large = (mle.OrdinalMixed(f"y ~ x + {random}", data).fit() for random in (smaller, larger))
    assert large.status[added] == "boundary" and abs(large.llf - small.llf) > 1e-3
    assert mle.lr_test(small, large).statistic == pytest.approx(0, abs=1e-6)


def test_four_levels_keep_their_independent_clusters(make):
    """Behaviour: the sandwich and the bootstrap by the outermost clusters, and correlations that rise inwards."""
    data = make(25, 16, inner_sd=0.8).assign(half=lambda d: d.index // 4 % 2)
    fit = mle.OrdinalMixed("y ~ x + (1 | g/c/half)", data).fit(cov="robust")
    assert fit.converged and "three or more nested" in fit.summary()
    assert fit.icc()["estimate"].is_monotonic_increasing
    assert np.isfinite(mle.bootstrap(fit, 4, method="clusters", seed=1).draws["x"]).all()


def test_diagnostics_know_the_groupings(crossed_fit):
    """Identity: influence is a fit without that person or item. Shares vary more than independent rows would."""
    for group, column in ((None, "person"), ("item", "item")):
        without = mle.OrdinalMixed(CROSSED, rated().query(f"{column} != 2")).fit()
        moved = crossed_fit.influence(group, only=[2]).iloc[0]
        np.testing.assert_allclose(moved, without.params - crossed_fit.params, atol=1e-5)
    shares = crossed_fit.category_shares().iloc[0]
    assert shares["se"] > 1.5 * np.sqrt(shares["expected"] * (1 - shares["expected"]) / 360)


@pytest.mark.parametrize(
    ("act", "message"),
    [
        (lambda fit: fit.model.fit(adaptive=False), "Plain nodes need one grouping"),
        (lambda fit: fit.model.fit(cov="robust"), "needs independent clusters"),
        (lambda fit: fit.model.fit(method="scoring"), "needs independent clusters"),
        (lambda fit: mle.bootstrap(fit, 5, method="clusters"), "person and item crossed"),
        (lambda fit: mle.bootstrap(fit, 5, method="rows"), "person and item crossed"),
        (lambda fit: mle.OrdinalMixed(CROSSED, rated().assign(n=2), group_weights="n"), "crossed there are none"),
    ],
)
def test_what_has_no_meaning_is_refused(crossed_fit, act, message):
    """Behaviour."""
    with pytest.raises(mle.InputError, match=message):
        act(crossed_fit)


def test_too_many_levels_are_refused():
    """Behaviour: when the model is described, before any matrix is made."""
    rows = np.arange(12_000)
    data = pd.DataFrame({"y": rows % 3, "person": rows // 2, "item": rows % 5_003})
    with pytest.raises(mle.InputError, match=r"5,003 random effects .* the limit is 5,000"):
        mle.OrdinalMixed("y ~ 1 + (1 | person) + (1 | item)", data)
