"""Mismeasured covariates in ratings and counts."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from mismeasured_tables import MODELS, study
from scipy import special, stats
from support import assert_matches, case_model, cases

import mle_reference as mle
from mle_reference.numerics.optimise import jacobian

each_model = pytest.mark.parametrize("name", MODELS)
KNOWN = {"error_var": {"x": 0.4}}


@cache
def fitted(name):
    return MODELS[name]().fit()


@pytest.mark.parametrize("case", cases("mismeasured"))
def test_published_fits(case):
    """Outside figures."""
    assert_matches(case_model(case).fit(**case["fit"]), case)


@each_model
def test_the_score_and_the_hessian(name):
    """Numerical derivatives, away from the maximum."""
    problem = fitted(name).spec.problem()
    x = problem.coordinates(fitted(name).params.to_numpy()) + 0.03
    at, move = problem.integral(x, 15, "hessian"), np.random.default_rng(0).normal(size=len(x))
    above, below = (problem.integral(x + side * 1e-5 * move, 15, "hessian") for side in (1, -1))
    assert (above.value - below.value) / 2e-5 == pytest.approx(at.gradient @ move, abs=1e-4)
    assert (above.gradient - below.gradient) / 2e-5 == pytest.approx(at.hessian @ move, abs=1e-3)
    assert problem.jacobian(x) == pytest.approx(jacobian(problem.report, x), abs=1e-7)


def test_a_clustered_rating_against_sums_over_a_grid():
    """Identity: the likelihood, the true values and the effects from the model's own densities."""
    fit, t = fitted("clustered"), study(240, 3, 1.0)
    p, u, b = fit.params, np.linspace(-8, 8, 161)[:, None], np.linspace(-6, 6, 61)[:, None, None]
    mean, sd = p["mean[r]"] + p["mean[r~w]"] * (t.w - t.w.mean()).to_numpy(), p["error_var[r]"] ** 0.5
    readings = stats.norm.pdf(t.a, u, sd) * np.nan_to_num(stats.norm.pdf(t.b, u + p["shift[b]"], sd), nan=1)
    eta, cuts = p["r"] * u + p["w"] * t.w.to_numpy() + b, np.array([-np.inf, *p.iloc[:2], np.inf])
    cells = special.expit(cuts[t.rating + 1] - eta) - special.expit(cuts[t.rating] - eta)
    joint = 0.1 * cells * readings * stats.norm.pdf(u, mean, p["var[r]"] ** 0.5)  # (effects, true values, rows)
    rows = joint.sum(axis=1)
    clusters = 0.2 * rows.reshape(len(b), -1, 6).prod(axis=2) * stats.norm.pdf(b[:, 0], 0, p["sd[Intercept|g]"])
    assert fit.llf == pytest.approx(np.log(clusters.sum(axis=0)).sum(), abs=1e-3)
    shares = clusters / clusters.sum(axis=0)
    assert fit.random_effects()["estimate"].to_numpy()[:, 0] == pytest.approx(b.ravel() @ shares, abs=1e-4)
    given = np.einsum("bun,bn->un", joint / rows[:, None], shares[:, t.g])
    first, second = u.ravel() @ given, u.ravel() ** 2 @ given
    assert fit.true_values().to_numpy() == pytest.approx(np.array([first, np.sqrt(second - first**2)]).T, abs=1e-4)


def test_a_large_count_against_a_sum_over_a_grid():
    """Identity, with counts beyond 10,000, a τ near 0 and a row that is exact."""
    model, t = MODELS["large count"](), study(240, 3, level=8.0)
    p = fitted("large count").params.copy()
    p["tau"], model, t = 0.01, model.with_data(t.head(20)), t.head(20)
    u = t.s.to_numpy() + np.linspace(-14, 14, 1401)[:, None] * t.s_sd.to_numpy()
    means = np.exp(p.iloc[0] + p["count[s]"] * u + p["count[w]"] * t.w.to_numpy() + t.v.to_numpy() / 9)
    terms = mle.poisson_invgauss.logpmf(t["count"].to_numpy(), means, 0.01)
    terms += stats.norm.logpdf(u, p["mean[s]"] + p["mean[s~w]"] * (t.w - t.w.mean()).to_numpy(), p["var[s]"] ** 0.5)
    terms += stats.norm.logpdf(np.linspace(-14, 14, 1401))[:, None] + np.log(0.02)
    assert model.loglike(p) == pytest.approx(special.logsumexp(terms, axis=0).sum(), abs=1e-4)


