"""Weighted Deming regression, York's line, the jackknife, shifted replicates and transformed responses."""

import pickle

import numpy as np
import pandas as pd
import pytest
from line_tables import BOTH, MODELS, assays, drifting, isochron
from scipy import optimize, stats
from support import assert_matches, case_model, cases

import mle_reference as mle
from mle_reference.families.eiv import jackknife
from mle_reference.numerics.optimise import jacobian

Line = mle.ErrorsInVariables
each_model = pytest.mark.parametrize("name", MODELS)


@pytest.mark.parametrize("case", cases("method-comparison"))
def test_published_lines(case):
    """Outside figures."""
    assert_matches(case_model(case).fit(**case["fit"]), case)


def test_the_mswd_and_its_test():
    """Outside figure (York and others 2004), and behaviour where the errors are understated."""
    fit = case_model("pearson-york").fit()
    assert fit.mswd == pytest.approx(1.483, abs=5e-4)
    assert fit.mswd_test().pvalue == pytest.approx(stats.chi2.sf(8 * fit.mswd, 8))
    with pytest.warns(mle.FitWarning, match="scatter more than their errors"):
        Line("y ~ x + w", isochron(scatter=1), error_sd=BOTH, scatter=False).fit()


def test_york_minimises_the_distances_to_free_true_points():
    """Identity: a general optimiser over the line and all true values, with correlated errors."""
    fit, t = MODELS["york"]().fit(), isochron()

    def whitened(v):
        d, e = (t.x - v[3:]) / t.x_sd, (t.y - v[0] - v[1] * v[3:] - v[2] * t.w) / t.y_sd
        return np.concatenate([d, (e - t.rho * d) / np.sqrt(1 - t.rho**2)])

    found = optimize.least_squares(whitened, np.concatenate([[1, 1, 0], t.x]), xtol=1e-14, ftol=1e-14)
    errors = np.sqrt(np.diag(np.linalg.inv(found.jac.T @ found.jac)))
    assert np.append(fit.params, fit.true_values()["x"]) == pytest.approx(found.x, abs=1e-6)
    assert np.append(fit.bse, fit.true_values(propagate=True)["se[x]"]) == pytest.approx(errors, rel=0.02)
    assert fit.bse.to_numpy() == pytest.approx(errors[:3], rel=1e-5)


@pytest.mark.parametrize("options", [{"error_sd": BOTH, "error_cor": "rho", "scatter": False}, {"proportional": True}])
def test_exchanging_the_methods_inverts_the_slope(options):
    """Identity."""
    weighted = "proportional" in options
    table = assays() if weighted else isochron().eval("y = y - 0.3 * w")
    one, other = (
        Line(formula, table, **options, variance_ratio=ratio if weighted else None).fit()
        for formula, ratio in (("y ~ x", 2), ("x ~ y", 0.5))
    )
    assert one.params["x"] * other.params["y"] == pytest.approx(1, abs=1e-7)


def test_error_in_the_response_alone():
    """Identities: weighted least squares, and with scatter the maximum of a normal likelihood."""
    t, fit = isochron(), MODELS["known response"]().fit()
    design = np.column_stack([np.ones(len(t)), t.x, t.w])
    weighted = design / t.y_sd.to_numpy()[:, None]
    assert fit.params.to_numpy() == pytest.approx(np.linalg.lstsq(weighted, t.y / t.y_sd)[0])
    assert fit.cov_params().to_numpy() == pytest.approx(np.linalg.inv(weighted.T @ weighted))
    t, fit = isochron(scatter=0.7), MODELS["scattered response"]().fit()
    loglike = lambda v: stats.norm.logpdf(t.y, design @ v[:3], np.sqrt(t.y_sd**2 + v[3])).sum()  # noqa: E731
    assert fit.llf == pytest.approx(loglike(fit.params.to_numpy()))
    assert jacobian(loglike, fit.params.to_numpy()) == pytest.approx(0, abs=1e-4)
    assert Line("y ~ x + w", t.assign(y_sd=5), error_sd={"y": "y_sd"}).fit().status == {"residual_var": "boundary"}


