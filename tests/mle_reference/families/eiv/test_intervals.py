"""The default intervals and tests of errors in variables. All tables are simulated."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import mle_reference as mle
from tests.helpers.eiv_cases import WAYS, corn, model_of, simulated

pytestmark = pytest.mark.filterwarnings("ignore::mle_reference.FitWarning")

YORK = {"error_sd": {"x": "sd", "y": "sd"}, "scatter": False}
LINES = {
    "deming": {"variance_ratio": {"x": 2}},
    "weighted": {"variance_ratio": {"x": 2}, "proportional": True},
    "york": YORK,
    "scattered": {"error_sd": {"y": "sd"}},
}


def assays(n, seed=0, cv=0.08):
    rng = np.random.default_rng(seed)
    level = 50 ** rng.random(n)
    x, y = level * rng.normal(1, cv, (2, n))
    return pd.DataFrame({"x": x, "y": y, "sd": cv * level, "w": rng.normal(size=n)})


def noisy(n, seed, error_sd=1.0):
    rng = np.random.default_rng(seed)
    true, w, z = rng.normal(size=(3, n))
    columns = {"y": rng.normal(1 + true, 0.7), "x": rng.normal(true, error_sd), "z": 0.4 * true + z}
    return pd.DataFrame(columns | {"w": w, "sd": error_sd})


def brute_jackknife(model):
    fits = [model.with_data(model.data.drop(index=i)).fit(cov="normal").params for i in model.data.index]
    return pd.DataFrame(fits).std(ddof=0) * np.sqrt(len(fits) - 1)


def assert_tests_invert_intervals(fit, names):
    for name in names:
        for end in fit.conf_int(level=0.9, names=name).loc[name]:
            if np.isfinite(end):
                assert fit.wald_test(name, end).pvalue == pytest.approx(0.1, rel=1e-3)
        if 1e-9 < (p := fit.pvalues[name]) < 0.9:
            inner, outer = (fit.conf_int(level=1 - factor * p, names=name).loc[name] for factor in (1.01, 0.99))
            assert inner.lower * inner.upper > 0 > outer.lower * outer.upper


@pytest.mark.parametrize("way", WAYS)
def test_p_values_agree_with_intervals(way):
    """Identity."""
    fit = model_of(way, simulated(40, seed=2)).fit()
    assert_tests_invert_intervals(fit, fit.spec.design.names)
    table = fit.table()
    assert ((table.lower <= table.estimate) & (table.estimate <= table.upper)).all()


@pytest.mark.parametrize("line", LINES)
def test_a_lines_p_values_agree_with_its_intervals(line):
    """Identity."""
    assert_tests_invert_intervals(mle.ErrorsInVariables("y ~ x", assays(9), **LINES[line]).fit(), ["Intercept", "x"])


@pytest.mark.parametrize("stated", [{"error_var": {"x": 0.1}}, {"error_var": {"x": 1.0}}, {"reliability": {"x": 0.8}}])
def test_a_slope_of_zero_has_the_test_of_least_squares(stated):
    """Identity: with no slope, the covariate's error changes nothing."""
    fit = mle.ErrorsInVariables("y ~ x", noisy(14, 2).assign(y=lambda t: t.y + 2 * t.w), **stated).fit()
    assert fit.pvalues["x"] == pytest.approx(fit.naive().p["x"], rel=0.03)


def test_one_instrument_gives_anderson_and_rubins_interval():
    """Identity: at each end the instrument's t in the regression of y − βx is critical."""
    table = noisy(80, 3)
    fit = mle.ErrorsInVariables("y ~ x", table, instruments={"x": "z"}).fit()
    ends = fit.conf_int().loc["x"]
    assert np.isfinite(ends).all()
    for end in ends:
        assert stats.linregress(table.z, table.y - end * table.x).pvalue == pytest.approx(0.05, rel=1e-6)


def test_an_instrument_that_shows_nothing_leaves_the_slope_open():
    """Behaviour: also in a prediction, but not in one from readings."""
    table = noisy(40, 3)
    fit = mle.ErrorsInVariables("y ~ x", table, instruments={"x": "w"}).fit()
    assert fit.conf_int().loc["x"].tolist() == [-np.inf, np.inf]
    assert fit.pvalues["x"] > 0.05
    assert np.isinf(fit.predict(table.head(2), x="true", interval=True).upper).all()
    assert np.isfinite(fit.predict(table.head(2), x="measured", interval=True).upper).all()


def test_a_weak_slope_follows_the_likelihood_in_all_that_is_derived():
    """Against the profile that is searched to its ends, where the default interpolates between a few points."""
    fit = mle.ErrorsInVariables("y ~ x", noisy(200, 1, 2.0), error_var={"x": 4.0}).fit()
    default = fit.conf_int().loc["x"]
    assert "profile" in str(fit.summary())
    assert_allclose(default, fit.conf_int(method="profile", names="x").loc["x"], rtol=0.03)
    assert_allclose(fit.marginal_effects("x")[["lower", "upper"]].iloc[0], default, rtol=1e-5)


