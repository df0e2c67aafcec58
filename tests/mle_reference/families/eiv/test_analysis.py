"""What follows the fit: the documented analysis, intervals, predictions and the sensitivity table."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from eiv_cases import WAYS, corn, model_of, simulated
from numpy.testing import assert_allclose
from scipy import optimize, stats
from statsmodels.stats.diagnostic import lilliefors

import mle_reference as mle
from mle_reference.families.eiv.diagnostics import normality


def test_documented_analysis():
    """Outside figure: Pratiwi (2009) on the corn data."""
    analysis = corn().fit().analysis()
    assert_allclose(analysis.coefficients.naive, [73.153, 0.344], atol=5e-4)
    assert analysis.reliability["nitrogen"] == pytest.approx(247.8545 / 304.8545)
    assert_allclose(analysis.true_weights.loc["nitrogen", ["corn_yield", "nitrogen"]], [0.3801, 0.6822], atol=5e-5)
    assert_allclose(analysis.true_values.nitrogen[:3], [65.848, 95.292, 55.770], atol=5e-4)
    assert analysis.residual_sd == pytest.approx(7.314, abs=5e-4)
    assert_allclose(analysis.normality.loc["Kolmogorov-Smirnov"], [0.172, 0.899], atol=5e-4)
    assert_allclose([analysis["sse"], analysis.sse_naive], [363.3, 402.4], atol=0.05)
    assert "Lilliefors" in repr(analysis)
    assert "<table" in analysis._repr_html_()


@pytest.mark.parametrize("n", [11, 60, 800])
def test_lilliefors(n):
    """Outside figure: statsmodels' table, which is itself simulated and interpolated."""
    values = np.random.default_rng(n).standard_t(12, n)
    assert_allclose(normality(values).loc["Lilliefors"], lilliefors(values), atol=0.03)


@pytest.mark.parametrize("way", ["error_var", "error_sd", "unequal replicates", "instrument"])
def test_true_values_are_calibrated(way):
    """Behaviour: the simulated true values lie about their predictions as the standard errors say."""
    table = simulated(5_000)
    values = model_of(way, table).fit().true_values()
    z = (table.u - values.iloc[:, 0]) / values.iloc[:, 1]
    assert abs(z.mean()) < 0.06
    assert z.std() == pytest.approx(1, abs=0.06)


def test_true_values_carry_the_estimates_uncertainty():
    """Behaviour."""
    fit = corn().fit()
    known, carried = fit.true_values(), fit.true_values(propagate=True)
    assert known.nitrogen.equals(carried.nitrogen)
    assert (carried["se[nitrogen]"] > 1.01 * known["se[nitrogen]"]).all()


@pytest.mark.parametrize("way", ["error_var", "error_cov", "reliability", "replicates", "variance_ratio"])
def test_measured_prediction_is_least_squares(way):
    """Identity: with one covariance for all rows, E[y | x] is the naive line."""
    model = model_of(way)
    fit = model.fit()
    assert_allclose(fit.predict(simulated(), x="measured"), model.spec.design.matrix @ fit.naive().estimate)
    assert_allclose(fit.predict(), fit.predict(simulated(), x="measured"))


def test_prediction_rules():
    """Behaviour, and the identity Var = x'Vx."""
    fit, new = corn().fit(), pd.DataFrame({"nitrogen": [60.0]}, ["plot"])
    with pytest.raises(mle.InputError, match="true or measured"):
        fit.predict(new)
    with pytest.raises(mle.InputError, match="Did you mean 'true'"):
        fit.predict(new, x="tru")
    line, row = fit.predict(new, x="true", interval=True).loc["plot"], np.array([1, 60])
    assert line.estimate == pytest.approx(row @ fit.params[:2])
    assert line.se**2 == pytest.approx(row @ fit.cov_params().iloc[:2, :2] @ row)
    assert fit.marginal_effects().estimate.iloc[0] == pytest.approx(fit.params["nitrogen"])
    with pytest.warns(mle.FitWarning, match="no prediction for 1 row"):
        fit.predict({"nitrogen": [60, None]}, x="measured")


