"""Survey designs."""

import json
from pathlib import Path

import gee_cases
import numpy as np
import pandas as pd
import pytest
from gee_cases import same, survey
from scipy import stats

import mle_reference as mle
from mle_reference.resampling.schemes import scheme

SVYOLR = json.loads(Path(gee_cases.__file__).with_name("svyolr.json").read_bytes())
ROWS = {"sampling_weights": "w", "strata": "stratum", "population": "people"}
WHOLE = {"groups": "unit", "sampling_weights": "w", "strata": "stratum", "population": "units"}
DESIGNS = {
    "rows": {"sampling_weights": "w"},
    "stratified rows": ROWS,
    "clusters": {"groups": "g", "sampling_weights": "w"},
    "stratified clusters": {**WHOLE, "population": None},
    "equal weights": {"groups": "unit", "strata": "stratum"},
    "finite population": WHOLE,
    "probit": {**WHOLE, "link": "probit"},
    "loglog": {**WHOLE, "link": "loglog"},
    "missing": WHOLE,
    "subpopulation": {**WHOLE, "sampling_weights": "inside"},
    "subpopulation of rows": {**ROWS, "sampling_weights": "inside"},
}


def model(data=None, formula="y ~ x + z", **options):
    data = survey() if data is None else data
    return mle.OrdinalGEE(formula, data.assign(inside=data["w"] * data["domain"]), **options)


@pytest.mark.parametrize("name", DESIGNS)
def test_against_svyolr(name):
    """Outside figure: R's survey 4.1-1, by tests/helpers/svyolr.R."""
    fit = model(formula="y ~ holed + z" if name == "missing" else "y ~ x + z", **DESIGNS[name]).fit()
    np.testing.assert_allclose(fit.params, SVYOLR[name]["params"], atol=1e-6)
    np.testing.assert_allclose(np.ravel(fit.cov_params()), SVYOLR[name]["cov"], atol=1e-6)