@pytest.mark.parametrize("formula", ["rating ~ x + w + (1 | g)", "count ~ x + w"])
def test_no_error_gives_the_naive_fit(formula):
    """Identity."""
    family, table = (mle.OrdinalMixed if "rating" in formula else mle.PoissonInverseGaussian), study(sd=1.0)
    fit, plain = family(formula, table, error_var={"x": 0}).fit(cov="robust"), family(formula, table).fit(cov="robust")
    pd.testing.assert_frame_equal(fit.naive(), plain.table())
    assert fit.table().loc[plain.params.index].to_numpy() == pytest.approx(
        plain.table().to_numpy(), abs=2e-3, nan_ok=True
    )
    for one, other in [(fit.predict(), plain.predict()), (fit.marginal_effects(), plain.marginal_effects())]:
        assert one.to_numpy() == pytest.approx(other.to_numpy(), rel=2e-3, abs=1e-5)


def test_a_probit_prediction_at_a_reading_is_the_naive_one():
    """Identity: with one known variance the naive probit is right for readings, though not for true values."""
    fit, plain = (
        mle.OrdinalMixed("rating ~ x + w", study(), link="probit", **options).fit(inference="asymptotic")
        for options in (KNOWN, {})
    )
    new = {"x": [-1, 2], "w": [0, 1]}
    expected = plain.predict(new, interval=True).to_numpy()
    assert fit.predict(new, x="measured", interval=True).to_numpy() == pytest.approx(expected, abs=1e-5)
    assert fit.quantile_residuals(1).to_numpy() == pytest.approx(plain.quantile_residuals(1).to_numpy(), abs=1e-4)
    lowest = special.ndtr(fit.params.iloc[0] - pd.DataFrame(new) @ fit.params[["x", "w"]])
    assert fit.predict(new, x="true")[0].to_numpy() == pytest.approx(lowest)
    with pytest.raises(mle.InputError, match="true or measured"):
        fit.predict(new)


def test_a_marginal_effect_averages_over_true_values_and_not_readings():
    """Identity: for a count it is the slope times the mean count, which is predicted from the readings."""
    fit = fitted("count")
    expected = fit.params[["count[r]", "count[w]"]].to_numpy() * fit.predict().to_numpy().mean()
    assert fit.marginal_effects(["r", "w"])["estimate"].to_numpy() == pytest.approx(expected, rel=1e-6)
    ratio = fit.contrast({"r": 1}, {"r": 0}, scale="ratio")["estimate"].iloc[0]
    assert ratio == pytest.approx(np.exp(fit.params["count[r]"]))


@pytest.mark.parametrize("name", ["probit of two", "count"])
def test_a_large_simulation_gives_its_parameters_back(name):
    """Behaviour: within four standard errors, which the naive slope is not."""
    fit = fitted(name)
    large = fit.model.with_data(pd.concat([fit.model.data] * 25, ignore_index=True))
    again = large.with_data(large.simulate(fit.params, 1)).fit()
    assert (abs(again.params - fit.params) / again.bse).max() < 4
    slope = "r" if "r" in fit.params else "count[r]"
    assert (fit.params[slope] - again.naive()["estimate"][slope]) / again.bse[slope] > 4


@each_model
def test_saving_and_sensitivity(name, tmp_path):
    """Identities: a saved fit is the same, and without error the sensitivity table shows the naive slope."""
    fit = fitted(name)
    fit.save(tmp_path / "fit.json")
    assert mle.load(tmp_path / "fit.json").summary() == fit.summary()
    if len(fit.spec.arrays.columns) == 1:
        table = fit.sensitivity(error_var=[0, 50])
        slope = fit.params.index[fit.spec.arrays.slopes[0]]
        assert table[slope].iloc[0] == pytest.approx(fit.naive()["estimate"][slope], abs=1e-3)
        assert table["status"].tolist() == ["", "infeasible"]