def test_a_variance_beside_a_known_error_has_the_interval_of_a_chi_square():
    """Identity: the readings' mean square, less the error."""
    table = noisy(30, 5, 0.5)
    fit = mle.ErrorsInVariables("y ~ x + w", table, error_var={"x": 0.25}).fit()
    squares = np.linalg.lstsq(np.column_stack([np.ones(30), table.w]), table.x)[1]
    assert_allclose(fit.conf_int().loc["var[x]"], squares / stats.chi2.ppf([0.975, 0.025], 28) - 0.25, rtol=0.01)


@pytest.mark.parametrize("way", ["error_var", "reliability", "error_sd", "replicates", "instrument"])
def test_variances_follow_the_profile(way):
    """Against the searched profile, which differs by its lack of small-sample corrections."""
    fit = model_of(way).fit()
    names = [name for name in fit.params.index if "var" in name]
    gaps = fit.conf_int(names=names) - fit.conf_int(method="profile", names=names)
    assert (gaps.abs().max(axis=1) < 0.3 * fit.bse[names]).all()


def test_a_variance_on_its_boundary_has_an_interval():
    """Against the searched profile."""
    rng = np.random.default_rng(4)
    true = rng.normal(0, 3, 60)
    table = pd.DataFrame({"x": rng.normal(true, 0.5), "y": rng.normal(true, 0.4), "sd": 0.5})
    fit = mle.ErrorsInVariables("y ~ x", table, error_sd={"x": "sd", "y": "sd"}).fit()
    assert fit.status == {"residual_var": "boundary"}
    lower, upper = fit.conf_int().loc["residual_var"]
    assert lower == 0
    assert 1 < upper / fit.conf_int(method="profile").loc["residual_var", "upper"] < 1.5


def test_equal_stated_errors_of_the_response_give_least_squares():
    """Identity: its t interval, and the chi-square's for the variance."""
    fit = mle.ErrorsInVariables("y ~ x", noisy(12, 0).assign(sd=0.1), error_sd={"y": "sd"}).fit()
    assert_allclose(fit.conf_int().iloc[:2], fit.naive()[["lower", "upper"]], rtol=1e-6)
    ends = np.sum(fit.residuals() ** 2) / stats.chi2.ppf([0.975, 0.025], 10) - 0.01
    assert_allclose(fit.conf_int().loc["residual_var"], ends, rtol=1e-6)


@pytest.mark.parametrize(
    ("formula", "stated"),
    [("y ~ x", LINES["deming"]), ("y ~ w + x", LINES["deming"]), ("y ~ x + w", LINES["weighted"])],
)
def test_demings_lines_default_to_the_jackknife(formula, stated):
    """Identity: against a new model without each row."""
    model = mle.ErrorsInVariables(formula, assays(12), **stated)
    fit = model.fit()
    names = [name for name in fit.params.index if name != "mean[x]"]  # which a new model takes at its own average
    assert (fit.options["cov"], model.fit(inference="asymptotic").options["cov"]) == ("jackknife", "normal")
    assert_allclose(fit.bse[names], brute_jackknife(model)[names], rtol=1e-6)


def test_the_jackknife_of_a_known_error_refits_rows_that_reach_the_boundary():
    """Identity: against a new model without each row."""
    model = corn(error_var={"nitrogen": 130})
    assert_allclose(model.fit(cov="jackknife").bse, brute_jackknife(model), rtol=1e-5)


@pytest.mark.slow
def test_the_weighted_jackknife_of_many_rows_is_close_to_the_exact_one():
    """Against a new model without each row."""
    model = mle.ErrorsInVariables("y ~ x", assays(500), **LINES["weighted"])
    assert_allclose(model.fit().bse, brute_jackknife(model), rtol=2e-3)


def test_a_few_influential_rows_leave_few_degrees_of_freedom():
    """Identity: Satterthwaite's rule on the quadratic form, written out as a matrix."""
    table = assays(10, 3, 0.01).assign(y=lambda t: t.x + np.resize([0.1, -0.1], 10))
    design = np.column_stack([np.ones(10), table.x])
    rest = np.eye(10) - design @ np.linalg.pinv(design)
    form = rest * (np.linalg.pinv(design)[1] / rest.diagonal()) ** 2 @ rest
    df = mle.ErrorsInVariables("y ~ x", table, variance_ratio=1).fit().table().df["x"]
    assert df <= (np.trace(form) ** 2 / np.sum(form**2) * 1.15) * 1.001 < 5
    assert df >= 1


def test_without_a_jackknife_the_default_says_what_it_used():
    """Behaviour."""
    model = mle.ErrorsInVariables("y ~ x + lot", assays(12).assign(lot=["a"] * 11 + ["b"]), variance_ratio=1)
    with pytest.warns(mle.FitWarning) as caught:
        fit = model.fit()
    assert any("no jackknife" in str(each.message) for each in caught)
    assert fit.options["cov"] == "normal"
    with pytest.raises(mle.InputError, match="no jackknife"):
        model.fit(cov="jackknife")


@pytest.mark.slow
@pytest.mark.parametrize("rows", [8, 30])
def test_demings_interval_covers_when_errors_grow_with_the_level(rows):
    """Simulation, with a Monte Carlo error of 0.8 points."""
    fits = (mle.ErrorsInVariables("y ~ x", assays(rows, seed), variance_ratio=1).fit() for seed in range(800))
    assert 0.92 < np.mean([fit.wald_test("x = 1").pvalue > 0.05 for fit in fits]) < 0.98
