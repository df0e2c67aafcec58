"""Every registered count, alone and in each wrapper, against its own probabilities. A new count joins by itself."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from bayes_models.algebra import constant
from bayes_models.graphs.latent.groupings import Nesting
from bayes_models.graphs.latent.quadrature import Quadrature
from bayes_models.responses import COUNTS
from bayes_models.responses.base import Distribution, Observed
from bayes_models.responses.hurdle import Hurdle
from bayes_models.responses.inflated import Inflated
from bayes_models.responses.linear_variance import LinearVariance
from bayes_models.responses.mismeasured import Mismeasured
from bayes_models.responses.poisson import Poisson
from bayes_models.rows import Rows
from bayes_models.stack import PLAIN
from bayes_models.tape import fold, prepare

pytestmark = pytest.mark.sampling
TAUS = {"poisson": 0.0} | dict.fromkeys(COUNTS, 0.6)
WRAPPERS = {"plain": lambda count: count, "inflated": Inflated, "hurdle": Hurdle}
WRAPPERS |= {"linear": LinearVariance, "linear hurdle": lambda count: Hurdle(LinearVariance(count))}


@pytest.fixture(params=[(key, wrapper) for key in TAUS for wrapper in WRAPPERS], ids=" ".join)
def case(request):
    key, wrapper = request.param
    return WRAPPERS[wrapper](COUNTS.get(key, Poisson)()), {"tau": constant(TAUS[key]), "zero": constant(-0.8)}


def probabilities(response, given, eta):
    """Of 0 to 299, by the formula of the built graph."""
    return np.exp(fold(response.logp(pt.constant(np.arange(300)), constant(np.full(300, eta)), given)))


def test_the_probabilities_have_the_stated_moments(case):
    """Identity."""
    (response, given), y = case, np.arange(300)
    p, (mean, variance) = probabilities(*case, 1.1), map(fold, response.moments(constant(1.1), given))
    assert_allclose([p.sum(), p @ y, p @ (y - mean) ** 2], [1, mean, variance], rtol=1e-9)


@pytest.mark.parametrize("y", [0, 2, 40])
def test_the_formula_for_one_kind_of_row_and_its_derivatives(case, y):
    """Identity with the built graph's formula, and its numerical derivative."""
    (response, given), eta, counts = case, np.array([-3.0, 1.0, 3.0]), np.full(3, y)
    moved = constant(eta + np.array([[-1e-3], [0], [1e-3]]))
    below, at, above = fold(response.logp(pt.constant(np.tile(counts, (3, 1))), moved, given))
    slope, curvature = map(fold, response.slope_and_curvature(counts, constant(eta), given))
    assert_allclose(fold(response.logp(counts, constant(eta), given)), at, rtol=1e-12)
    assert_allclose(slope, (above - below) / 2e-3, rtol=1e-5, atol=1e-6)
    assert_allclose(curvature, (2 * at - above - below) / 1e-6, rtol=1e-5, atol=1e-6)


def test_the_draws_have_those_probabilities(case):
    """Identity, within four Monte Carlo errors."""
    (response, given), n = case, 20_000
    draws = pm.draw(response.draw(constant(np.full(n, 0.7)), given), random_seed=1, mode=PLAIN)
    p = probabilities(*case, 0.7)[:7]
    assert (np.abs(np.bincount(draws)[:7] / n - p) < 4 * np.sqrt(p * (1 - p) / n)).all()


@pytest.mark.parametrize("tau", [1e-4, 0.019, 0.021, 1.0, 50.0])
def test_the_negative_binomial(tau):
    """Outside figure: SciPy's."""
    y, mean = np.array([0, 1, 7, 250, 100_000]), np.array([3, 1e-9, 2, 300, 90_000])
    found = COUNTS["negative_binomial"]().logp(y, constant(np.log(mean)), {"tau": constant(tau)})
    by_odds = stats.nbinom.logpmf(y, 1 / tau, 0.5) + y * np.log(2 * tau * mean) + np.log(2) / tau
    assert_allclose(fold(found), by_odds - (y + 1 / tau) * np.log1p(tau * mean), rtol=1e-9)


@pytest.mark.parametrize("tau", [0.0, 1e-20, 1e-12])
def test_it_is_smooth_where_it_meets_the_poisson(tau):
    """Identity: its score in τ there is ((y − μ)² − y)/2."""
    y, mean, free = np.array([0, 1, 9, 400]), np.array([2, 0.3, 5, 380]), pt.tensor("tau", shape=(), dtype="float64")
    logp = COUNTS["negative_binomial"]().logp(y, constant(np.log(mean)), {"tau": free})
    value, gradient = prepare({free: ()}, [logp.sum()]).function()(np.array([tau]))
    assert_allclose([value, *gradient], [stats.poisson.logpmf(y, mean).sum(), ((y - mean) ** 2 - y).sum() / 2])


def test_an_inflation_far_below_zero_leaves_the_count():
    """Identity. A search may step there, and must find no higher likelihood."""
    given = {"tau": constant(0.0), "zero": constant([-40, -1e27])}
    assert_allclose(fold(Inflated(Poisson()).logp(np.zeros(2, int), constant([1, 1]), given)), -np.e)


def inflated_zeros(count, eta):
    """One cluster of Poisson zeros under an inflation of 0.3, and their log-probability at some shifts."""
    rows, given = Rows(np.ones((count, 1)), np.zeros(count, int), np.ones(count), {}), {"tau": constant(0.0)}
    distribution = Distribution(Inflated(Poisson()), constant([eta] * count), given | {"zero": constant(np.log(3 / 7))})
    return Observed(rows, np.zeros(count, int), distribution), lambda b: np.log(0.3 + 0.7 * np.exp(-np.exp(eta + b)))


@pytest.mark.parametrize(("count", "eta", "sd"), [(1, 1, 2), (4, 1, 1), (3, 3, 1.5), (6, 3.5, 1), (12, 2, 0.5)])
def test_the_quadrature_of_rows_that_are_not_concave(count, eta, sd):
    """Identity with a plain sum. The density is convex at its start in the first two, and has two modes in the next."""
    (part, logp), z = inflated_zeros(count, eta), np.linspace(-12, 12, 4001)
    rule = Quadrature([part], [[constant(sd)]], Nesting(np.zeros(1, int), 0, np.ones(1)), 121, True, None)
    expected = special.logsumexp(count * logp(sd * z) + stats.norm.logpdf(z), b=z[1] - z[0])
    assert fold(rule.log_likelihoods) == pytest.approx(expected, abs=1e-4)


def test_the_integral_of_a_mismeasured_row_that_is_not_concave():
    """Identity with a plain sum."""
    (part, logp), z = inflated_zeros(1, 1.0), np.linspace(-12, 12, 4001)
    found = Mismeasured(part, constant([0.0]), constant([4.0]), constant([0.0]), 61).logp(None)
    expected = special.logsumexp(logp(2 * z) + stats.norm.logpdf(z), b=z[1] - z[0])
    assert fold(found) == pytest.approx(expected, abs=1e-4)
