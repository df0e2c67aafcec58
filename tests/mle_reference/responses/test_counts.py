"""Each response for a count, alone and wrapped: against SciPy, numerical derivatives and plain sums."""

import numpy as np
import pytest
from scipy import special, stats

from mle_reference.responses import negative_binomial
from mle_reference.responses.cells import BaseCells, pair_places
from mle_reference.responses.counts import CountRows
from mle_reference.responses.hurdle import Hurdle
from mle_reference.responses.inflated import Inflated
from mle_reference.responses.inverse_gaussian import INVERSE_GAUSSIAN
from mle_reference.responses.linear_variance import linear_variance
from mle_reference.responses.negative_binomial import NEGATIVE_BINOMIAL
from mle_reference.responses.poisson import PoissonRows
from mle_reference.responses.predictors import Predictor
from mle_reference.responses.several_counts import SeveralCounts

Y, MEANS = np.array([0.0, 0, 1, 7, 41, 300]), np.array([0.2, 9, 3, 7.01, 2, 250])
TAUS = [0.0, 1e-9, 1e-3, 0.03, 0.7, 40.0]
QUADRATIC = {"gamma": NEGATIVE_BINOMIAL, "inverse Gaussian": INVERSE_GAUSSIAN}
DISTRIBUTIONS = QUADRATIC | {f"linear {name}": linear_variance(each) for name, each in QUADRATIC.items()}


def predictor(j, link="identity", offset=0 * Y):
    return Predictor(link, slice(j, j + 1), np.ones((1, len(Y))), np.eye(1), offset)


def one_count(name, y=Y):
    mean = predictor(0, offset=np.log(MEANS))
    if name == "poisson":
        return PoissonRows.of(y, mean)
    return CountRows(DISTRIBUTIONS[name], y, mean, predictor(1, "spread"))


def responses():
    for name in ("poisson", *DISTRIBUTIONS):
        logit = predictor(1 + (name != "poisson"))
        yield pytest.param(one_count(name), id=name)
        yield pytest.param(Inflated(one_count(name), Y == 0, logit), id=f"inflated {name}")
        yield pytest.param(Hurdle(one_count(name), Y == 0, logit, one_count(name, 0 * Y)), id=f"hurdle {name}")
    means, counts = [predictor(j, offset=np.log(MEANS)) for j in (0, 1)], np.column_stack([Y, Y // 2])
    own = [predictor(j, "spread") for j in (2, 3, 4)]
    for name, each in QUADRATIC.items():
        yield pytest.param(SeveralCounts.of(each, counts, [*means, predictor(2, "log")]), id=f"shared {name}")
        yield pytest.param(SeveralCounts.of(each, counts, [*means, *own]), id=f"own {name}")


@pytest.mark.parametrize("spread", [0.0, 0.03, 0.8, 2.5])
@pytest.mark.parametrize("response", list(responses()))
def test_the_derivatives(response, spread):
    """Numerical derivatives. Each coordinate is one argument."""
    count, shift, step = len(response.direction), np.linspace(-0.3, 0.3, len(Y)), 1e-5
    x = np.append(0.1, np.full(count - 1, spread))
    firsts, seconds = response.at(x).at_shift(shift, True)
    for k, move in enumerate(step * np.eye(count)):
        above, below = (response.at(x + side * move).at_shift(shift, False)[0] for side in (1, -1))
        expected = np.vstack([firsts[1 + k], seconds[pair_places(count)[k]]])
        np.testing.assert_allclose((above - below) / (2 * step), expected, rtol=2e-5, atol=2e-6)
    (logs, table), (above, below) = (
        response.at(x).along(shift),
        (response.at(x).along(shift + h)[1] for h in (step, -step)),
    )
    np.testing.assert_allclose(np.vstack([logs, table[0]]), firsts, rtol=1e-11, atol=1e-12)
    np.testing.assert_allclose((above - below)[:2] / (2 * step), table[1:], rtol=2e-5, atol=2e-6)
    np.testing.assert_allclose(BaseCells.along(response.at(x), shift)[1], table, rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize("tau", TAUS)
def test_the_negative_binomial_against_a_product(tau):
    """Identity, by the product that the gamma functions stand for, which holds at τ = 0 too."""

    def expected(y, mean):
        rising = np.log1p(tau * np.arange(y)).sum() + y * (np.log(mean) - np.log1p(tau * mean))
        return rising - special.gammaln(y + 1) - (np.log1p(tau * mean) / tau if tau else mean)

    np.testing.assert_allclose(negative_binomial.log_mass(Y, MEANS, tau), [*map(expected, Y, MEANS)], rtol=1e-12)
    below = [
        special.logsumexp([expected(k, mean) for k in range(int(y) + 1)]) for y, mean in zip(Y, MEANS, strict=True)
    ]
    tails = negative_binomial.log_tails(Y, MEANS, np.array(tau))
    np.testing.assert_allclose(np.exp(tails), [np.exp(below), -np.expm1(below)], rtol=1e-9, atol=1e-13)


def test_a_vast_negative_binomial_count_is_its_gamma_factor():
    """Identity: the Poisson's own scatter is lost in τ."""
    y, mean = np.array([3e11, 1e12]), 6e11
    expected = stats.gamma.logpdf(y, 1 / 0.3, scale=0.3 * mean)
    np.testing.assert_allclose(negative_binomial.log_mass(y, mean, 0.3), expected, atol=1e-9)


@pytest.mark.parametrize("tau", [0.0, 0.7, 40.0])
@pytest.mark.parametrize("positive", [False, True])
def test_negative_binomial_draws_have_its_probabilities(tau, positive):
    """In Monte Carlo errors."""
    n, k = 40_000, np.arange(float(positive), 6)
    draw = negative_binomial.draw_positive if positive else NEGATIVE_BINOMIAL.draw
    counts = draw(np.full((n, 1), 1.3), np.full(n, tau), np.random.default_rng(0))
    chances = np.exp(negative_binomial.log_mass(k, 1.3, tau)) / (
        1 - positive * np.exp(negative_binomial.log_zero(1.3, tau))
    )
    assert (np.abs((counts == k).mean(axis=0) - chances) < 4 * np.sqrt(chances / n)).all()
