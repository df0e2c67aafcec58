"""With five effects or more, the search evaluates its finest quadrature rule as seldom as it can."""

import numpy as np
import pandas as pd
import pytest

import mle_reference as mle
from mle_reference.latent import search
from mle_reference.latent.problem import MixedProblem
from mle_reference.numerics.optimise import jacobian


def six_effects(sd):
    rng, g = np.random.default_rng(6), np.arange(40 * 36) // 36
    x = pd.DataFrame(rng.normal(size=(len(g), 5))).add_prefix("x")
    effects = np.asarray(sd) * rng.normal(size=(40, 6))[g]
    latent = effects[:, 0] + (x * (0.3 + effects[:, 1:])).sum(axis=1) + rng.logistic(size=len(g))
    data, terms = x.assign(y=np.digitize(latent, [-1, 0.2, 1.4]), g=g), " + ".join(x.columns)
    return mle.OrdinalMixed(f"y ~ {terms} + ({terms} | g)", data)


def nearly_singular(seed, effects, variance, size):
    rng, g = np.random.default_rng(seed), np.arange(40 * size) // size
    x = pd.DataFrame(rng.normal(size=(len(g), effects - 1))).add_prefix("x")
    own = rng.multivariate_normal(np.zeros(effects), variance * (np.eye(effects) + 0.3), 40)[g]
    latent = own[:, 0] + (x * (0.3 + own[:, 1:])).sum(axis=1) + rng.logistic(size=len(g))
    data, terms = x.assign(y=np.digitize(latent, [-1, 0.2, 1.4]), g=g), " + ".join(x.columns)
    return mle.OrdinalMixed(f"y ~ {terms} + ({terms} | g)", data)


@pytest.fixture
def passes(monkeypatch):
    """The nodes of each pass over the data, and what it was asked for."""
    made, integral = [], MixedProblem.integral
    monkeypatch.setattr(MixedProblem, "integral", lambda *given: made.append(given[2:]) or integral(*given))
    return made


@pytest.mark.filterwarnings("ignore:The quadrature had not settled")
@pytest.mark.parametrize(("sd", "on_boundary"), [(0.6, False), ([0.9, 0.3, 0.3, 0.3, 0.3, 0.3], True)])
def test_the_short_way_ends_where_the_plain_one_does(sd, on_boundary, passes, monkeypatch):
    """Identity: against Newton's method alone, as for fewer effects."""
    short = six_effects(sd).fit()
    spent = passes.count((5, "hessian"))
    monkeypatch.setattr(search, "_MANY_EFFECTS", 99)
    plain = six_effects(sd).fit()
    assert short.details["nodes"] == plain.details["nodes"] == 5
    assert 0 < spent <= passes.count((5, "hessian")) - spent
    assert short.converged and short.status == plain.status and bool(short.status) == on_boundary
    assert short.llf == pytest.approx(plain.llf, abs=1e-7)
    assert short.model.loglike(short.params, nodes=short.details["nodes"]) == pytest.approx(short.llf, abs=1e-7)
    assert ((short.params - plain.params).abs() / plain.bse).max() < 2e-5
    np.testing.assert_allclose(short.bse, plain.bse, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The quadrature had not settled")
@pytest.mark.parametrize(
    ("design", "most"), [((13, 6, 0.2, 36), 6), ((1, 5, 0.12, 30), 100)], ids=["a bent valley", "a pivot near zero"]
)
def test_a_nearly_singular_covariance_takes_few_dear_passes(design, most, passes):
    """Numerical derivatives: the log-likelihood is level there in the coefficients and the standard deviations."""
    fit = nearly_singular(*design).fit()
    assert fit.converged and sum(nodes > 3 for nodes, *_ in passes) <= most
    for name in ("x0", "sd[x3|g]"):
        step = 1e-3 * fit.bse[name] * (fit.params.index == name)
        above, below = (fit.model.loglike(fit.params + side * step, nodes=fit.details["nodes"]) for side in (1, -1))
        assert abs(above - below) / 2e-3 < 1e-3


@pytest.mark.parametrize("formula", ["(x0 + x1 + x2 | g)", "(x0 || g) + (0 + x1 + x2 | g)"])
def test_the_correction_is_linear_in_the_covariance(formula):
    """Numerical derivatives: from its slope at one point, that of any linear function of T T' is known everywhere."""
    problem = mle.OrdinalMixed(f"y ~ x0 + {formula}", six_effects(0.6).data).spec.problem()
    factors, rng = problem.factors, np.random.default_rng(1)
    here, there = 1 + rng.random((2, factors.fixed + factors.elements.shape[1]))
    weights = rng.normal(size=(4, 4))

    def slope(x):
        return jacobian(lambda at: np.sum(weights * (factors.factor(at) @ factors.factor(at).T)), x)

    np.testing.assert_allclose(factors.hessian_if_linear(here, slope(here)) @ there, slope(there), atol=1e-6)
