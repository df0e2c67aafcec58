"""Layouts, and plans whose simulated data must show the figures that were stated."""

import numpy as np
import pytest

import mle_reference as mle

layouts = mle.layouts


def test_a_parallel_trial_has_its_allocation_and_monotone_dropout():
    table = layouts.parallel(300, arms=["usual", "new", "new"], visits=4, dropout=[0.1, 0.3])
    last = table[table["visit"] == 3].groupby("arm", observed=True)["dropped"]
    assert (last.size().to_dict(), last.sum().to_dict()) == ({"usual": 100, "new": 200}, {"usual": 10, "new": 60})
    assert table.groupby("person")["dropped"].is_monotonic_increasing.all() and not table["dropped"][::4].any()


def test_clusters_of_several_sizes_are_alike_in_both_arms():
    sizes = layouts.cluster_randomised(12, [10, 20, 60]).groupby(["arm", "cluster"]).size()
    assert sizes[0].tolist() == sizes[1].tolist() == [10, 20, 60] * 2


@pytest.mark.parametrize(("cohort", "people"), [(False, 72), (True, 18)])
def test_a_wedge_crosses_over_in_steps(cohort, people):
    table = layouts.stepped_wedge(6, 3, steps=3, cohort=cohort)
    assert table.groupby("period", observed=True)["arm"].sum().tolist() == [0, 6, 12, 18]
    assert table["person"].nunique() == people


@pytest.mark.parametrize(("between", "varying"), [(None, [2, 2]), ("people", [1, 2]), ("items", [2, 1])])
def test_people_meet_every_item(between, varying):
    table = layouts.people_by_items(10, 10, between=between, dropout=0.1)
    assert [table.groupby(name)["arm"].nunique().max() for name in ("person", "item")] == varying
    assert table["dropped"].sum() == 10 and table.groupby("item")["dropped"].mean().max() < 0.5


@pytest.mark.parametrize("link", ["logit", "cloglog"])
def test_the_control_arm_has_its_shares_over_clusters_and_covariates(link):
    table = layouts.cluster_randomised(4000, 5, dropout=0.2).assign(age=lambda t: 40 + t.index % 31)
    shares = {"worse": 0.1, "same": 0.6, "better": 0.3}
    figures = {"shares": shares, "effect": {"arm": 1}, "icc": 0.3, "params": {"age": 0.05}, "link": link}
    plan = mle.plan(mle.OrdinalMixed, "y ~ arm + age + (1 | cluster)", table, **figures)
    data = plan.simulate(1)
    assert data["y"].isna().tolist() == table["dropped"].tolist()
    found = data[data["arm"] == 0]["y"].value_counts(normalize=True).to_dict()
    assert found == pytest.approx(shares, abs=0.025)  # three errors, with a design effect of 2
    variance, noise = plan.params["sd[Intercept|cluster]"] ** 2, np.pi**2 / (3 if link == "logit" else 6)
    assert variance / (variance + noise) == pytest.approx(0.3, abs=1e-5)


def test_a_counts_mean_is_the_populations():
    """Identity: the mean of a lognormal."""
    table, spreads = layouts.cluster_randomised(10, 5), {"tau": 0.5, "sd[Intercept|cluster]": 0.6}
    plan = mle.plan("negbin", "n ~ arm + (1 | cluster)", table, mean=3, effect={"arm": -0.3}, params=spreads)
    assert plan.params.tolist()[:2] == pytest.approx([np.log(3) - 0.18, -0.3], abs=1e-5)


@pytest.mark.parametrize(
    ("formula", "keywords", "message"),
    [
        ("y ~ arm", {}, "Give either"),
        ("y ~ arm", {"shares": [20, 30, 50]}, "add up to 1"),
        ("y ~ arm", {"mean": 2.5}, "For a scale"),
        ("y ~ arm", {"mean": 0.5, "icc": 0.1}, "needs a random intercept"),
        ("y ~ arm", {"shares": [0.1, 0.2, 0.6, 0.1], "thresholds": "equidistant"}, "The nearest are"),
        ("y ~ arm + (1 | cluster)", {"mean": 0.5}, "no value for 'sd"),
        ("y ~ arm + (1 | cluster/person)", {"mean": 0.5, "icc": {"cluster": 0.3, "person": 0.1}}, "inner grouping"),
    ],
)
def test_figures_that_make_no_plan_are_named(formula, keywords, message):
    with pytest.raises(mle.InputError, match=message):
        mle.plan("ordinal", formula, layouts.cluster_randomised(6, 5, visits=2), **keywords)


def test_a_plan_of_counts_says_what_tau_is():
    """Behaviour."""
    with pytest.raises(mle.InputError, match=r"overdispersion.*Poisson counts give tau=0"):
        mle.plan(mle.NegativeBinomial, "y ~ arm", mle.layouts.parallel(40), mean=2, effect={"arm": 0.5})
