"""What follows a fit: predictions, effects, tests, simulation and saving."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import mle_reference as mle
from mle_reference.numerics.links import LINKS


def test_typical_and_population(make):
    """Outside figure: Φ(1) = 0.841 and Φ(1 / √5) = 0.673."""
    model = mle.OrdinalMixed("y ~ x + (1 | g)", make(cuts=[0.0]), link="probit")
    for kind, expected in (("typical", 0.841), ("population", 0.673), ("auto", 0.673)):
        predict = model.spec.predictor(pd.DataFrame({"x": [0]}), kind=kind).function
        assert predict(np.array([1.0, 0.5, 2.0]))[0, 0] == pytest.approx(expected, abs=5e-4)


@pytest.mark.parametrize("link", LINKS)
@pytest.mark.parametrize("sd", [0.1, 1.5, 12.0])
def test_the_population_average(make, link, sd):
    """Identity: against SciPy's quadrature, with a correlated slope and a scale effect."""
    model = mle.OrdinalMixed("y ~ x + (1 + x | g)", make(cuts=[0.0]), link=link, scale="x")
    found = model.spec.predictor(pd.DataFrame({"x": [2]})).function(np.array([1, 0.3, 0.1, sd, 0.4, -0.5]))[0, 0]
    total = np.sqrt(sd**2 + 0.64 - 0.8 * sd)
    with np.errstate(over="ignore"):
        exact = integrate.quad(lambda t: LINKS[link].cdf((0.4 - total * t) / np.exp(0.2)) * stats.norm.pdf(t), -9, 9)
    assert found == pytest.approx(exact[0], abs=1e-7)


def test_known_unseen_and_absent_groups(wine_fit):
    """Behaviour: the default rule, and the effect that a known group gets."""
    new = pd.DataFrame({"warm": 1, "contact": 0, "judge": [1, 77, np.nan]}, list("abc"))
    found, population = wine_fit.predict(new), wine_fit.predict(new, kind="population")
    assert found.index.tolist() == list("abc") and found.columns.tolist() == [1, 2, 3, 4, 5]
    np.testing.assert_allclose(found.sum(axis=1), 1)
    np.testing.assert_allclose(found[1:], population[1:])
    np.testing.assert_allclose(wine_fit.predict(new.drop(columns="judge")), population)
    eta = wine_fit.params["warm"] + wine_fit.random_effects()["estimate"].loc[1, "Intercept"]
    np.testing.assert_allclose(found.loc["a"].cumsum()[:4], stats.logistic.cdf(wine_fit.params[:4] - eta))
    with pytest.raises(mle.InputError, match="not seen the judge of rows b and c"):
        wine_fit.predict(new, kind="group")
    with pytest.raises(mle.InputError, match="'population'"):
        wine_fit.predict(new, kind="populaton")


def test_a_new_class_in_a_known_school(nested_fit):
    """Identity: the school's effect is used and the class's is averaged over."""
    found = nested_fit.predict(pd.DataFrame({"x": 0, "w": 0, "g": [3, 3], "c": [9, 1]}))[1]
    gap = nested_fit.params.iloc[0] - nested_fit.random_effects("g").loc[3, "estimate"].item()
    sd = nested_fit.params["sd[Intercept|c]"]
    assert found[0] == pytest.approx(stats.norm.expect(lambda t: stats.logistic.cdf(gap - sd * t)), abs=1e-6)
    own = nested_fit.random_effects("c")["estimate"].loc[(3, 1), "Intercept"]
    assert found[1] == pytest.approx(stats.logistic.cdf(gap - own), abs=1e-6)
    with pytest.raises(mle.InputError, match="lack the grouping column 'g'"):
        nested_fit.predict(pd.DataFrame({"x": [0], "w": 0, "c": 1}))


