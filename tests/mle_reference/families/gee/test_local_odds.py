"""Working correlations by local odds ratios."""

import numpy as np
import pandas as pd
import pytest
from gee_cases import (
    LINKS,
    LOCAL_ODDS,
    TRUTH,
    assert_solves_the_textbook_equations,
    awkward,
    awkward_model,
    clustered,
    respiratory,
    same,
)
from scipy import optimize
from support import table

import mle_reference as mle
from mle_reference.families.gee.association import log_tables
from mle_reference.families.gee.raking import rake


@pytest.mark.parametrize(
    ("structure", "link", "time"),
    [*zip(LOCAL_ODDS, LINKS, "ttt", strict=False), ("uniform", "loglog", None), ("time-exchangeable", "logit", None)],
)
@pytest.mark.filterwarnings("ignore:.*that it was estimated")
def test_against_explicit_matrices(structure, link, time):
    """Independent calculation, with missing visits, an offset and both kinds of weight."""
    assert_solves_the_textbook_equations(
        awkward_model(awkward(clusters=40), correlation=structure, link=link, time=time)
    )


@pytest.mark.parametrize("structure", ["uniform", "time-exchangeable"])
def test_pooled_odds_ratios_maximise_the_poisson_likelihood(structure):
    """Independent calculation: the table by a join, and a general optimiser over all its parameters."""
    data = awkward()
    pairs = data.merge(data, on="g").query("t_x != t_y")
    counts = pd.crosstab(pairs["y_x"], pairs["y_y"], pairs["w_x"], aggfunc="sum").fillna(0).to_numpy()

    def scores(v):
        return v[4] * np.arange(4) if structure == "uniform" else np.append(0, v[4:])

    def loss(v):
        eta = v[:4] + v[:4, None] + np.outer(scores(v), scores(v))
        return np.sum(np.exp(eta) - counts * eta) / counts.sum()

    steps = np.diff(scores(optimize.minimize(loss, [1, 1, 1, 1, 0.5, 1, 1.5], jac="3-point", tol=1e-10).x))
    found = awkward_model(correlation=structure, time=None).fit().local_odds_ratios()
    np.testing.assert_allclose(np.log(found.loc[1, 2]), np.outer(steps, steps), atol=1e-5)
    assert found.loc[1, 1].isna().all(axis=None)


def test_two_categories_give_each_tables_own_odds_ratio():
    """Identity."""
    data = table("respiratory").assign(status=lambda d: d["status"] > d["status"].median())
    fit = respiratory(data, correlation="category-exchangeable").fit()
    wide = data.pivot_table("status", "patient", "visit")
    (a, b), (c, d) = pd.crosstab(wide[2], wide[4]).to_numpy()
    assert fit.local_odds_ratios().loc[2, 4].iloc[0, 0] == pytest.approx(a * d / (b * c))


@pytest.mark.parametrize("structure", LOCAL_ODDS)
def test_wine_needs_no_repair_no_time_and_no_order(structure):
    """Identity: shuffled rows."""
    wine = table("wine")
    one, other = (
        mle.OrdinalGEE("rating ~ warm + contact", data, groups="judge", correlation=structure).fit()
        for data in (wine, wine.sample(frac=1, random_state=0))
    )
    same(one, other, 1e-7)
    assert one.converged and not one.details["repaired_clusters"] and "order of rows" not in " ".join(one.notes)


def test_the_exchangeable_repair_points_here():
    """Behaviour."""
    fit = mle.OrdinalGEE("rating ~ warm + contact", table("wine"), groups="judge", correlation="exchangeable").fit(
        cov="model"
    )
    assert any("repaired in 9 of 9" in note and "correlation='uniform'" in note for note in fit.notes)


def test_only_a_matrix_that_is_not_positive_definite_is_repaired():
    """Behaviour: pairs that disagree give a negative association, which a cluster of twelve cannot have."""
    data = clustered(1, [2] * 80 + [12], rho=0, slope=0.3)
    flipped = (data["t"] == 1) & (data["g"] < 45)
    data["y"] = data["y"].mask(flipped, 3 - data["y"].shift(fill_value=0))
    fit = assert_solves_the_textbook_equations(mle.OrdinalGEE("y ~ x", data, groups="g", correlation="uniform"))
    assert any("repaired in 1 of 81 clusters" in note and "not positive definite" in note for note in fit.notes)


@pytest.mark.parametrize("structure", LOCAL_ODDS)
@pytest.mark.parametrize("opposite", [False, True])
def test_an_infinite_odds_ratio_is_made_finite_and_disclosed(structure, opposite):
    """Behaviour."""
    data = clustered(2, [2] * 60)
    first = data.groupby("g")["y"].transform("first")
    data["y"] = first.mask(opposite & (data["t"] == 1), 3 - first)
    fit = mle.OrdinalGEE("y ~ x + z", data, groups="g", time="t", correlation=structure).fit()
    ratios = np.log(fit.local_odds_ratios().loc[0, 1].to_numpy())
    assert fit.converged and np.isfinite(ratios).all() and (ratios.sum() < 0) == opposite
    assert any("infinite" in note and "were added" in note for note in fit.notes)