def test_a_constant_correlation_is_an_error_covariance():
    """Identity."""
    table = isochron(scatter=0.7).assign(x_sd=0.5, y_sd=0.4, rho=0.6)
    by_row = Line("y ~ x + w", table, error_sd=BOTH, error_cor="rho").fit()
    once = Line("y ~ x + w", table, error_cov={"x": {"x": 0.25, "y": 0.12}, "y": {"y": 0.16}}).fit(ddof=0)
    assert by_row.llf == pytest.approx(once.llf)
    assert by_row.true_values().to_numpy() == pytest.approx(once.true_values().to_numpy())
    assert by_row.predict(interval="prediction").to_numpy() == pytest.approx(
        once.predict(interval="prediction").to_numpy()
    )


def test_shifted_replicates_have_the_normal_density_of_all_readings():
    """Identity, and a numerical Hessian."""
    model = MODELS["shifted"]()
    fit, t = model.fit(), drifting()

    def loglike(values):
        p = dict(zip(model.param_names, values, strict=True))
        true, loading = p["mean[x]"] + p["mean[x~w]"] * (t.w - t.w.mean()), np.array([p["x"], 1, 1, 1])
        mean = np.outer(true, loading) + np.array([p["Intercept"], 0, p["shift[b]"], p["shift[c]"]])
        mean[:, 0] += p["w"] * t.w
        cov = p["var[x]"] * np.outer(loading, loading) + np.diag([p["residual_var"], *[p["error_var[x]"]] * 3])
        gaps = t[["y", "a", "b", "c"]].to_numpy() - mean
        seen = ~np.isnan(gaps)
        return sum(
            stats.multivariate_normal.logpdf(gaps[(seen == s).all(axis=1)][:, s], cov=cov[np.ix_(s, s)]).sum()
            for s in np.unique(seen, axis=0)
        )

    values = fit.params.to_numpy()
    assert fit.llf == pytest.approx(loglike(values))
    assert model.loglike(1.1 * values) == pytest.approx(loglike(1.1 * values))
    hessian = jacobian(lambda v: jacobian(model.loglike, v, 1e-4), values, 1e-4)
    assert fit.bse.to_numpy() == pytest.approx(np.sqrt(np.diag(np.linalg.inv(-hessian))), rel=1e-4)
    moved = model.with_data(t.assign(b=t.b + 50)).fit()
    assert moved.params["shift[b]"] == pytest.approx(fit.params["shift[b]"] + 50)
    assert moved.predict().to_numpy() == pytest.approx(fit.predict().to_numpy())


@each_model
@pytest.mark.filterwarnings("ignore::mle_reference.FitWarning")
def test_the_jackknife_is_that_of_refits(name, monkeypatch):
    """Identity; and one Newton step for the less influential rows changes little."""
    model = MODELS[name]()
    fit, n = model.fit(cov="jackknife"), model.nobs
    coefficients = list(model.spec.design.names)
    expected = np.sqrt((n - 1) * fit.model.fit().influence()[coefficients].var(ddof=0))
    assert fit.bse[coefficients].to_numpy() == pytest.approx(expected, rel=1e-4)
    assert fit.df_inference == n - len(coefficients)
    monkeypatch.setattr(jackknife, "EXACT_ROWS", 10)
    assert model.fit(cov="jackknife").bse.to_numpy() == pytest.approx(fit.bse.to_numpy(), rel=0.04)


@each_model
def test_a_fit_survives_saving_and_simulation(name, tmp_path):
    """Behaviour: the mean of refits to simulated tables is the truth, within four Monte Carlo errors and 1/4 se."""
    fit = MODELS[name]().fit()
    fit.save(tmp_path / "fit.json")
    for other in (mle.load(tmp_path / "fit.json"), pickle.loads(pickle.dumps(fit))):
        assert other.summary() == fit.summary()
    assert str(fit.analysis())
    boot = mle.bootstrap(fit, 30, seed=1, workers=1, progress=False)
    assert (abs(boot.draws.mean() - fit.params) / fit.bse).max() < 4 / 30**0.5 + 0.25