def test_new_rows_with_factors_offsets_and_holes(make):
    """Behaviour."""
    data = make().assign(arm=lambda d: d.w.map({0: "a", 1: "b"}), o=lambda d: d.c / 9)
    fit = mle.OrdinalMixed("y ~ x + arm + offset(o) + (1 | g)", data).fit()
    some = data[data.arm == "b"].drop(columns="y").head(3)
    np.testing.assert_allclose(fit.predict(some), fit.predict().loc[some.index])
    assert fit.predict(some.head(0)).shape == (0, 4)
    with pytest.raises(mle.InputError, match="'z'"):
        fit.predict(some.assign(arm="z"))
    with pytest.raises(mle.InputError, match="offset's column 'o'"):
        fit.predict(some.drop(columns="o"))
    with pytest.warns(mle.FitWarning, match="no prediction for 1 row"):
        assert fit.predict(some.assign(x=[0, np.nan, 0])).isna().sum(axis=1).tolist() == [0, 4, 0]


def test_a_known_group_has_its_own_uncertainty(wine_fit):
    """Numerical derivative: the delta method, plus the spread of the judge's effect."""
    new = pd.DataFrame({"warm": [0], "contact": 0, "judge": 5})
    table, predict = wine_fit.predict(new, interval=True), wine_fit.spec.predictor(new).function
    params, p = wine_fit.params.to_numpy(), table["estimate"].loc[0, 1]
    slope = np.array([predict(params + h)[0, 0] - predict(params - h)[0, 0] for h in 1e-5 * np.eye(7)]) / 2e-5
    own = p * (1 - p) * wine_fit.random_effects()["se"].loc[5, "Intercept"]
    assert table["se"].loc[0, 1] ** 2 == pytest.approx(slope @ wine_fit.cov_params() @ slope + own**2, rel=1e-4)


def test_effects_have_the_fitted_covariance(full_fit):
    """Identity: at the maximum, the mean second moment of the effects given the data is T T'."""
    table = full_fit.random_effects()
    moments = (table["estimate"] ** 2 + table["se"] ** 2).mean()
    np.testing.assert_allclose(moments, np.diag(full_fit.random_covariance()), rtol=1e-3)


def test_intraclass_correlations_of_three_levels(nested_fit, wine):
    """Identity."""
    outer, inner = nested_fit.params[-2:] ** 2
    expected = np.array([outer, outer + inner]) / (outer + inner + np.pi**2 / 3)
    np.testing.assert_allclose(nested_fit.icc()["estimate"][["g", "c"]], expected)
    plain = mle.OrdinalMixed("rating ~ warm", wine).fit()
    for method in (plain.icc, plain.random_effects, plain.random_covariance):
        with pytest.raises(mle.InputError, match="random"):
            method()


def test_marginal_effects_are_population_averages(wine_fit):
    """Identity."""
    warm, cold = (wine_fit.predict(wine_fit.model.data.assign(warm=v), kind="population").mean() for v in (1, 0))
    np.testing.assert_allclose(wine_fit.marginal_effects("warm")["estimate"], warm - cold, atol=1e-9)
    assert wine_fit.ratios().loc["warm", "estimate"] == pytest.approx(np.exp(wine_fit.params["warm"]))


def test_proportional_odds_is_a_likelihood_ratio_test(make):
    """Identity: a factor is freed as one term."""
    data = make(60)
    fit = mle.OrdinalMixed("y ~ x + C(c) + (1 | g)", data).fit()
    test = mle.lr_test(fit, mle.OrdinalMixed("y ~ x + (1 | g)", data, nominal="C(c)").fit())
    np.testing.assert_allclose(fit.test_proportional_odds().loc["C(c)"], [test.statistic, 6, test.pvalue], atol=1e-4)


def test_which_models_are_nested(make):
    """Behaviour: a slope lies within its factor; another link or covariate does not."""
    data = make()
    small = mle.OrdinalMixed("y ~ c", data).fit()
    assert mle.lr_test(small, mle.OrdinalMixed("y ~ C(c)", data).fit()).df == 2
    for larger in (mle.OrdinalMixed("y ~ c + x", data, link="probit"), mle.OrdinalMixed("y ~ x + w", data)):
        with pytest.raises(mle.InputError, match="not nested"):
            mle.lr_test(small, larger.fit())


