"""`ErrorsInVariables` through the regression core: groupings, surveys, censoring and validation."""

import json
import pickle
from pathlib import Path

import normal_tables
import numpy as np
import pandas as pd
import pytest
from normal_tables import clinics
from scipy import stats

import mle_reference as mle
from mle_reference.latent.problem import Marginal
from mle_reference.numerics.optimise import jacobian

pytestmark = pytest.mark.filterwarnings("ignore::mle_reference.FitWarning")
R = json.loads(Path(normal_tables.__file__).with_name("lmer.json").read_text())
KNOWN = {"error_var": {"x": 0.25}}
TOBIT = {"censored": "side", **KNOWN}


def fitted(formula, table=None, **keywords):
    return mle.ErrorsInVariables(formula, clinics() if table is None else table, **keywords).fit()


@pytest.mark.parametrize("stated", [False, True])
@pytest.mark.parametrize("formula", [name for name in R if "~" in name])
def test_without_error_it_is_lmer_with_lmertests_intervals(formula, stated):
    """Outside figures. A stated error of 0 adds the readings' own density, unless the covariate has a random slope."""
    name = "week" if "week" in formula else "arm"
    fit, theirs = fitted(formula, error_var={name: 0} if stated else None), R[formula]
    table = fit.table().iloc[: len(theirs["df"])]
    readings = -fit.nobs / 2 * np.log(2 * np.pi * np.e * fit.params[f"var[{name}]"]) if hasattr(fit, "naive") else 0
    if name == "arm" and stated:  # one reading for each cluster
        readings *= 12 / fit.nobs
    assert fit.converged and fit.llf - readings == pytest.approx(theirs["llf"][0], abs=1e-6)
    assert [*table["estimate"], fit.params["residual_var"]] == pytest.approx(
        theirs["coefficients"] + theirs["residual_var"], rel=1e-5
    )
    assert table["df"].tolist() == pytest.approx(theirs["df"], rel=1e-3)
    assert (table["upper"] - table["estimate"]).tolist() == pytest.approx(theirs["half"], rel=1e-4)


@pytest.mark.parametrize("stated", [None, {"x": 0}])
def test_without_error_it_is_survreg_and_svyglm(stated):
    """Outside figures."""
    tobit, theirs = fitted("limited ~ x + arm", censored="side", error_var=stated), R["survreg"]
    assert tobit.params.iloc[:4].tolist() == pytest.approx(theirs["coefficients"] + theirs["residual_var"], rel=1e-6)
    assert tobit.bse.iloc[:3].tolist() == pytest.approx(theirs["se"], rel=1e-6)
    assert stated or tobit.llf == pytest.approx(theirs["llf"][0], abs=1e-6)
    design = {"groups": "g", "strata": "stratum", "sampling_weights": "weight"}
    survey = mle.ErrorsInVariables("y ~ x + arm", clinics(), error_var=stated, **design).fit(cov="robust")
    assert survey.params.iloc[:3].tolist() == pytest.approx(R["svyglm"]["coefficients"], rel=1e-6)
    assert survey.bse.iloc[:3].tolist() == pytest.approx(R["svyglm"]["se"], rel=1e-5)


@pytest.mark.parametrize(
    "stated",
    [
        KNOWN,
        {"reliability": {"x": 0.8}},
        {"replicates": {"x": ["x", "again"]}},
        {"error_sd": {"x": "x_sd", "y": "y_sd"}},
    ],
)
def test_with_no_censored_row_it_is_the_closed_forms_maximum(stated):
    """Identity between two separate likelihoods, by the parameters' names."""
    closed = mle.ErrorsInVariables("y ~ x + arm", clinics(), **stated).fit(ddof=0)
    core = fitted("y ~ x + arm", clinics().assign(none=0), censored="none", **stated)
    assert sorted(core.params.index) == sorted(closed.params.index)
    assert core.llf == pytest.approx(closed.llf, abs=1e-7)
    assert core.params[closed.params.index].tolist() == pytest.approx(closed.params.tolist(), rel=1e-5)
    assert core.true_values().to_numpy() == pytest.approx(closed.true_values().to_numpy(), rel=1e-5)


@pytest.mark.parametrize(
    ("formula", "keywords", "nodes"),
    [
        ("limited ~ x * arm", TOBIT, 1),
        ("y ~ b + (1 | g)", {"error_var": {"b": 0.25}}, 3),
        ("y ~ x + (week | g)", {}, 1),
    ],
)
def test_derivatives_against_differences(formula, keywords, nodes):
    fit = fitted(formula, clinics(unit=30), **keywords)
    problem = fit.spec.problem()
    likelihood, x = Marginal(problem, nodes), problem.coordinates(fit.estimate.values) + 0.05
    at = likelihood.evaluate(x)
    assert jacobian(lambda y: np.array([likelihood.evaluate(y).value]), x)[0] == pytest.approx(at.gradient, abs=1e-5)
    assert jacobian(lambda y: likelihood.evaluate(y).gradient, x) == pytest.approx(at.hessian, abs=1e-4)
    assert jacobian(problem.report, x) == pytest.approx(problem.jacobian(x), abs=1e-5)


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_the_responses_units_origin_and_order_change_nothing(unit):
    """Identity."""
    table, formula = clinics(unit=unit).sample(frac=1, random_state=1), "limited ~ x + arm + (1 | g)"
    moved = fitted(formula, table.assign(limited=table["limited"] + 2020 * unit), **TOBIT)
    names, columns = ["x", "arm", "sd[Intercept|g]"], ["estimate", "se", "lower", "upper"]
    ours, plain = (fit.table().loc[names, columns].to_numpy() for fit in (moved, fitted(formula, **TOBIT)))
    assert ours / unit == pytest.approx(plain, rel=1e-4)


