"""What a trial reports, against sums over predictions that are written out here, and closed forms for two groups."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import mle_reference as mle

SIDES = {"arm": 1}, {"arm": 0}


@pytest.fixture(scope="module")
def trial():
    """Simulated. The old drop out."""
    rng = np.random.default_rng(2)
    data = mle.layouts.cluster_randomised(12, 30).assign(age=rng.normal(size=360), w=rng.integers(1, 4, 360))
    latent = 0.9 * data["arm"] + 1.5 * data["age"] + rng.normal(0, 0.4, 13)[data["cluster"]] + rng.logistic(size=360)
    return data.assign(y=pd.Series(np.digitize(latent, [-1, 0.5, 2])).mask(data["age"] > 0.3))


@pytest.fixture(scope="module")
def fit(trial):
    return mle.OrdinalMixed("y ~ arm + age + (1 | cluster)", trial).fit()


def shares(fit, rows, weights=None):
    return [np.average(fit.predict(rows.assign(**side), kind="population"), 0, weights) for side in SIDES]


def test_the_win_odds_count_all_pairs(fit, trial):
    one, other = shares(fit, trial)
    chance = np.sum(np.outer(one, other) * (np.sign(np.subtract.outer(range(4), range(4))) + 1) / 2)
    found = fit.contrast(*SIDES, scale="win_odds", data=trial).iloc[0]
    reverse = fit.contrast(*SIDES[::-1], scale="win_odds", data=trial).iloc[0]
    assert found["estimate"] == pytest.approx(chance / (1 - chance))
    np.testing.assert_allclose(1 / reverse[["estimate", "upper", "lower"]], found[["estimate", "lower", "upper"]])


@pytest.mark.parametrize("family", [mle.Binomial, mle.OrdinalMixed])
def test_two_groups_have_the_textbooks_numbers(family):
    data = pd.DataFrame({"arm": [1, 1, 0, 0], "y": [1, 0, 1, 0], "n": [60, 40, 40, 60]})
    fit = family("y ~ arm", data, weights="n").fit(inference="asymptotic")
    se, z = np.sqrt(2 * 0.24 / 100), stats.norm.ppf(0.975)
    found = fit.contrast(*SIDES, scale="nnt").iloc[0]
    expected = [5, 1 / (0.2 + z * se), 1 / (0.2 - z * se), 2 * stats.norm.sf(0.2 / se)]
    np.testing.assert_allclose(found[["estimate", "lower", "upper", "p"]], expected, rtol=1e-5)
    assert fit.contrast(*SIDES, scale="win_odds")["estimate"].item() == pytest.approx(0.6 / 0.4)
    wide = fit.contrast(*SIDES[::-1], scale="nnt", level=0.999)
    z = stats.norm.ppf(0.9995)
    expected = [-np.inf, 1 / (-0.2 - z * se), 1 / (z * se - 0.2)]
    np.testing.assert_allclose(wide.iloc[0][["lower", "upper", "opposite"]], expected, rtol=1e-4)
    assert "compatible with no effect" in str(wide)


def test_data_gives_the_rows_and_their_absence_is_said(fit, trial):
    observed, randomised = fit.contrast(*SIDES), fit.contrast(*SIDES, data=trial[["age"]])
    np.testing.assert_allclose(randomised["estimate"], np.subtract(*shares(fit, trial)))
    np.testing.assert_allclose(observed["estimate"], np.subtract(*shares(fit, trial.dropna())))
    np.testing.assert_allclose(fit.marginal_effects("arm", data=trial)["estimate"], randomised["estimate"])
    assert f"leaves out the {trial['y'].isna().sum()} rows of 360" in str(observed) and "360 rows of" in str(randomised)
    by_group = fit.marginal_effects("age", data=trial, by="w")
    np.testing.assert_allclose(by_group.loc[2], fit.marginal_effects("age", data=trial[trial["w"] == 2]), rtol=1e-5)


def test_data_counts_by_the_models_weights_and_names_its_holes(trial):
    fit = mle.OrdinalMixed("y ~ arm + age", trial, weights="w").fit()
    with pytest.warns(mle.FitWarning, match="Left out 1 row of data= for a missing age"):
        found = fit.contrast(*SIDES, data=trial.assign(age=trial["age"].mask(trial.index == 0)))
    np.testing.assert_allclose(found["estimate"], np.subtract(*shares(fit, trial[1:], trial["w"][1:])))
    with pytest.raises(mle.InputError, match="lacks 'age'"):
        fit.contrast(*SIDES, data=trial[["w"]])


@pytest.mark.parametrize(("scale", "null"), [("difference", 0), ("ratio", 1), ("odds_ratio", 1), ("win_odds", 1)])
def test_a_p_value_is_the_level_at_which_the_interval_meets_no_effect(fit, scale, null):
    p = fit.contrast(*SIDES, scale=scale)["p"].iloc[-1]
    assert fit.contrast(*SIDES, scale=scale, level=float(1 - p))["lower"].iloc[-1] == pytest.approx(null, abs=1e-7)


def test_ratios_have_their_coefficients_p_values(fit):
    assert fit.ratios()["p"].tolist() == fit.pvalues[["arm", "age"]].tolist()
