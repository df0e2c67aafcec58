"""Power by simulation, against Whitehead's formula, the test's level, and a loop over whole fits."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import mle_reference as mle
from mle_reference.errors import muted
from mle_reference.numerics.optimise import jacobian
from mle_reference.planning.logistic import LogisticTrial
from mle_reference.planning.power import _screens, _study
from mle_reference.planning.sizes import StudyTable

SHARES = [0.15, 0.25, 0.25, 0.2, 0.15]
QUIET = {"seed": 1, "workers": 1, "progress": False}


def cluster_trial(clusters=20, size=30, effect=0.6, family="ordinal", **figures):
    table = mle.layouts.cluster_randomised(clusters, size)
    figures = figures or {"shares": SHARES, "icc": 0.08}
    return mle.plan(family, "y ~ arm + (1 | cluster)", table, effect={"arm": effect}, **figures)


def test_a_parallel_trial_has_whiteheads_power_and_size():
    """Outside figure: Whitehead (1993)."""
    plan = mle.plan("ordinal", "y ~ arm", mle.layouts.parallel(100), shares=SHARES, effect={"arm": 0.6})
    found = mle.power(plan, "arm", size={"rows": [160, 340]}, replicates=600, **QUIET)
    treated = np.diff(stats.logistic.cdf(stats.logistic.ppf(np.cumsum(SHARES)[:-1]) - 0.6), prepend=0, append=1)
    information = 0.6**2 * (1 - np.sum(((SHARES + treated) / 2) ** 3)) / 12
    table = found.table()
    expected = stats.norm.cdf(np.sqrt(table.index * information) - 1.96)
    assert (np.abs(table["power"] - expected) < 3 * table["mc_error"]).all() and not table["failed"].any()
    # Three Monte Carlo errors of the power are an eighth of the size.
    assert found.needed(0.8) == pytest.approx((1.96 + stats.norm.ppf(0.8)) ** 2 / information, rel=0.12)


@pytest.mark.slow
def test_under_no_effect_the_power_is_the_level():
    table = mle.power(cluster_trial(effect=0), "arm", size={"cluster": [12, 30]}, replicates=1000, **QUIET).table()
    assert table["power"].tolist() == pytest.approx([0.05, 0.05], abs=3 * np.sqrt(0.05 * 0.95 / 1000))


@pytest.mark.slow
@pytest.mark.parametrize(
    "design",
    [
        {},
        {"clusters": 10, "size": [8, 40], "effect": 1.0},
        {"family": "binomial", "mean": 0.3, "icc": 0.05},
        {
            "family": "negbin",
            "size": 10,
            "effect": 0.4,
            "mean": 2,
            "params": {"tau": 0.5, "sd[Intercept|cluster]": 0.3},
        },
    ],
)
def test_the_quick_verdicts_are_those_of_whole_fits(design):
    """Identity: each replicate, from the same random numbers."""
    plan = cluster_trial(**design)
    (screen,) = _screens([_study(plan, "arm", None, None)], 0.05, 1000)
    with muted(), np.errstate(all="ignore"):
        quick = {seed: screen.rejects(seed, 0.05) for seed in range(1000, 1080)}
        whole = {seed: plan.model.with_data(plan.simulate(seed)).fit().wald_test("arm").pvalue < 0.05 for seed in quick}
    decided = [seed for seed in quick if quick[seed] is not None]
    assert len(decided) > 64 and 12 < sum(whole.values()) < 68
    assert [quick[seed] for seed in decided] == [whole[seed] for seed in decided]


@pytest.mark.parametrize(
    ("family", "figures"), [("ordinal", {"shares": SHARES}), ("binomial", {"mean": 0.3, "trials": 4})]
)
def test_the_screens_kernel_is_the_models_likelihood(family, figures):
    """Identity with the shared integrator but for a constant, and numerical derivatives."""
    table = (
        mle.layouts.cluster_randomised(6, [4, 9])
        .assign(year=lambda t: 2000 + t.index % 3)
        .sample(frac=1, random_state=1)
    )
    formula = "y ~ arm + year + offset(year / 10) + (1 | cluster)"
    plan = mle.plan(family, formula, table, effect={"arm": 0.6}, icc=0.1, **figures)
    model = plan.model.with_data(plan.simulate(1))
    y = model.data["y"]
    counts = np.eye(5)[y.cat.codes] if family == "ordinal" else 4 * np.column_stack([1 - y, y])
    trial = LogisticTrial(model.spec)
    evaluate, x = trial.likelihood(counts), np.linalg.solve(trial.to_params, plan.params)
    values = [(evaluate(each).value, model.loglike(trial.to_params @ each)) for each in (x, x + 0.05)]
    assert np.diff(values, axis=0)[0, 0] == pytest.approx(np.diff(values, axis=0)[0, 1], abs=1e-4)
    slopes = jacobian(lambda each: np.append(evaluate(each).value, evaluate(each).gradient), x)
    np.testing.assert_allclose(np.vstack([evaluate(x).gradient, evaluate(x).hessian]), slopes, atol=5e-3)


def test_a_run_resumes_and_a_size_does_not_depend_on_the_others(tmp_path):
    plan, path = cluster_trial(8, 10, 1.5), tmp_path / "power.jsonl"
    mle.power(plan, "arm", size={"cluster": [8, 12]}, replicates=4, checkpoint=path, **QUIET)
    resumed = mle.power(plan, "arm", size={"cluster": [8, 12]}, replicates=8, checkpoint=path, **QUIET)
    alone = mle.power(plan, "arm", size={"cluster": 12}, replicates=8, **QUIET)
    assert len(path.read_text().splitlines()) == 9 and resumed.table().loc[[12]].equals(alone.table())
    with pytest.raises(mle.InputError, match="another model, data or settings"):
        mle.power(plan, "arm = 1", size={"cluster": [8, 12]}, replicates=8, checkpoint=path, **QUIET)


@pytest.mark.parametrize(
    ("pilot", "wanted", "arms"), [((5, 4), 20, [10, 10]), ((4, 8), 30, [10, 20]), ((9, 9), 6, [3, 3])]
)
def test_clusters_keep_their_arms_and_their_dropout(pilot, wanted, arms):
    cluster = np.repeat(np.arange(sum(pilot)), 10)
    data = pd.DataFrame(
        {"site": cluster, "arm": np.where(cluster < pilot[0], "a", "b"), "y": np.arange(len(cluster)) % 3}
    )
    spec = mle.OrdinalMixed("y ~ arm + (1 | site)", data.assign(y=data["y"].mask(data.index % 10 == 0))).spec
    table = StudyTable.of(spec, ["arm"]).resized({"site": wanted}).data()
    assert table.groupby("arm")["site"].nunique().tolist() == arms
    assert table["y"].isna().mean() == pytest.approx(0.1) and (table.groupby("site").size() == 10).all()


def test_thinning_keeps_a_counterbalance_and_the_steps_of_a_wedge():
    figures = {"mean": 0.4, "effect": {"arm": 1}}
    crossed = mle.layouts.people_by_items(24, 8)
    plan = mle.plan("ordinal", "y ~ arm + (1|person) + (1|item)", crossed, icc={"person": 0.2, "item": 0.1}, **figures)
    table = StudyTable.of(plan.model.spec, ["arm"]).resized({"person": 12, "item": 4}).data()
    assert (table.groupby("item")["arm"].mean() == 0.5).all() and (table.groupby("person")["arm"].mean() == 0.5).all()
    wedge = mle.layouts.stepped_wedge(12, 5, steps=3)
    plan = mle.plan("ordinal", "y ~ arm + period + (1 | cluster)", wedge, icc=0.05, **figures)
    table = StudyTable.of(plan.model.spec, ["arm"]).resized({"cluster": 6}).data()
    assert table.groupby("period", observed=True)["arm"].sum().tolist() == [0, 10, 20, 30]


@pytest.mark.filterwarnings("ignore::mle_reference.FitWarning")
@pytest.mark.parametrize(
    ("family", "formula", "options"),
    [
        (mle.OrdinalGEE, "y ~ group", {"groups": "cluster"}),
        (mle.PoissonInverseGaussian, "n ~ group + ns(x, df=2)", {}),
        (mle.Binomial, "event ~ group + (1 | cluster)", {}),
        (mle.ErrorsInVariables, "z ~ group + x", {"error_var": {"x": 0.1}}),
    ],
)
def test_any_familys_pilot_finds_a_large_effect_and_not_its_own_null(family, formula, options):
    data, rng = cluster_trial(16, 10).simulate(1), np.random.default_rng(1)
    data = data.assign(group=data["arm"].map({0: "old", 1: "plus"}), x=rng.normal(size=160), n=rng.poisson(2, 160))
    fit = family(formula, data.assign(z=data["x"] + rng.normal(size=160), event=data["y"] > 3), **options).fit()
    size = {"cluster": 30} if fit.spec.group_columns else {"rows": 120}
    name = next(name for name in fit.params.index if "plus" in name)
    powers = [
        mle.power(fit, test, params={"group": 2.0}, size=size, replicates=8, **QUIET).table()["power"].item()
        for test in ("group", f"{name} = 2")
    ]
    assert powers[0] == 1 and powers[1] <= 0.25


def test_a_measurement_can_be_studied_with_fewer_rows_than_it_has_values():
    """Outside figure: Whitehead's formula without ties."""
    data = mle.layouts.parallel(200).assign(y=np.random.default_rng(1).lognormal(size=200))
    fit = mle.OrdinalMixed("y ~ arm", data).fit()
    row = mle.power(fit, "arm", params={"arm": 1.4}, size={"rows": 60}, replicates=40, **QUIET).table().iloc[0]
    assert row["power"] == pytest.approx(stats.norm.cdf(1.4 * np.sqrt(60 / 12) - 1.96), abs=0.16)  # three errors


