"""Diagnostics stay calm under the model that made the simulated data, and see a wrong one."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from studies import MODELS, simulated

import mle_reference as mle

each_family = pytest.mark.parametrize("family", ["ordinal", "gee"])


@each_family
def test_residuals_are_calm_under_the_right_model(family):
    alarms = 0
    for seed in range(20):
        data = simulated(seed)
        fit = MODELS[family]("x + f", data).fit()
        residuals, shares = fit.quantile_residuals(seed), fit.category_shares("x")
        assert residuals.index.equals(data.index)
        alarms += stats.kstest(residuals, "norm").pvalue < 0.01
        alarms += stats.pearsonr(residuals, data["x"] ** 2).pvalue < 0.01
        alarms += ((shares["observed"] - shares["expected"]).abs() > 3.3 * shares["se"]).any()
    assert alarms <= 3  # about 0.8 are expected


@each_family
def test_residuals_and_shares_see_a_missing_bend(family):
    data = simulated(clusters=150, bend=0.7)
    wrong, right = (MODELS[family](terms, data).fit() for terms in ("x + f", "x + I(x^2) + f"))

    def alarms(fit):
        shares = fit.category_shares("x")
        trend = stats.pearsonr(fit.quantile_residuals(1), data["x"] ** 2).pvalue
        return trend < 1e-3, ((shares["observed"] - shares["expected"]).abs() > 3.3 * shares["se"]).any()

    assert all(alarms(wrong)) and not any(alarms(right))


def test_a_residual_lies_within_its_category():
    data = simulated().sample(frac=1, random_state=1)
    fit = MODELS["ordinal"]("x + f", data, levels=[0, 1, 2, 3, 4]).fit()
    upper = fit.predict(kind="population").cumsum(axis=1).to_numpy()
    rows, u = np.arange(len(data)), stats.norm.cdf(fit.quantile_residuals(3))
    assert ((upper[rows, data["rating"] - 1] <= u) & (u <= upper[rows, data["rating"]])).all()


def test_shares_by_a_column_that_the_model_lacks():
    data = simulated().assign(x=lambda rows: rows["x"].mask(rows.index < 5))
    fit = MODELS["gee"]("x", data).fit()
    observed = pd.crosstab(data["f"][5:], data["rating"][5:], normalize="index")
    np.testing.assert_allclose(fit.category_shares(data["f"])["observed"].unstack(), observed)
    with pytest.raises(mle.InputError, match="pass the column itself"):
        fit.category_shares("f")


@pytest.mark.parametrize("family", MODELS)
def test_influence_is_the_change_without_each_unit(family):
    data = simulated(clusters=25)
    fit = MODELS[family]("x + f", data).fit()
    kept = data["g"] != 7 if family in ("ordinal", "gee") else data.index != 7
    expected = (
        MODELS[family]("x + f", data[kept]).fit(**({"tol": 1e-10} if family == "pig" else {})).params - fit.params
    )
    np.testing.assert_allclose(fit.influence(only=[7]).loc[7], expected, atol=1e-8)


@each_family
def test_influence_finds_a_cluster_that_answered_backwards(family):
    data = simulated(clusters=20, size=15)
    calm = MODELS[family]("x", data).fit()
    backwards = 4 - np.digitize(data["x"], [-0.6, 0, 0.6])
    fit = MODELS[family]("x", data.assign(rating=data["rating"].mask(data["g"] == 11, backwards))).fit()
    moves = fit.influence()["x"]
    assert moves.idxmax() == 11 and moves[11] > 2 * moves.drop(11).abs().max()
    assert (calm.influence()["x"].abs() < calm.bse["x"]).all()


def test_a_unit_that_holds_the_reference_level_has_no_influence_to_show():
    data = simulated(clusters=20).assign(site=lambda rows: np.where(rows["g"] == 0, "a", rows["f"]))
    with pytest.warns(mle.FitWarning, match="Without 0,"):
        moves = mle.OrdinalMixed("rating ~ site + (1 | g)", data).fit().influence(only=[0, 1])
    assert moves.isna().all(axis=1).tolist() == [True, False]