def test_the_bias_at_decision_levels():
    """Identity."""
    fit = MODELS["weighted"]().fit(cov="jackknife")
    table, test = fit.bias(at=[10, 100]), fit.wald_test({"Intercept": 1, "x": 100}).table.iloc[0]
    assert table.loc[100].to_numpy() == pytest.approx(test.to_numpy() - [100, 0, 100, 100, 0])
    assert fit.bias(10, relative=True).to_numpy() == pytest.approx(table.loc[[10]].to_numpy() * [10, 10, 10, 10, 1])
    with pytest.raises(mle.InputError, match="compares two methods"):
        MODELS["york"]().fit().bias(at=[1])


@pytest.mark.parametrize("left", ["log(y)", "sqrt(y)", "log10(y + 1)", "I(-1 / y)", "log(y / x_sd)", "I(y ** 0.3)"])
@pytest.mark.filterwarnings("ignore::mle_reference.FitWarning")
def test_a_transformed_response_is_its_column(left):
    """Identity, for the fit and for a simulation."""
    table = isochron(scatter=0.5).eval("y = y + 20")
    values = lambda rows: rows.eval(left.removeprefix("I"))  # noqa: E731
    fit, plain = (
        Line(f"{side} ~ x", table.assign(v=values(table)), error_var={"x": 0.2}).fit() for side in (left, "v")
    )
    pd.testing.assert_frame_equal(fit.table(), plain.table())
    drawn, expected = (each.model.simulate(fit.params, 1) for each in (fit, plain))
    assert values(drawn).to_numpy() == pytest.approx(expected["v"].to_numpy())


def test_a_yes_no_response_is_sent_to_ordinal_regression():
    """Behaviour."""
    table = isochron().assign(y=lambda t: t.y > 4)
    with pytest.warns(mle.FitWarning, match="two values.*Binomial"):
        Line("y ~ x", table, error_var={"x": 0.2}).fit(cov="jackknife")
    with pytest.raises(mle.InputError, match="Binomial"):
        Line("y ~ x", table.assign(y=np.where(table.y, "yes", "no")), error_var={"x": 0.2})


@pytest.mark.parametrize(
    ("formula", "change", "options", "message"),
    [
        ("y ~ x", {}, {"proportional": True, "error_var": {"x": 1}}, "needs variance_ratio"),
        ("y ~ x", {"x": lambda t: t.x * (t.index != 3)}, {"proportional": True, "variance_ratio": 1}, "row 3"),
        ("y ~ x", {}, {"proportional": "no", "variance_ratio": 1}, "True or False"),
        ("y ~ x", {}, {"scatter": False, "reliability": {"x": 0.9}}, "not reliability="),
        ("y ~ x", {"x_sd": 0, "y_sd": lambda t: 1.0 * (t.index != 2)}, {"scatter": False, "error_sd": BOTH}, "row 2"),
        ("y ~ x", {"rho": 1.2}, {"scatter": False, "error_sd": BOTH, "error_cor": "rho"}, "outside −1 to 1"),
        ("y ~ x", {"rho": 1}, {"scatter": False, "error_sd": BOTH, "error_cor": "rho"}, "perfectly correlated"),
        ("y ~ x", {}, {"error_sd": {"x": "x_sd"}, "error_cor": "rho"}, "must name y and one covariate"),
        ("y ~ x", {}, {"error_var": {"x": 1}, "replicate_shift": True}, "needs replicates="),
        ("log(y) ~ x", {}, {"error_sd": BOTH}, "does not hold on its scale"),
        ("log(y - 4) ~ x", {}, {"error_var": {"x": 0.1}}, "not finite in row"),
        ("abs(y) ~ x", {}, {"error_var": {"x": 0.1}}, "cannot be turned back"),
    ],
)
def test_refusals(formula, change, options, message):
    """Behaviour."""
    with pytest.raises(mle.InputError, match=message):
        Line(formula, isochron().assign(**change), **options)


def test_the_jackknife_names_a_row_that_it_cannot_do_without():
    """Behaviour."""
    table = isochron().assign(lot=lambda t: np.where(t.index == 7, "b", "a"))
    with pytest.raises(mle.InputError, match="without row 7"):
        Line("y ~ x + lot", table, variance_ratio={"x": 1}).fit(cov="jackknife")