def test_tables_of_the_data(wine, wine_fit):
    """Outside figure: pandas."""
    table = wine_fit.crosstab("warm")
    np.testing.assert_array_equal(table.drop(columns="total"), pd.crosstab(wine.warm, wine.rating))
    np.testing.assert_allclose(wine_fit.crosstab("warm", proportions=True).sum(axis=1), 1)
    np.testing.assert_allclose(wine_fit.descriptives()["sd"], wine[["rating", "warm", "contact"]].std())


@pytest.mark.parametrize(
    ("random", "link", "spreads"), [("(1 + x | g)", "cloglog", [0.8, 0.5, -0.4]), ("(1 | g/c)", "loglog", [0.6, 0.9])]
)
def test_simulation_is_recovered(make, random, link, spreads):
    """Identity: within four standard errors of the values that made the data."""
    model = mle.OrdinalMixed(f"y ~ x + {random}", make(200, 12), link=link, nominal="w", scale="w")
    truth = [-1, 0, 1.2, 0.5, 0.1, 0.4, 0.6, -0.3, *spreads]
    data = model.simulate(truth, seed=4)
    assert data.equals(model.simulate(truth, seed=4))
    fit = model.with_data(data).fit(nodes=7)
    assert ((fit.params - truth).abs() / fit.bse).max() < 4


def test_copied_schools_keep_their_classes_nested(make):
    """Behaviour: simulation writes cluster weights out, and the result can be fitted by the same formula."""
    data = make(6).assign(c=lambda d: d.g * 10 + d.c, n=2)
    model = mle.OrdinalMixed("y ~ x + (1 | g) + (1 | c)", data, group_weights="n")
    assert len(model.with_data(model.simulate([-1, 0, 1, 0.5, 1, 1], seed=1)).spec.arrays.levels[1].labels) == 48


@pytest.mark.parametrize("name", ["wine_fit", "nested_fit", "full_fit"])
def test_saving_and_pickling(name, request, tmp_path):
    """Identity."""
    fit = request.getfixturevalue(name)
    fit.save(tmp_path / "fit.json")
    for copy in (mle.load(tmp_path / "fit.json"), pickle.loads(pickle.dumps(fit))):
        assert copy.summary() == fit.summary()
        np.testing.assert_allclose(copy.predict(), fit.predict())
    assert fit.model.fit(**fit.options).params.equals(fit.params)


def test_an_inner_label_that_is_a_covariate_needs_no_group(make):
    """Identity: under (1 | g/w), new rows with w and no g get the population's probabilities."""
    fit, new = mle.OrdinalMixed("y ~ w + (1 | g/w)", make(20)).fit(), pd.DataFrame({"w": [0, 1]})
    np.testing.assert_allclose(fit.predict(new), fit.predict(new, kind="population"))


def test_hazard_ratios_are_those_of_the_cumulative_hazards(wine):
    """Identity: under cloglog, −log P(Y > k) is proportional between two rows, by the hazard ratio."""
    fit = mle.OrdinalMixed("rating ~ warm + contact + (1 | judge)", wine, link="cloglog").fit()
    hazards = -np.log(fit.predict({"warm": [0, 1], "contact": [1, 1]}, kind="typical", scale="above").to_numpy())
    ratios, pair = fit.ratios(), fit.pairwise("warm", scale="hazard_ratio", against=0)
    np.testing.assert_allclose(hazards[1] / hazards[0], ratios.loc["warm", "estimate"])
    np.testing.assert_allclose(pair[ratios.columns].iloc[0], ratios.loc["warm"], rtol=1e-6)
    assert ratios.index.name == "hazard ratio"
    assert pair["t"].iloc[0] < 0
    with pytest.raises(mle.InputError, match="only under the logit link"):
        fit.pairwise("warm", scale="odds_ratio")