def test_measured_prediction_follows_each_rows_error():
    """Behaviour: an exact reading lies on the corrected line, and noisier ones shrink to the mean."""
    fit, new = model_of("error_sd").fit(), pd.DataFrame({"xh": 9.0, "w": 0.0, "x_se": [0, 1, 2]})
    measured = fit.predict(new, x="measured")
    assert measured[0] == pytest.approx(fit.predict(new.drop(columns="x_se"), x="true")[0])
    assert measured.is_monotonic_decreasing
    with pytest.raises(mle.InputError, match="x_se"):
        fit.predict(new.drop(columns="x_se"), x="measured")
    fit = model_of("replicates").fit()
    one, two = fit.predict({"x1": [9, 9], "x2": [None, 9], "w": [0, 0]}, x="measured")
    assert one == pytest.approx(fit.predict({"r": [9], "w": [0]}, x="measured")[0])
    assert one < two < fit.predict({"r": [9], "w": [0]}, x="true")[0]
    assert fit.marginal_effects("r").estimate.iloc[0] == pytest.approx(fit.params["r"])


def test_profile_interval():
    """Identity: at each end, a general optimiser over the other parameters finds the critical deviance."""
    model = corn()
    fit = model.fit(ddof=0)
    for end in fit.conf_int(method="profile", names="nitrogen").iloc[0]:

        def loss(x, slope=end):
            return -model.loglike([x[0] - slope * x[1], slope, x[1], *np.exp(x[2:])])

        best = optimize.minimize(loss, [97, 70, 5, 3.5])
        assert 2 * (fit.llf + best.fun) == pytest.approx(stats.chi2.ppf(0.95, 1), abs=1e-3)


def test_fieller_is_anderson_and_rubins_interval():
    """Identity: at each end, the instrument's t statistic in y − bx is critical (the information divides by n − 1)."""
    table = simulated(60)
    fit = mle.ErrorsInVariables("y ~ x", table, instruments={"x": "z1"}).fit()
    for end in fit.conf_int(method="fieller").loc["x"]:
        line = stats.linregress(table.z1, table.y - end * table.x)
        assert abs(line.slope / line.stderr) * np.sqrt(59 / 58) == pytest.approx(stats.t.ppf(0.975, 58))


def test_fieller_is_creasys_interval():
    """Identity: at each end, the residual's correlation with the position along the line is critical."""
    table = simulated(25)
    fit = mle.ErrorsInVariables("y ~ x", table, variance_ratio=2).fit(cov="normal")
    for end in fit.conf_int(method="fieller").loc["x"]:
        r = (table.y - end * table.x).corr(end * table.y + 2 * table.x)
        assert abs(r) * np.sqrt(24 / (1 - r**2)) == pytest.approx(stats.t.ppf(0.975, 23))


def test_weak_slope_has_a_note_and_unbounded_intervals():
    """Behaviour."""
    rng = np.random.default_rng(3)
    table = pd.DataFrame(rng.normal(size=(30, 3)), columns=["y", "x", "z"])
    for stated in ({"error_var": {"x": 0.85 * table.x.var()}}, {"variance_ratio": 1}, {"instruments": {"x": "z"}}):
        with pytest.warns(mle.FitWarning) as caught:
            fit = mle.ErrorsInVariables("y ~ x", table, **stated).fit()
            ends = [fit.conf_int(method=method, names="x").to_numpy() for method in ("fieller", "profile")]
        assert any("weakly determined" in str(warning.message) for warning in caught)
        assert np.isinf(ends).all()


