"""Sequential and adjacent odds, the cauchit link, and questionnaires."""

import warnings

import numpy as np
import pandas as pd
import pytest
from ordinal_fixtures import VARIANTS, stepped
from scipy import special, stats
from support import assert_matches, case_model, cases

import mle_reference as mle
from mle_reference.numerics.optimise import jacobian

each_variant = pytest.mark.parametrize("variant", VARIANTS)
GRID = np.linspace(-8, 8, 801)
CHANCES = stats.norm.pdf(GRID) / stats.norm.pdf(GRID).sum()


def textbook(variant, bounds):
    """The categories' probabilities, along the last axis."""
    zero = np.zeros_like(bounds[..., :1])
    if variant == "adjacent":
        return special.softmax(np.concatenate([zero, -bounds.cumsum(axis=-1)], axis=-1), axis=-1)
    below = stats.cauchy.cdf(bounds) if variant == "cauchit" else -np.expm1(-np.exp(bounds).cumsum(axis=-1))
    return np.diff(np.concatenate([zero, below, zero + 1], axis=-1))


@pytest.mark.parametrize("case", cases("odds"))
def test_reference_cases(case):
    """Outside figures."""
    assert_matches(case_model(case).fit(**case["fit"]), case)


@each_variant
def test_the_fit_is_the_maximum_of_the_textbook_likelihood(variant):
    """Numerical derivatives of a plain integral, with nominal and scale effects, weights and censoring."""
    data = stepped()
    options = {"nominal": "w", "scale": "x", "weights": "times", "censored": "lost", **VARIANTS[variant]}
    fit = mle.OrdinalMixed("y ~ x + (1 | g)", data, **options).fit(inference="asymptotic")
    y, x, w, lost = (data[name].to_numpy()[:, None] for name in ("y", "x", "w", "lost"))
    possible = np.where(lost, np.arange(4) > y, np.arange(4) == y)

    def cells(p):
        return textbook(variant, (p[:3] - p[3] * x - p[4:7] * w - p[8] * GRID[:, None, None]) / np.exp(p[7] * x))

    def loglike(p):
        rows = np.log((cells(p) * possible).sum(axis=-1).clip(1e-300)) * data["times"].to_numpy()
        return np.log(CHANCES @ np.exp(rows.reshape(len(GRID), 20, 10).sum(axis=-1))).sum()

    params, axes = fit.params.to_numpy(), np.linalg.cholesky(fit.cov_params()).T
    sides = np.array([[loglike(params + 0.01 * sign * axis) for axis in axes] for sign in (1, -1)]) - loglike(params)
    assert fit.llf == pytest.approx(loglike(params), abs=1e-3)
    np.testing.assert_allclose((sides[0] - sides[1]) / 0.02, 0, atol=2e-3)
    np.testing.assert_allclose(sides.sum(axis=0) / 1e-4, -1, atol=5e-3)
    np.testing.assert_allclose(fit.predict(kind="population"), np.tensordot(CHANCES, cells(params), 1), atol=1e-7)


@each_variant
@pytest.mark.parametrize("random", ["(1 + x | g)", "(1 | g) + (1 | h)"])
def test_the_gradient_of_laplace_s_approximation_is_exact(variant, random):
    """Numerical derivatives, which test the rows' third ones."""
    model = mle.OrdinalMixed(f"y ~ x + {random}", stepped(), scale="w", censored="lost", **VARIANTS[variant])
    problem = model.spec.problem()
    x = next(problem.starts()).x + 0.05
    slopes = jacobian(lambda point: np.array([problem.integral(point, 1).value]), x, 1e-5)[0]
    np.testing.assert_allclose(problem.integral(x, 1).gradient, slopes, atol=1e-5)


@pytest.mark.parametrize(("link", "mirror"), [("logit", "logit"), ("cloglog", "loglog"), ("cauchit", "cauchit")])
def test_sequential_odds_are_a_yes_or_no_at_each_stage(link, mirror):
    """Identity."""
    data = stepped()
    stages = pd.concat(data[data.y >= k].assign(stage=k, on=data.y > k) for k in range(3))
    fit = mle.OrdinalMixed("y ~ x + (1 | g) + (1 | h)", data, odds="sequential", link=link).fit(nodes=1)
    binary = mle.Binomial("on ~ 0 + C(stage) + x + (1 | g) + (1 | h)", stages, link=mirror).fit(nodes=1)
    assert fit.llf == pytest.approx(binary.llf, abs=1e-6)
    np.testing.assert_allclose(fit.params * [-1, -1, -1, 1, 1, 1], binary.params, atol=1e-4)
    np.testing.assert_allclose(fit.table()["df"], binary.table()["df"], rtol=0.02)


