"""The default fit of crossed groupings, against the fit with fixed items, which so many people make all but exact."""

import numpy as np
import pandas as pd
import pytest
from scipy import special

import mle_reference as mle

pytestmark = pytest.mark.filterwarnings("ignore:The Laplace approximation is rough")


def answered(people=600, mean=0.0, sd=1.5, slope_sd=0.0, counts=False, seed=1):
    """Simulated yes-or-no answers, or Poisson counts, of people to six items."""
    rng = np.random.default_rng(seed)
    person, item = np.divmod(np.arange(6 * people), 6)
    x, own = rng.normal(size=len(item)), rng.normal(size=(2, people))[:, person]
    eta = mean + sd * own[0] + (0.5 + slope_sd * own[1]) * x + rng.normal(size=6)[item]
    y = rng.poisson(np.exp(eta)) if counts else (eta + rng.logistic(size=len(x)) > 0).astype(int)
    return pd.DataFrame({"y": y, "x": x, "person": person, "item": item})


@pytest.mark.parametrize(
    "design",
    [{}, {"sd": 1.0, "mean": -2.0}, {"sd": 3.0}, {"slope_sd": 1.0}, {"counts": True, "mean": -3.0}],
    ids=str,
)
def test_the_peoples_spread_is_that_of_the_fit_with_fixed_items(design):
    """Identity to 0.1 standard errors, where Laplace's approximation alone is over a quarter of one away."""
    data, people = answered(**design), "(1 + x | person)" if "slope_sd" in design else "(1 | person)"
    family, options = (mle.PoissonInverseGaussian, {"tau": 0}) if "counts" in design else (mle.OrdinalMixed, {})
    crossed, truth = (family(f"y ~ x + {people} + {items}", data, **options) for items in ("(1 | item)", "C(item)"))
    fit, exact = crossed.fit(), truth.fit()
    names = [name for name in exact.params.index if name.endswith("|person]")]
    corrected, plain = (
        ((each.params - exact.params) / exact.bse)[names].abs().max() for each in (fit, crossed.fit(nodes=1))
    )
    assert corrected < 0.1 < 0.25 < plain
    np.testing.assert_allclose(fit.bse[names], exact.bse[names], rtol=0.03)
    assert crossed.loglike(fit.params) == pytest.approx(fit.llf, abs=1e-8)
    assert f"crossed groupings, corrected with {fit.details['nodes']} nodes" in fit.summary()


def test_nodes_are_added_where_answers_are_rare():
    """Identity with many nodes. The first number would be a warning's worth away, and Laplace's many times that."""
    model = mle.PoissonInverseGaussian(
        "y ~ x + (1 | person) + (1 | item)", answered(mean=-5, sd=2.5, counts=True), tau=0
    )
    fit = model.fit()
    many = model.fit(nodes=72, start=fit.params)
    assert fit.details["nodes"] > 12
    assert model.loglike(fit.params, nodes=fit.details["nodes"]) == pytest.approx(fit.llf, abs=1e-8)
    assert model.loglike(fit.params) == pytest.approx(fit.llf, abs=0.1)  # it may stop one rule sooner
    np.testing.assert_allclose((fit.params - many.params) / many.bse, 0, atol=0.1)
    np.testing.assert_allclose(fit.bse, many.bse, rtol=0.03)
    with pytest.warns(mle.FitWarning, match="nodes are too few"):
        model.fit(nodes=6)


def test_the_value_against_dense_algebra():
    """Identity: each grouping's gap, and the gain of the other's Newton step, written out for yes-or-no answers."""
    data, (cut, beta, people, items) = answered(20), (0.3, 0.5, 1.4, 0.9)
    y, design = data.y.to_numpy(), np.hstack([people * np.eye(20)[data.person], items * np.eye(6)[data.item]])
    theta, (nodes, weights) = np.zeros(26), special.roots_hermitenorm(7)
    for _ in range(20):
        p = special.expit(eta := beta * data.x.to_numpy() - cut + design @ theta)
        curvature = np.eye(26) + design.T * (p * (1 - p)) @ design
        theta += np.linalg.solve(curvature, design.T @ (y - p) - theta)
    joint = lambda eta, theta: y @ eta - np.logaddexp(0, eta).sum() - theta @ theta / 2  # noqa: E731
    expected = joint(eta, theta) - np.linalg.slogdet(curvature)[1] / 2
    for own in (range(20), range(20, 26)):
        pull = np.zeros(26)
        for k in own:
            moves = np.outer(nodes, np.eye(26)[k]) / np.sqrt(curvature[k, k])
            ratios = np.exp([joint(eta + design @ move, theta + move) - joint(eta, theta) for move in moves])
            terms = ratios * np.exp(nodes**2 / 2) * weights / weights.sum()
            expected += np.log(terms.sum())
            pull += terms / terms.sum() @ (p - special.expit(eta + moves @ design.T)) @ design
        pull[own] = 0
        cap = -joint(eta, 0 * theta) / 4
        expected += cap * np.tanh(pull @ np.linalg.solve(curvature, pull) / 2 / cap)
    model = mle.OrdinalMixed("y ~ x + (1 | person) + (1 | item)", data)
    assert model.loglike([cut, beta, people, items], nodes=7) == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize("sds", [(30, 1), (30, 30), (1000, 100)])
def test_huge_effects_gain_nothing_by_the_correction(sds):
    """Behaviour: there the Newton step's quadratic promises any gain, and would draw the search to infinity."""
    model = mle.OrdinalMixed("y ~ x + (1 | person) + (1 | item)", answered(8, sd=4.0))
    assert model.loglike([sds[0], 0.5, *sds], nodes=12) < model.fit().llf < 0


@pytest.mark.parametrize("nodes", ["auto", 1])
def test_a_saved_fit_and_its_profile_keep_its_objective(tmp_path, nodes):
    """Identity: the profile's objective is at its maximum, with the fit's value, also after saving."""
    model = mle.OrdinalMixed("y ~ x + (1 | person) + (1 | item)", answered(60))
    model.fit(nodes=nodes).save(tmp_path / "fit.json")
    fit = mle.load(tmp_path / "fit.json")
    likelihood = fit.spec.likelihood(fit.estimate)
    at = likelihood.evaluate(likelihood.coordinates(fit.estimate.values))
    assert fit.options["nodes"] == nodes and at.value == pytest.approx(fit.llf, abs=1e-8)
    np.testing.assert_allclose(at.gradient, 0, atol=1e-4)