def test_a_subpopulation_has_its_own_units_less_its_own_strata():
    """Identity, as R's degf(subset(...)). Even units keep that interval by default, and uneven ones get a wider one."""
    fit = model(**DESIGNS["subpopulation"]).fit(inference="asymptotic")
    inside = survey().query("domain")
    assert fit.df_inference == inside["g"].nunique() - inside["stratum"].nunique() == 17 and fit.nobs == len(inside)
    np.testing.assert_allclose(fit.conf_int()["upper"], fit.params + stats.t.ppf(0.975, 17) * fit.bse)
    assert "30 sampling units in 5 strata" in str(fit.analysis())
    default = fit.model.fit()
    same(default, fit, 1e-12)
    assert (default.conf_int()["upper"] > fit.conf_int()["upper"]).all()
    even = gee_cases.clustered(0, [60] * 40, rho=0.05).assign(s=lambda d: d["g"] // 4, w=lambda d: 1.0 * (d["s"] < 6))
    fit = mle.OrdinalGEE("y ~ x", even, groups="g", strata="s", sampling_weights="w").fit()
    np.testing.assert_allclose(fit.conf_int()["upper"], fit.params + stats.t.ppf(0.975, 24 - 6) * fit.bse)


@pytest.mark.parametrize("inference", ["small-sample", "asymptotic"])
def test_a_subpopulation_without_degrees_of_freedom_has_no_intervals(inference):
    """Behaviour: one unit in each of its strata."""
    data = gee_cases.clustered(0, [60] * 12).assign(s=lambda d: d["g"] // 3, w=lambda d: 1.0 * d["g"].isin([0, 3]))
    with pytest.warns(mle.FitWarning, match="no degrees of freedom"):
        fit = mle.OrdinalGEE("y ~ x", data, groups="g", strata="s", sampling_weights="w").fit(inference=inference)
    assert fit.table()[["p", "lower", "upper"]].isna().all(axis=None)
    assert fit.predict({"x": [0]}, interval=True)["lower"].isna().all(axis=None)


@pytest.mark.parametrize("factor", [1e-9, 1e12])
def test_the_weights_scale_and_the_rows_order_change_nothing(factor):
    """Identity."""
    data = survey()
    one = model(data, **WHOLE).fit()
    other = model(data.assign(w=data["w"] * factor).sample(frac=1, random_state=0), **WHOLE).fit()
    same(one, other, 1e-9)
    assert (one.qic, one.hit_rate) == pytest.approx((other.qic, other.hit_rate))
    pd.testing.assert_frame_equal(one.standard_errors(), other.standard_errors())
    pd.testing.assert_frame_equal(one.marginal_effects(), other.marginal_effects(), atol=1e-7)


def test_averages_are_weighted():
    """Identity: the weighted mean of the rows' own predictions."""
    data = survey()
    fit = model(data, **WHOLE).fit()
    change = np.average(fit.predict(data.assign(z=1)) - fit.predict(data.assign(z=0)), 0, data["w"])
    np.testing.assert_allclose(fit.contrast({"z": 1}, {"z": 0})["estimate"], change)
    np.testing.assert_allclose(fit.marginal_effects("z")["estimate"], change)


def test_a_stratum_taken_whole_adds_no_variance():
    """Identity: however its rows are split into units."""
    data = survey(units=(1, 6, 8))
    certain = data["stratum"] == 0
    with pytest.raises(mle.InputError, match="one sampling unit in stratum = 0"):
        model(data, **{**WHOLE, "population": None})
    halves = data.assign(unit=data["unit"].mask(certain, data["t"] % 2), units=data["units"].mask(certain, 2))
    same(model(data, **WHOLE).fit(), model(halves, **WHOLE).fit())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"correlation": "exchangeable"}, "needs correlation='independent'"),
        ({"group_weights": "units"}, "group_weights= cannot"),
        ({"scale_weights": "w"}, "scale_weights= cannot"),
        ({"population": "w"}, "varies in stratum = 0"),
        ({"population": "stratum"}, "is 0 in stratum = 0, which has 2 sampling units"),
        ({"sampling_weights": "x"}, "negative"),
        ({"sampling_weights": [1, 2]}, "name of a column"),
        ({"strata": "stratun"}, "Did you mean 'stratum'"),
        ({"strata": "y"}, "cannot also be"),
        ({"groups": "stratum", "population": None}, "only one sampling unit"),
    ],
)
def test_bad_designs_are_refused(options, message):
    """Behaviour."""
    with pytest.raises(mle.InputError, match=message):
        model(**{**WHOLE, **options})


def test_what_would_ignore_the_design_is_refused_or_doubted():
    """Behaviour."""
    for cov in ("model", "mancl-derouen"):
        with pytest.raises(mle.InputError, match="would ignore the survey's design"):
            model(**WHOLE).fit(cov=cov)
    same(model(groups=["g", "t"], sampling_weights="w").fit(), model(groups="g", sampling_weights="w").fit(), 1e-12)
    with pytest.warns(mle.FitWarning, match="design-based covariance is singular"):
        model(survey(units=(2, 2, 2)), **WHOLE).fit()


def test_saving_and_simulation_keep_the_design_whole(tmp_path):
    """Behaviour."""
    fit = model(**DESIGNS["subpopulation"]).fit()
    fit.save(tmp_path / "fit.json")
    same(mle.load(tmp_path / "fit.json").model.fit(), fit, 1e-12)
    drawn = fit.model.with_data(fit.model.simulate(fit.params, 1))
    assert drawn.fit().df_inference == 17 and drawn.data.index.equals(fit.model.data.index)
    assert not drawn.data["y"].equals(fit.model.data["y"])


def test_other_models_keep_their_options():
    """Behaviour."""
    keys = {"groups", "time", "correlation", "link", "levels", "reference", "group_weights", "scale_weights"}
    options = model(groups="g").options
    assert set(options) == keys and options["correlation"] == "independent"