def test_boundaries_and_separation_are_named():
    """Behaviour."""
    table = study().assign(
        count=lambda t: np.rint(np.exp(1 + 0.5 * t.x)), g=lambda t: np.argsort(np.argsort(t.rating)) % 40
    )
    assert mle.PoissonInverseGaussian("count ~ x", table, **KNOWN).fit().status == {"tau": "boundary"}
    assert mle.OrdinalMixed("rating ~ x + (1 | g)", table, **KNOWN).fit().status == {"sd[Intercept|g]": "boundary"}
    table = study().assign(rare=lambda t: 1.0 * (t.rating == 0) * (t.index < 12))
    with pytest.warns(mle.FitWarning, match="where rare is"):
        fit = mle.OrdinalMixed("rating ~ x + rare", table, **KNOWN).fit()
    assert fit.status == {"rare": "unbounded"}
    assert fit.details["supremum"]
    assert 0 < fit.bse["x"] < 1


def test_a_profile_interval_and_a_test_of_the_shift():
    """Identity: the profile's ends of a nearly quadratic likelihood are Wald's, and the two tests agree."""
    fit, model = fitted("probit of two"), MODELS["probit of two"]()
    assert fit.conf_int(method="profile", names="w").to_numpy() == pytest.approx(
        fit.conf_int(names="w").to_numpy(), abs=0.01
    )
    with pytest.warns(mle.FitWarning, match="replicate_shift=True"):
        even = mle.OrdinalMixed(model.formula, study(240, 3), **{**model.options, "replicate_shift": False}).fit()
    assert mle.lr_test(even, fit).statistic == pytest.approx(fit.tvalues["shift[b]"] ** 2, rel=0.2)


def test_readings_that_differ_between_clusters_are_doubted():
    """Behaviour."""
    with pytest.warns(mle.FitWarning, match="between clusters of g"):
        mle.OrdinalMixed("rating ~ x + (1 | g)", study().eval("x = x + 2 * sin(g)"), **KNOWN)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("rating ~ x + w", {"error_var": {"x": 5}}, "no variance.*largest feasible error variance of x"),
        ("rating ~ x + w", {"reliability": {"x": 0.22}, "link": "probit"}, "lowest feasible reliability of x"),
        ("rating ~ x + I(x**2)", KNOWN, "not linear in the mismeasured x"),
        ("rating ~ x * v", {"error_var": {"x": 0.4, "v": 0.2}}, "x:v is not linear in the mismeasured x and v"),
        ("rating ~ I(w / x)", KNOWN, "not linear"),
        ("rating ~ x + offset(x)", KNOWN, "cannot be in an offset"),
        ("rating ~ x + (1 + x | g)", KNOWN, "random slope"),
        ("rating ~ x + age + (1 | g)", {"error_var": {"age": 1, "x": 0.4}}, "x for each row and age for each g"),
        ("rating ~ age + (1 | g)", {"error_sd": {"age": "s_sd"}}, "but s_sd is not"),
        ("rating ~ x", {"scale": "x", **KNOWN}, "cannot be a term of scale="),
        ("rating ~ x", {"validation": {"x": "a"}}, "x equals a wherever"),
        ("rating ~ x + w", {"validation": {"x": "w"}}, "one role"),
        ("rating ~ x", {"validation": "a"}, "must say which column"),
        ("rating ~ x", {"error_var": {"rating": 1}}, "is the response"),
        ("rating ~ x", {"error_var": {"z": 1}}, "no covariate"),
        ("rating ~ x", {"replicate_shift": True}, "needs replicates="),
        ("count + rating ~ x", KNOWN, "for one response"),
    ],
)
def test_refusals(formula, options, message):
    """Behaviour."""
    family = mle.OrdinalMixed if formula.startswith("rating") else mle.PoissonInverseGaussian
    with pytest.raises(mle.InputError, match=message):
        family(formula, study().eval("age = 30 + g"), **options).fit()