def test_a_random_term_is_tested_against_the_closed_form():
    """Identity: the smaller model's likelihood is at its own maximum, whatever its ``ddof``."""
    plain, mixed = fitted("y ~ x", **KNOWN), fitted("y ~ x + (1 | g)", **KNOWN)
    test = mle.lr_test(plain, mixed)
    assert (test.statistic, test.df) == pytest.approx((2 * (mixed.llf - plain.model.fit(ddof=0).llf), 1))
    with pytest.raises(mle.InputError, match="not nested"):
        mle.lr_test(fitted("y ~ x", variance_ratio=1), mixed)


def test_a_falling_transform_turns_the_sides_over():
    """Identity: the marks are about the column."""
    table = clinics().assign(rate=lambda t: np.exp(-t["limited"]), mark=lambda t: -t["side"])
    turned = fitted("-log(rate) ~ x", table, censored="mark", **KNOWN)
    assert turned.params.tolist() == pytest.approx(fitted("limited ~ x", **TOBIT).params.tolist(), rel=1e-8)


@pytest.mark.parametrize(
    ("formula", "keywords"),
    [
        ("y ~ x + arm + (1 | g)", KNOWN),
        ("limited ~ x + arm", TOBIT),
        ("y ~ x + arm", {"validation": {"x": "gold"}, "groups": "g"}),
    ],
)
def test_it_recovers_the_slope_that_the_naive_fit_misses(formula, keywords):
    """Simulated, with a true slope of 0.8."""
    fit = fitted(formula, clinics(1, clusters=1000), **keywords)
    assert abs(fit.params["x"] - 0.8) < 3 * fit.bse["x"] < 0.8 - fit.naive()["estimate"]["x"]


def test_simulation_keeps_limits_that_all_rows_share_and_each_censored_rows_own():
    fit = fitted("limited ~ x + (1 | g)", **TOBIT)
    new = fit.model.simulate(fit.params, seed=1)
    assert set(new["side"]) == {-1, 0, 1}
    assert (new["side"] == 1 * (new["limited"] == 4.5) - (new["limited"] == 1.8)).all()
    assert new["limited"].between(1.8, 4.5).all()
    table, limits = clinics(clusters=200), np.random.default_rng(1).uniform(1, 3, 1600)
    table = table.assign(side=-1 * (table["y"] < limits), y=np.maximum(table["y"], limits))
    fit = fitted("y ~ x", table, **TOBIT)
    new = fit.model.simulate(fit.params, seed=1)
    twice = (new["side"] < 0) & (table["side"] < 0)
    assert twice.any() and (new["y"] == table["y"])[twice].all()
    assert new["side"].mean() == pytest.approx(table["side"].mean(), abs=0.04)


def test_the_fits_analysis_and_its_saved_copy(tmp_path):
    fit = fitted("limited ~ x + arm + (1 | g)", censored="side", error_sd={"x": "x_sd", "limited": "y_sd"})
    fit.save(tmp_path / "fit.json")
    for copy in (mle.load(tmp_path / "fit.json"), pickle.loads(pickle.dumps(fit)), fit.model.fit(**fit.options)):
        assert copy.model.options == fit.model.options
        assert copy.params.tolist() == pytest.approx(fit.params.tolist(), rel=1e-9)
    assert fit.sensitivity(error_var=[0])["x"].iloc[0] == pytest.approx(fit.naive()["estimate"]["x"], rel=1e-4)
    assert fit.residuals().isna().tolist() == (clinics()["side"] != 0).tolist()
    assert stats.kstest(fit.quantile_residuals(seed=1), "norm").statistic < 0.1
    between = fit.params["sd[Intercept|g]"] ** 2
    assert fit.icc()["estimate"].iloc[0] == pytest.approx(between / (between + fit.params["residual_var"]))
    assert "below their value" in str(fit.summary())


def test_a_level_that_is_wholly_censored_is_named():
    table = clinics().assign(site=lambda t: np.where((t["side"] < 0) & (t["g"] < 6), "low", "a"))
    fit = fitted("limited ~ x + site", table, **TOBIT)
    assert fit.status["site[T.low]"] == "unbounded" and np.isfinite(fit.bse["x"])
    assert any("every response lies below its limit" in note for note in fit.notes)


