"""A pooled result's methods, against R's mice 3.15 with mitml 0.4, and against Rubin's rules on each fit's table."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from studies import MODELS, simulated

import mle_reference as mle


def completed_tables():
    """Simulated, with made-up imputations of every fourth x."""
    rng = np.random.default_rng(7)
    data = pd.DataFrame({"x": rng.normal(size=90), "g": np.resize(["a", "b", "c"], 90)})
    data["y"] = (rng.logistic(size=90) < data["x"] + 0.9 * (data["g"] == "c") - 0.3).astype(int)
    return [data.assign(x=data["x"].mask(data.index % 4 == 0, rng.normal(size=90))) for _ in range(5)]


# From mice::pool, mice::D1 and mitml::testModels of glm(y ~ x + g, binomial), and mice::pool.scalar of the contrasts.
MICE = {
    "x": [1.2979573, 0.42533135, 24.060148, 0.0054776509, 0.36252712],
    "ratio": [3.6618089, 1.5223156, 8.8081894],
    "D1 86": [5.5955309, 55.897042, 0.0019898952],
    "D1 None": [5.5955309, 190.67098, 0.0010663976],
    "contrast": [0.37348923, 0.11283172, 71.883957],
}


@pytest.fixture(scope="module")
def fits():
    return [mle.Binomial("y ~ x + g", table).fit(inference="asymptotic") for table in completed_tables()]


def test_coefficients_and_ratios_are_mices(fits):
    pooled = mle.pool(fits, df=86)
    np.testing.assert_allclose(pooled.table().loc["x", ["estimate", "se", "df", "p", "fmi"]], MICE["x"], rtol=1e-5)
    np.testing.assert_allclose(pooled.ratios().loc["x", ["estimate", "lower", "upper"]], MICE["ratio"], rtol=1e-5)


@pytest.mark.parametrize("df", [86, None])
def test_a_joint_test_is_mices(fits, df):
    test = mle.pool(fits, df=df).wald_test(["x", "g[T.b]", "g[T.c]"])
    np.testing.assert_allclose([test.statistic / 3, test.df_denominator, test.pvalue], MICE[f"D1 {df}"], rtol=1e-5)


def test_a_contrast_is_mices(fits):
    found = mle.pool(fits, df=86).contrast({"g": "c"}, {"g": "a"}).iloc[0]
    np.testing.assert_allclose(found[["estimate", "se", "df"]], MICE["contrast"], rtol=1e-5)


def rubin(tables, link=lambda x: x, slope=lambda x: 1):
    values = np.array([link(table["estimate"]) for table in tables])
    within = np.mean([(table["se"] * slope(table["estimate"])) ** 2 for table in tables], axis=0)
    return values.mean(axis=0), np.sqrt(within + (1 + 1 / len(tables)) * values.var(axis=0, ddof=1))


@pytest.mark.parametrize("family", MODELS)
def test_each_table_is_averaged_over_its_own_rows(family):
    data, rng = simulated(), np.random.default_rng(1)
    tables = [data.assign(x=data["x"].mask(data.index % 3 == 0, rng.normal(k, 1, len(data)))) for k in range(3)]
    each = [MODELS[family]("x + f", table).fit() for table in tables]
    pooled = mle.pool(each)
    for ask in (
        lambda result: result.marginal_effects(),
        lambda result: result.contrast({"f": "q"}, {"f": "p"}),
        lambda result: result.means("f"),
        lambda result: result.pairwise("f"),
        lambda result: result.predict(interval=True),
    ):
        found = ask(pooled)
        np.testing.assert_allclose([found["estimate"], found["se"]], rubin(list(map(ask, each))), rtol=1e-6)
        assert ((found["lower"] < found["estimate"]) & (found["estimate"] < found["upper"])).all(axis=None)
    assert pooled.wald_test_terms().loc["x", "p"] == pytest.approx(
        pooled.pvalues.filter(regex=r"^(\w+\[)?x\]?$").item()
    )


def test_ratios_are_pooled_by_their_logarithms(fits):
    def ask(result):
        return result.contrast({"x": 1}, {"x": 0}, scale="win_odds")

    found, (centre, error) = ask(mle.pool(fits)).iloc[0], rubin(list(map(ask, fits)), np.log, lambda x: 1 / x)
    expected = np.exp(stats.t.interval(0.95, found["df"], centre[0], error[0]))
    np.testing.assert_allclose(found[["estimate", "lower", "upper"]], [np.exp(centre[0]), *expected], rtol=1e-6)
    assert found["p"] == pytest.approx(2 * stats.t.sf(centre[0] / error[0], found["df"]))


def test_equal_tables_give_their_fits_variances_and_effects():
    fit = mle.OrdinalMixed("rating ~ warm + (1 | judge)", mle.datasets.load("wine")).fit()
    pooled, ends = pickle.loads(pickle.dumps(mle.pool([fit, fit]))), ["estimate", "lower", "upper"]
    np.testing.assert_allclose(pooled.icc()[ends], fit.icc()[ends], rtol=1e-9)
    np.testing.assert_allclose(pooled.random_effects()["estimate"], fit.random_effects()["estimate"])
    assert "Imputations" in mle.export(pooled, style="paper")
    with pytest.raises(mle.InputError, match="cannot be pooled"):
        pooled.influence()