def test_times_that_never_meet_take_the_uniform_odds_ratio():
    """Identity."""
    data = clustered(3, [3] * 80).query("t != 2 * (g % 2)")
    by_times, uniform = (
        mle.OrdinalGEE("y ~ x", data, groups="g", time="t", correlation=name).fit() for name in LOCAL_ODDS[1::-1]
    )
    assert any("For 1 pair of times" in note and "uniform" in note for note in by_times.notes)
    np.testing.assert_allclose(by_times.local_odds_ratios().loc[0, 2], uniform.local_odds_ratios().loc[0, 2])


def test_tables_that_say_nothing_give_independence():
    """Identity."""
    data = clustered(4, [3] * 30)
    model = mle.OrdinalGEE("y ~ x", data.assign(day=data.index), groups="g", time="day", correlation="uniform")
    with pytest.warns(mle.FitWarning, match="leave time= out"):
        same(model.fit(), mle.OrdinalGEE("y ~ x", data, groups="g", correlation="independent").fit())


@pytest.mark.parametrize("strength", [-8, 0.5, 8, 25])
def test_raking_meets_extreme_margins_and_keeps_the_odds_ratios(strength):
    """Identity."""
    rng, association = np.random.default_rng(0), log_tables(np.array([strength], float), np.arange(5.0))[0]
    for spread in (0.1, 3, 30):
        rows, columns = (p / p.sum() for p in np.exp(rng.normal(0, spread, (2, 5))))
        effects, joint = np.zeros(5), np.empty((5, 5))
        rake(association, rows, columns, effects, joint, 1e-10)
        np.testing.assert_allclose([joint.sum(axis=1), joint.sum(axis=0)], [rows, columns], rtol=1e-9)
        with np.errstate(all="ignore"):
            ratios = np.diff(np.diff(np.log(np.where(joint > 1e-290, joint, np.nan))), axis=0)
        np.testing.assert_allclose(ratios[np.isfinite(ratios)], strength)


@pytest.mark.parametrize("link", LINKS)
def test_rows_that_are_all_but_certain_need_no_repair(link):
    """Behaviour."""
    data = clustered(5, [4] * 60)
    far = data["g"] < 4
    data.loc[far, "x"], data.loc[far, "y"] = np.where(data["g"] % 2, 40, -40)[far], 3 * (data["g"] % 2)[far]
    fit = mle.OrdinalGEE("y ~ x", data, groups="g", correlation="uniform", link=link).fit()
    assert fit.converged and not fit.details["repaired_clusters"]


def test_comparison_analysis_and_saving(tmp_path):
    """Behaviour."""
    comparison = respiratory().compare_structures(["independent", *LOCAL_ODDS])
    assert comparison.table()["converged"].all() and not comparison.table()["repaired"].any()
    for name in LOCAL_ODDS:
        fit = comparison.fits[name]
        fit.save(tmp_path / "fit.json")
        loaded = mle.load(tmp_path / "fit.json")
        pd.testing.assert_frame_equal(loaded.local_odds_ratios(), fit.local_odds_ratios())
        assert "Local odds ratio" in str(loaded.analysis())
        assert np.linalg.eigvalsh(loaded.working_correlation())[0] > 0
    with pytest.raises(mle.InputError, match="uniform, category-exchangeable"):
        comparison.fits["independent"].local_odds_ratios()


@pytest.mark.parametrize(
    ("sizes", "time", "message"),
    [([700, 5], None, "up to 666 rows"), ([200, 5], "t", "Leave time= out"), ([4] * 9, "z", "'uniform' without time=")],
)
def test_limits_are_refused_by_name(sizes, time, message):
    """Behaviour."""
    with pytest.raises(mle.InputError, match=message):
        mle.OrdinalGEE("y ~ x", clustered(0, sizes), groups="g", time=time, correlation="uniform")


@pytest.mark.slow
def test_convergence_and_coverage_with_14_clusters():
    """Behaviour: every uniform fit converges, and Mancl-DeRouen covers 93% to 97%."""
    covered = []
    for seed in range(1_000):
        model = mle.OrdinalGEE("y ~ x + z", clustered(seed, [15] * 14), groups="g", correlation="uniform")
        fit = model.fit(cov="mancl-derouen")
        assert fit.converged
        covered.append(pd.Series(TRUTH).between(*fit.conf_int().to_numpy().T))
    assert pd.DataFrame(covered).mean().between(0.93, 0.97).all()


def test_a_search_that_is_cut_short_repairs_nothing():
    """Behaviour."""
    with pytest.warns(mle.FitWarning, match="did not converge"):
        fit = respiratory(correlation="uniform").fit(maxiter=1)
    assert not fit.converged and not fit.details["repaired_clusters"]


@pytest.mark.parametrize("structure", LOCAL_ODDS)
def test_the_plot_shows_the_fits_odds_ratios(structure):
    """Identity."""
    from bayes_models.families.gee.plots import local_odds_ratios

    fit = respiratory(correlation=structure).fit()
    ax, ratios = local_odds_ratios(fit).axes[0], fit.local_odds_ratios()
    by_times = structure == "category-exchangeable"
    shown = ratios.xs("1|2", level=1).xs("1|2", level=1, axis=1) if by_times else ratios.loc[1, 2]
    np.testing.assert_allclose(np.exp(ax.images[0].get_array().filled(np.nan)), shown)
    assert len(ax.texts) == shown.count().sum()