@pytest.mark.parametrize("population", [pytest.param(None, marks=pytest.mark.slow), "units"])
def test_the_bootstraps_weights_give_a_total_its_design_variance(population):
    """Against the textbook variance of a total, within 3 Monte Carlo errors of 7%. Plain draws would give a half."""
    data = survey(units=(2,) * 10).assign(w=1.0)
    draw, _ = scheme(model(data, **{**WHOLE, "population": population}).fit(), "clusters")
    rng = np.random.default_rng(0)
    totals = [(rows := draw(rng).data)["w"] @ rows["x"] for _ in range(400)]
    unsampled = 1 - 2 / data.groupby("stratum")["units"].first() if population else 1
    variance = np.sum(unsampled * 2 * data.groupby(["stratum", "unit"])["x"].sum().groupby("stratum").var())
    assert np.var(totals) == pytest.approx(variance, rel=0.21)
    assert np.mean(totals) == pytest.approx(data["x"].sum(), abs=3 * np.sqrt(variance / 400))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["equal weights", "subpopulation", "stratified rows"])
def test_the_bootstrap_has_the_designs_spread_with_two_units_a_stratum(name):
    """Identity, within 3 Monte Carlo errors of 5%. Without the rescaling the spread would be 29% too small."""
    data = survey(units=(2,) * 100)
    fit = model(data.assign(w=2 + data["stratum"] % 3 + data["y"]), **DESIGNS[name]).fit()
    result = mle.bootstrap(fit, 200, seed=1, workers=1, progress=False)
    assert result.counts["ok"] == 200
    np.testing.assert_allclose(result.bse, fit.bse, rtol=0.15)


def test_a_surveys_bootstrap_is_not_studentized():
    """Behaviour."""
    result = mle.bootstrap(model(**DESIGNS["equal weights"]).fit(), 3, seed=1, workers=1, progress=False)
    assert "Rao and Wu" in result.notes[0] and result.counts["ok"] == 3
    with pytest.raises(mle.InputError, match="no standard errors of their own"):
        result.conf_int(method="studentized")


def test_means_comparisons_and_shares_are_weighted_and_use_the_designs_t():
    """Identity: whole weights give the averages of repeated rows."""
    data = survey().assign(w=lambda d: np.ceil(d["w"] / 40).astype(int), f=lambda d: d["t"].clip(upper=2).astype(str))
    fit = model(data, "y ~ x * f + z", **WHOLE).fit()
    copies = data.loc[data.index.repeat(data["w"])].reset_index(drop=True)
    repeated = model(copies, "y ~ x * f + z", groups="g", correlation="independent").fit()
    means = [each.means("f", scale="score", weights="proportional")["estimate"] for each in (fit, repeated)]
    np.testing.assert_allclose(*means, atol=1e-6)
    shares = [each.category_shares("f")[["observed", "expected"]] for each in (fit, repeated)]
    np.testing.assert_allclose(*shares, atol=1e-6)
    fit = fit.model.fit(inference="asymptotic")
    pairs, terms = fit.pairwise("f", adjust="none"), fit.wald_test_terms()
    np.testing.assert_allclose(pairs["p"], 2 * stats.t.sf(pairs["t"].abs(), 25))
    np.testing.assert_allclose(terms["p"], stats.f.sf(terms["statistic"] / terms["df"], terms["df"], 25))


def test_influence_leaves_out_one_sampling_unit():
    """Identity, in the stratum whose other unit would be alone if the design did not stay whole."""
    data = survey()
    fit = model(data, **WHOLE).fit()
    without = model(data[data["g"] > 0], sampling_weights="w").fit()
    np.testing.assert_allclose(fit.influence(only=[(0, 0)]).iloc[0], without.params - fit.params, atol=1e-6)


def test_the_simulated_dependence_is_the_populations():
    """Behaviour: sampling by the response must not pass for a correlation. Its Monte Carlo error is about 0.015."""
    data = gee_cases.clustered(0, [40] * 200, rho=0, slope=0)
    chance = np.array([0.1, 0.2, 0.5, 1])[data["y"]]
    sample = data.assign(w=1 / chance)[np.random.default_rng(0).random(len(data)) < chance]
    assert abs(mle.OrdinalGEE("y ~ z", sample, groups="g", sampling_weights="w").spec.dependence) < 0.05