@pytest.mark.parametrize("n", [12, 20, 300])
def test_profile_with_instruments(n):
    """Identity: at each end, n log of the ratio of the sums of squares of y − bx exceeds its least by χ²."""
    table = simulated(n, seed=2)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mle.FitWarning)
        fit = mle.ErrorsInVariables("y ~ x", table, instruments={"x": ["z1", "z2"]}).fit(ddof=0)
        ends = fit.conf_int(method="profile", names="x").iloc[0]

    def deviance(slope):
        return -n * np.log1p(-smf.ols("v ~ z1 + z2", table.assign(v=table.y - slope * table.x)).fit().rsquared)

    least, critical = deviance(fit.params["x"]), stats.chi2.ppf(0.95, 1)
    assert np.isinf(ends).all() == (deviance(1e8) - least < critical)
    for end in ends[np.isfinite(ends)]:
        assert deviance(end) - least == pytest.approx(critical, abs=1e-4)


def test_sensitivity_refits():
    """Identity: each row is the fit with that error; no error is least squares; too much is marked."""
    fit = corn().fit()
    table = fit.sensitivity(error_var=[0, 57, 150, 250, 2000])
    assert_allclose(table.nitrogen[[0, 57]], [fit.naive().estimate["nitrogen"], fit.params["nitrogen"]])
    assert table.loc[57, "se[nitrogen]"] == pytest.approx(fit.bse["nitrogen"])
    assert table.status.tolist() == ["", "", "weak", "boundary", "infeasible"]
    by_share = fit.sensitivity(reliability={"nitrogen": [1, 0.8]})
    assert by_share.nitrogen[0.8] == pytest.approx(by_share.nitrogen[1] / 0.8)
    assert fit.sensitivity(variance_ratio=[43.2911 / 57]).nitrogen.iloc[0] == pytest.approx(0.423159, abs=1e-5)
    with pytest.raises(mle.InputError, match="at most 1"):
        fit.sensitivity(reliability=[80])
    with pytest.raises(mle.InputError, match="whose error"):
        model_of("error_cov").fit().sensitivity()


@pytest.mark.parametrize("way", WAYS)
def test_default_sensitivity(way):
    """Behaviour: the range starts at no error, and the slope grows along it."""
    model = model_of(way)
    name = model.spec.arrays.columns[0]
    table = model.fit().sensitivity(name)
    feasible = table[table.status != "infeasible"]
    assert table.index[0] == 0
    assert len(feasible) >= 9
    assert feasible[name].is_monotonic_increasing


def test_likelihood_ratio_says_what_it_tests():
    """Behaviour."""
    small, large = (
        mle.ErrorsInVariables(formula, simulated(), error_var={"x": 0.49}).fit(ddof=0)
        for formula in ("y ~ x", "y ~ x + w")
    )
    with pytest.warns(mle.FitWarning, match="neither to the response nor to x"):
        assert mle.lr_test(small, large).df == 2


def test_prediction_interval_of_least_squares():
    """Identity: with no error it is statsmodels' interval for a new observation, at true and at measured values."""
    table = simulated(20)
    fit = mle.ErrorsInVariables("y ~ x + w", table, error_var={"x": 0}).fit()
    expected = smf.ols("y ~ x + w", table).fit().get_prediction(table).conf_int(obs=True, alpha=0.1)
    for x in ("true", "measured"):
        assert_allclose(fit.predict(table, x=x, interval="prediction", level=0.9)[["lower", "upper"]], expected)
    with pytest.raises(mle.InputError, match="True or False, or 'prediction'"):
        fit.predict(interval="confidence")


@pytest.mark.parametrize("way", ["error_var", "error_sd", "unequal replicates", "instrument"])
def test_prediction_intervals_cover(way):
    """Behaviour: on fresh rows, within what the fit's own error of estimation allows."""
    model, new = model_of(way, simulated(5_000)), simulated(5_000, seed=1)
    fit, (name,), y = model.fit(), model.spec.arrays.columns, new[model.spec.arrays.response]
    for x, rows in (("measured", new), ("true", new.assign(**{name: new.u}))):
        ends = fit.predict(rows, x=x, interval="prediction")
        assert y.between(ends.lower, ends.upper).mean() == pytest.approx(0.95, abs=0.015)