@each_variant
def test_simulated_shares_are_the_predicted_ones(variant):
    """Identity, within 4.5 Monte Carlo errors."""
    data = stepped(4000).assign(g=range(4000), other=lambda d: d.g // 2)
    fit = mle.OrdinalMixed("y ~ x + (1 | other)", data[:200], scale="w", **VARIANTS[variant]).fit()
    shares = fit.model.with_data(data).simulate(fit.params, 1)["y"].value_counts(normalize=True).sort_index()
    np.testing.assert_allclose(shares, fit.predict(data, kind="population").mean(), atol=4.5 * np.sqrt(0.25 / 2000))


@pytest.mark.parametrize(("odds", "unbounded"), [("sequential", {"w[1|2]"}), ("adjacent", {"w[0|1]", "w[1|2]"})])
def test_a_category_that_one_level_skips_is_separation(odds, unbounded):
    data = stepped().query("not (w == 1 and y == 1)")
    with pytest.warns(mle.FitWarning, match="Separation"):
        fit = mle.OrdinalMixed("y ~ x + (1 | g)", data, odds=odds, nominal="w").fit()
    assert set(fit.status) == unbounded and np.isfinite(fit.bse["x"])


def test_under_the_cauchit_a_rare_category_lies_far_out_and_is_identified():
    """Identity: without covariates the thresholds are the shares' quantiles."""
    counts = pd.DataFrame({"y": [1, 2, 3], "n": [2, 2000, 998]})
    fit = mle.OrdinalMixed("y ~ 1", counts, weights="n", link="cauchit").fit()
    np.testing.assert_allclose(fit.params, stats.cauchy.ppf([2 / 3000, 2002 / 3000]), rtol=1e-5)
    assert fit.converged and np.isfinite(fit.bse).all()


def test_ratios_say_which_odds_they_are_of():
    ratios = mle.OrdinalMixed("y ~ x", stepped(), odds="sequential").fit().ratios()
    assert "for sequential odds" in ratios.attrs["notes"][0]


def test_what_is_refused():
    data = stepped()
    with pytest.raises(mle.InputError, match="defined by logits"):
        mle.OrdinalMixed("y ~ x", data, odds="adjacent", link="probit")
    with pytest.raises(mle.InputError, match="200 categories, and the limit"):
        mle.OrdinalMixed("x ~ w", data, odds="sequential")
    with pytest.raises(mle.InputError, match="links, odds"):
        mle.lr_test(mle.OrdinalMixed("y ~ x", data).fit(), mle.OrdinalMixed("y ~ x + w", data, odds="adjacent").fit())
    fit = mle.OrdinalMixed("y ~ x + (1 | g)", data, link="cauchit").fit()
    assert "Intraclass" not in str(fit.summary())
    with pytest.raises(mle.InputError, match="no variance"):
        fit.icc()
    with pytest.raises(mle.InputError, match="must be a factor"):
        fit.items()
    with pytest.raises(mle.InputError, match="random intercept"):
        mle.OrdinalMixed("y ~ C(h)", data).fit().items()


def answers(people=300, seed=1):
    """Simulated graded responses to five items, from 0 to 2."""
    rng, (person, item) = np.random.default_rng(seed), np.divmod(np.arange(5 * people), 5)
    latent = np.linspace(0.8, 2, 5)[item] * rng.normal(size=people)[person] + rng.logistic(size=len(item))
    y = (latent[:, None] > np.linspace(-0.5, 0.5, 5)[item, None] + [-0.8, 0.8]).sum(axis=1)
    return pd.DataFrame({"y": y, "person": person, "item": np.array(list("abcde"))[item]})


@pytest.mark.parametrize(
    ("terms", "options"),
    [
        ("1", {"nominal": "item", "scale": "item"}),
        ("1", {"nominal": "item", "scale": "item", "odds": "adjacent"}),
        ("1", {"nominal": "item", "odds": "adjacent"}),
        ("item", {"odds": "adjacent"}),
    ],
)
def test_the_items_table_gives_the_likelihood_of_item_response_theory(terms, options):
    """Identity: the textbook's formulas, for a standard normal trait. No reference item shows in the table."""
    data = answers()
    fit, other = (
        mle.OrdinalMixed(f"y ~ {terms} + (1 | person)", data, reference=reference, **options).fit()
        for reference in ("first", "last")
    )
    items = fit.items()["estimate"].to_numpy().reshape(5, 3)
    bounds = items[:, :1] * (items[:, 1:] - GRID[:, None, None])
    cells = textbook("adjacent", bounds) if "odds" in options else np.diff(special.expit(bounds), prepend=0, append=1)
    people = cells[:, np.arange(5), data["y"].to_numpy().reshape(-1, 5)].prod(axis=-1)
    assert fit.llf == pytest.approx(np.log(CHANCES @ people).sum(), abs=1e-3)
    assert list(fit.items().loc["c"].index) == ["discrimination", "threshold[0|1]", "threshold[1|2]"]
    np.testing.assert_allclose(fit.items().iloc[:, :4], other.items().iloc[:, :4], atol=2e-3)


@pytest.mark.parametrize("odds", ["cumulative", "adjacent"])
def test_an_item_with_fewer_categories_leaves_the_others_their_errors(odds):
    data = answers().assign(y=lambda d: d.y.where(d.item != "a", d.y.clip(upper=1)))
    with warnings.catch_warnings(action="ignore"):
        items = mle.OrdinalMixed("y ~ (1 | person)", data, odds=odds, nominal="item", scale="item").fit().items()
    assert list(items.index[~np.isfinite(items["se"])]) == [("a", "threshold[1|2]")]
