"""Mixed models of surveys, with a weight at each stage, and standard errors by units that hold their clusters."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from survey_tables import pupils

import mle_reference as mle
from mle_reference.numerics.optimise import jacobian

MIXED = "count ~ x + (1 | school)"


def poisson(data, formula=MIXED, **design):
    return mle.PoissonInverseGaussian(formula, data, tau=0, **design)


def by_school(data, params, weights):
    """Each school's log-likelihood, on a plain grid of its effect."""
    grid = np.linspace(-8, 8, 801)
    means = np.exp((params[0] + params[1] * data.x.to_numpy())[:, None] + params[2] * grid)
    logs = stats.poisson.logpmf(data["count"].to_numpy()[:, None], means) * weights.to_numpy()[:, None]
    return special.logsumexp(pd.DataFrame(logs).groupby(data.school).sum() + stats.norm.logpdf(grid), axis=1) + np.log(
        0.02
    )


@pytest.mark.parametrize("rescale", ["size", "effective", "none"])
def test_two_levels_against_the_definition(rescale):
    """Numerical derivatives of Rabe-Hesketh and Skrondal's pseudo-likelihood, in Binder's sandwich by district."""
    data = pupils()
    design = {"sampling_weights": ["w1", "w3"], "groups": "district", "strata": "stratum", "rescale": rescale}
    fit, within = poisson(data, **design).fit(), data.w1.groupby(data.school)
    effective = within.transform("sum") / (data.w1**2).groupby(data.school).transform("sum")
    inner = data.w1 * {"size": 1 / within.transform("mean"), "effective": effective, "none": 1}[rescale]
    outer = data.groupby("school").w3.first().to_numpy() / data.groupby("school").w3.first().mean()

    def scores(params):
        return jacobian(lambda at: outer * by_school(data, at, inner), params, 1e-4)

    params = fit.params.to_numpy()
    assert fit.llf == pytest.approx(outer @ by_school(data, params, inner), abs=1e-4)
    bread = np.linalg.inv(jacobian(lambda at: scores(at).sum(axis=0), params, 1e-3))
    assert np.abs(bread @ scores(params).sum(axis=0)).max() < 1e-5
    differences = np.subtract(*scores(params).reshape(12, 2, 2, 3).sum(axis=2).swapaxes(0, 1))
    np.testing.assert_allclose(fit.cov_params(), bread @ differences.T @ differences @ bread, rtol=1e-3, atol=1e-7)
    assert ("rescaled_weights" in [note.code for note in fit.notes]) == (rescale != "none")


@pytest.mark.parametrize("nodes", [1, 7])
@pytest.mark.parametrize("random", ["(1 | school/room)", "(1 + x | school) + (1 | room)"])
def test_whole_weights_at_three_levels_are_repeats(random, nodes):
    """Identity: a class with a weight of 2 is two classes of its school."""
    data, formula = pupils(), f"y ~ x + {random}"
    weighted = mle.OrdinalMixed(formula, data, sampling_weights=["w1", "w2", "w3"], rescale="none").fit(nodes=nodes)
    written = pd.concat([data, data[data.w2 == 2].assign(room=lambda d: d.room + 100)])
    schools = mle.OrdinalMixed(formula, written, sampling_weights=["w1", None, "w3"], rescale="none").fit(nodes=nodes)
    repeated = mle.OrdinalMixed(formula, written, weights="w1", group_weights="w3").fit(nodes=nodes)
    np.testing.assert_allclose(weighted.params, repeated.params, atol=1e-5)
    np.testing.assert_allclose(weighted.bse, schools.bse, rtol=1e-4)


def test_no_weight_has_a_unit():
    """Identity: only a cluster's share of the whole, and a row's share of its cluster, matter."""
    data, design = pupils(), {"sampling_weights": ["w1", "w2", "w3"]}
    scaled = data.assign(w1=data.w1 * (1 + data.room), w2=data.w2 * (0.5 + data.school), w3=1e6 * data.w3)
    one, other = (
        poisson(d, "count ~ x + (1 | school/room)", **design).fit()
        for d in (data, scaled.sample(frac=1, random_state=1))
    )
    np.testing.assert_allclose(one.table(), other.table(), rtol=1e-4)


def test_one_weight_alone():
    """Behaviour: a school's weight is not rescaled away, and an overall weight is doubted."""
    alone, listed = (poisson(pupils(), sampling_weights=weights).fit() for weights in ("w3", [None, "w3"]))
    np.testing.assert_allclose(alone.params, listed.params)
    with pytest.warns(mle.FitWarning, match="No weight was given for school"):
        poisson(pupils(), sampling_weights="w").fit()


@pytest.mark.parametrize("family", [mle.OrdinalMixed, mle.NegativeBinomial])
def test_groups_around_random_effects(family):
    """Identity: the estimates are the mixed model's, and with its own clusters as groups so is the sandwich."""
    data, formula = pupils(), f"{'y' if family is mle.OrdinalMixed else 'count'} ~ x + (1 | school)"
    own = family(formula, data).fit(cov="kauermann-carroll")
    same, outer = (family(formula, data, groups=name).fit() for name in ("school", "district"))
    np.testing.assert_allclose(same.table(), own.table(), rtol=1e-6)
    np.testing.assert_allclose(outer.params, own.params)
    survey = family(formula, data, groups="district", sampling_weights=["districts"] * 2).fit()
    np.testing.assert_allclose(outer.model.fit(cov="robust").bse * np.sqrt(24 / 23), survey.bse, rtol=1e-5)


@pytest.mark.parametrize("design", [{}, {"strata": "stratum", "sampling_weights": ["w1", "w3"]}])
def test_the_bootstrap_draws_the_units(design):
    """Identity within Monte Carlo error: the spread of 60 replicates has one of 9%."""
    fit = poisson(pupils(), groups="district", **design).fit()
    found = mle.bootstrap(fit, 60, seed=1, workers=1, progress=False)
    np.testing.assert_allclose(found.draws.std(), fit.bse, rtol=3 * 0.092)


@pytest.mark.parametrize(
    ("formula", "design", "message"),
    [
        (MIXED, {"groups": "room"}, "Each school must lie within one room"),
        ("count ~ x + (1 | arm)", {"strata": "stratum"}, "group the random term by stratum:arm"),
        (MIXED, {"sampling_weights": ["w3", "w1"]}, "'w1' must be the same in all rows of a cluster"),
        (MIXED, {"sampling_weights": ["w1", "w2", "w3"]}, "lists 3 weights"),
        (f"{MIXED} + (1 | w1)", {"sampling_weights": "w"}, "crossed groupings"),
        (f"{MIXED} + (1 | w1)", {"groups": "district"}, "crossed groupings"),
    ],
)
def test_what_is_refused(formula, design, message):
    """Behaviour."""
    with pytest.raises(mle.InputError, match=message):
        poisson(pupils(), formula, **design)