def test_errors_that_explain_all_the_scatter_are_a_boundary_and_larger_ones_are_refused():
    table = clinics(clusters=40).assign(y=lambda t: t["x"] + 0.1 * t["y"])
    naive = fitted("y ~ x + (1 | g)", table).params
    fit = fitted("y ~ x + (1 | g)", table, error_var={"x": 1.05 * naive["residual_var"] / naive["x"] ** 2})
    assert fit.converged and fit.status == {"residual_var": "boundary"} and fit.params["residual_var"] == 0
    with pytest.raises(mle.InputError, match=r"largest feasible error variance of x is about 0\.0"):
        fitted("y ~ x + (1 | g)", table, error_var={"x": 0.1})


def test_a_one_for_values_under_the_limit_is_doubted():
    table = clinics().assign(side=lambda t: 1 * (t["side"] < 0))
    with pytest.warns(mle.FitWarning, match="where that is lowest"):
        fitted("limited ~ x", table, **TOBIT)


@pytest.mark.parametrize(
    ("formula", "keywords", "changes", "message"),
    [
        ("y ~ x + (1 | g)", {"variance_ratio": 1}, {}, "cannot be used with a random term"),
        ("y ~ x", {"scatter": False, **TOBIT}, {}, "cannot be used with censored="),
        ("y ~ x + (x | g)", KNOWN, {}, "cannot have a random slope"),
        ("y ~ x + (1 | g)", {"error_var": {"z": 0}}, {}, "z"),
        ("y ~ x", TOBIT, {"side": 2}, "none of those"),
        ("y ~ x", TOBIT, {"side": True}, "which side"),
        ("y ~ x", TOBIT, {"side": -1}, "0 uncensored rows"),
        ("y ~ x", TOBIT, {"y": lambda t: t["y"].where(t["side"] == 0)}, "give y its limit"),
        ("y ~ x + side", TOBIT, {}, "no other role"),
        ("y ~ x + (1 | g)", KNOWN, {"y": lambda t: t["b"]}, "constant within each g"),
        ("y ~ x + (1 | g)", KNOWN, {"y": lambda t: 2 * t["x"]}, "exact function"),
    ],
)
def test_refusals(formula, keywords, changes, message):
    with pytest.raises(mle.InputError, match=message):
        fitted(formula, clinics().assign(**changes), **keywords)


def pairs(differences, **keywords):
    old = np.linspace(50, 150, len(differences))
    table = pd.DataFrame({"old": old, "new": old + differences, "subject": np.arange(len(old)) // 4})
    return fitted("new ~ old", table, error_var={"old": 1}, **keywords)


def test_limits_of_agreement_are_bland_and_altmans():
    """Outside figures: the 17 pairs of peak flows in Bland and Altman (1986) have a mean of −2.1 and an sd of 38.8."""
    differences = np.array([-18, -35, -4, 6, -24, -43, 49, 62, -8, -12, -15, 30, 7, 1, -81, 73, -24.0])
    fit = pairs(differences)
    table = fit.limits_of_agreement(share=float(2 * stats.norm.cdf(2) - 1), method="bland-altman")
    assert table["estimate"].tolist() == pytest.approx([-2.1, -79.7, 75.5], abs=0.1)
    assert table.loc["mean difference", ["lower", "upper"]].tolist() == pytest.approx([-22.0, 17.8], abs=0.1)
    assert table.loc["upper limit", "se"] == pytest.approx(16.3, rel=0.03)  # theirs rounds to 3 s² / n
    assert (fit.limits_of_agreement(relative=True)["estimate"] != fit.limits_of_agreement()["estimate"]).all()


@pytest.mark.parametrize("keywords", [{}, {"groups": "subject"}])
def test_the_limits_intervals_cover(keywords):
    """Simulated: 24 pairs, alone or of 6 subjects. Each end should miss in 2.5% of 600 samples."""
    from mle_reference.families.eiv.agreement import limits

    rng, spec = np.random.default_rng(1), pairs(np.sin(np.arange(24)), **keywords).spec
    shared = rng.normal(size=(600, 6)).repeat(4, axis=1) if keywords else rng.normal(size=(600, 24))
    ends = np.array([limits(spec, each, 0.95).iloc[2, 2:] for each in 0.6 * shared + 0.8 * rng.normal(size=(600, 24))])
    assert 0.005 < np.mean(ends[:, 0] > 1.96) < 0.05 and 0.005 < np.mean(ends[:, 1] < 1.96) < 0.05


def test_limits_of_agreement_refuse_what_has_no_plain_difference():
    for fit, message in [
        (fitted("y ~ x + arm", **KNOWN), "compares two methods"),
        (fitted("limited ~ x", **TOBIT), "no censoring"),
    ]:
        with pytest.raises(mle.InputError, match=message):
            fit.limits_of_agreement()
    with pytest.raises(mle.InputError, match="between 0 and 1"):
        fitted("y ~ x", **KNOWN).limits_of_agreement(share=95)
