"""The quick ways to the tails of large counts."""

import numpy as np
import pytest
from scipy import integrate, stats

from mle_reference.counts.law import Law
from mle_reference.responses import inverse_gaussian
from mle_reference.responses.negative_binomial import NEGATIVE_BINOMIAL


@pytest.mark.parametrize(("count", "tau"), [(0, 0.5), (4, 0.0), (150, 1e-3), (4_000, 0.0), (90_000, 0.3)])
def test_the_average_over_a_normal_effect(count, tau):
    """Outside figures: SciPy's distributions under its adaptive quadrature."""
    mean, sd = 0.4 * count + 1, 0.8

    def integrand(w):
        given = mean * np.exp(w)
        below = stats.nbinom.cdf(count, 1 / tau, 1 / (1 + tau * given)) if tau else stats.poisson.cdf(count, given)
        return below * np.exp(-((w / sd) ** 2) / 2) / (sd * np.sqrt(2 * np.pi))

    expected = integrate.quad(integrand, -8, 8, points=[np.log((count + 0.5) / mean)], epsabs=1e-12, limit=200)[0]
    for distribution in [NEGATIVE_BINOMIAL, *([] if tau else [inverse_gaussian.INVERSE_GAUSSIAN])]:
        law = Law(distribution, np.array([[mean]]), np.array([[tau]]), sd=np.array([[sd]]))
        assert np.exp(law.log_tails(count)).ravel() == pytest.approx([expected, 1 - expected], abs=1e-9)
        assert law.cdf(count).item() == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("tau", [0.0, 0.2])
@pytest.mark.parametrize("mean", [40.0, 1_700.0, 2_010.0, 2_400.0, 9_000.0])
def test_both_tails_are_sums_of_probabilities(mean, tau):
    """Identity, far into either tail."""
    logs = inverse_gaussian.log_mass(np.arange(200_000.0), mean, tau)
    expected = [np.logaddexp.reduce(part) for part in (logs[:2_001], logs[2_001:])]
    assert inverse_gaussian.log_tails(2_000, mean, tau) == pytest.approx(expected, rel=1e-9, abs=1e-9)