def test_failed_fits_are_counted_and_do_not_reject():
    plan = mle.plan("ordinal", "y ~ arm", mle.layouts.parallel(20), mean=0.05, effect={"arm": 3})
    with pytest.warns(mle.FitWarning, match="count as not significant"):
        row = mle.power(plan, "arm", replicates=20, **QUIET).table().iloc[0]
    assert row["failed"] >= 5 and row["power"] <= 1 - row["failed"] / 20


def test_a_pilot_without_spread_warns_until_one_is_given():
    data = mle.layouts.cluster_randomised(8, 6).assign(y=np.arange(48) % 3)
    fit = mle.OrdinalMixed("y ~ arm + (1 | cluster)", data).fit()
    with pytest.warns(mle.FitWarning, match="may be too high"):
        mle.power(fit, "arm", params={"arm": 1}, replicates=2, **QUIET)
    found = mle.power(fit, "arm", params={"arm": 1}, icc=0.1, replicates=2, **QUIET)
    assert found.params["sd[Intercept|cluster]"] == pytest.approx(np.sqrt(np.pi**2 / 3 / 9), rel=1e-5)


def test_needed_says_when_it_extrapolates_and_the_plot_shows_the_table():
    plan = mle.plan("ordinal", "y ~ arm", mle.layouts.parallel(60), shares=SHARES, effect={"arm": 1.0})
    found = mle.power(plan, "arm", size={"rows": [30, 60]}, replicates=100, **QUIET)
    with pytest.warns(mle.FitWarning, match="outside those that were simulated"):
        assert found.needed(0.95) > 60
    assert found.plot().axes[0].lines[0].get_ydata().tolist() == found.table()["power"].tolist()


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"test": "amr"}, "Did you mean 'arm'"),
        ({"test": "sd[Intercept|cluster]"}, "no Wald test"),
        ({"size": {"clustr": [10]}}, "Did you mean 'cluster'"),
        ({"size": [10, 20]}, "says what to vary"),
        ({"size": {"cluster": [10.5]}}, "whole number"),
        ({"params": {"arm": np.nan}}, "finite"),
        ({"alpha": 5}, "between 0 and 1"),
    ],
)
def test_bad_input_is_named(keywords, message):
    with pytest.raises(mle.InputError, match=message):
        mle.power(cluster_trial(8, 5), **{"test": "arm", **keywords})


def test_clusters_that_the_likelihood_ignores_are_refused():
    with warnings.catch_warnings(action="ignore"):
        fit = mle.OrdinalMixed("y ~ arm", cluster_trial(12, 5).simulate(1), groups="cluster").fit()
    with pytest.raises(mle.InputError, match="as independent"):
        mle.power(fit, "arm")
