"""The distribution: log-probabilities and their derivatives, tails, moments and draws."""

import pickle

import mpmath as mp
import numpy as np
import pytest
from scipy import special, stats

import mle_reference as mle
from mle_reference.responses.inverse_gaussian import row_terms

pig = mle.poisson_invgauss


def test_tabulated_log_probabilities(tabulated):
    """Outside figure."""
    ys, means, tau, expected = tabulated
    assert pig.joint(means, tau).logpmf(ys) == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize("total", [0, 1, 2, 7, 39, 40, 41, 150, 5_000, 10**5, 10**7, 5 * 10**8])
def test_log_probability_against_mpmath(exact, total):
    """Outside figure: 80-digit arithmetic, with means near the counts and far from them."""
    for tau in (0, 1e-14, 1e-9, 1e-4, 0.3, 7, 1_000):
        for mean in (1e-3, 0.4 * total + 1, total + np.sqrt(total) + 0.1, 50 * total + 3):
            for ys, means in (([total], [mean]), ([total // 3, total - total // 3], [mean * 0.3333, mean * 0.6667])):
                expected = float(exact(ys, means, tau))
                assert pig.joint(means, tau).logpmf(ys) == pytest.approx(expected, rel=1e-11, abs=1e-11)


@pytest.mark.parametrize("total", [0, 1, 5, 39, 40, 10**3, 10**6, 3 * 10**8])
@pytest.mark.parametrize("tau", [1e-12, 1e-5, 0.25, 1_000])
def test_score_and_hessian_against_mpmath(exact, total, tau):
    """Numerical derivative, in 80 digits."""
    for mean in (0.7 * total + 0.2, total + np.sqrt(total) + 1):
        (_, d_t, d_tt, d_at, *_), (_, d_a, d_aa) = row_terms(np.array([[total]]), np.array([[mean]]), tau)
        h, k = mp.mpf(10) ** -14, mp.mpf(tau) * mp.mpf(10) ** -10
        f = {(i, j): exact([total], [mean * mp.exp(i * h)], tau + j * k) for i in (-1, 0, 1) for j in (-1, 0, 1)}
        expected = [
            (f[1, 0] - f[-1, 0]) / (2 * h),
            (f[0, 1] - f[0, -1]) / (2 * k),
            (f[1, 0] - 2 * f[0, 0] + f[-1, 0]) / h**2,
            (f[1, 1] - f[1, -1] - f[-1, 1] + f[-1, -1]) / (4 * h * k),
            (f[0, 1] - 2 * f[0, 0] + f[0, -1]) / k**2,
        ]
        found = [part.item() for part in (d_a, d_t, d_aa, d_at, d_tt)]
        assert found == pytest.approx([float(value) for value in expected], rel=1e-8, abs=1e-11)


def test_a_vast_tau_does_not_overflow(exact):
    """Outside figure."""
    assert pig.logpmf(39, 1e-9, 1e12) == pytest.approx(float(exact([39], [1e-9], 1e12)), rel=1e-12)


@pytest.mark.parametrize(
    ("mean", "tau"), [(0.01, 0.5), (0.5, 1_000), (3, 0), (3, 2), (60, 1e-6), (60, 0.2), (200, 30), (20_000, 1e-4)]
)
def test_tails_are_sums_of_the_probabilities(mean, tau):
    """Identity, to nine digits far into both tails."""
    k = np.arange(int(mean + 2 * tau * mean * 60 + 40 * np.sqrt(mean + tau * mean**2) + 200))
    mass = pig.logpmf(k, mean, tau)
    below, above = np.logaddexp.accumulate(mass), np.logaddexp.accumulate(mass[::-1])[::-1][1:]
    at = np.unique(np.r_[0:45, np.geomspace(1, len(k) / 2, 60), mean + np.arange(3)].astype(int))
    assert below[-1] == pytest.approx(0, abs=1e-10)
    assert pig.logcdf(at, mean, tau) == pytest.approx(below[at], rel=1e-9, abs=1e-9)
    assert pig.logsf(at, mean, tau) == pytest.approx(above[at], rel=1e-9, abs=1e-9)


def test_tails_of_large_counts():
    """Identity: the Poisson at τ = 0, and all but the inverse Gaussian itself where τμ is vast."""
    k = 1e8 + np.array([-3e4, -1, 0, 2e4])
    assert pig.cdf(k, 1e8, 0) == pytest.approx(special.pdtr(k, 1e8), rel=1e-9)
    v = np.array([0.1, 0.9, 1, 6])
    assert pig.sf(1e9 * v, 1e9, 0.5) == pytest.approx(stats.invgauss.sf(v, 0.5, scale=2), rel=1e-7)


def test_moments_and_quantiles():
    """Identity."""
    law, k = pig(4.0, 0.7), np.arange(2_000)
    p = law.pmf(k)
    central = [p @ (k - 4) ** n for n in (2, 3, 4)]
    expected = [4, central[0], central[1] / central[0] ** 1.5, central[2] / central[0] ** 2 - 3]
    assert law.stats("mvsk") == pytest.approx(expected)
    assert law.ppf(law.cdf(k[:30])).tolist() == law.isf(law.sf(k[:30])).tolist() == k[:30].tolist()
    assert pig.median([3, 1e9], 0).tolist() == [3, 1e9]
    assert pickle.loads(pickle.dumps(law)).cdf(3.5) == law.cdf(3)


def test_edges_follow_scipy():
    """Behaviour."""
    assert pig.pmf([-1, 2.5, np.inf], 2, 1).tolist() == [0, 0, 0]
    assert pig.cdf([-1, np.inf], 2, 1).tolist() == [0, 1]
    assert pig.pmf([0, 1, 50], 0, 1).tolist() == [1, 0, 0]
    assert pig.cdf([0, 50], 0, 1).tolist() == [1, 1]
    assert np.isnan(pig.pmf(1, [-1, 1], [1, -1])).all()
    with pytest.raises(mle.InputError, match="tau must be"):
        pig.joint([1, 2], -1)
    with pytest.raises(mle.InputError, match="2 counts"):
        pig.joint([1, 2], 1).logpmf([1, 2, 3])


def test_a_missing_count_is_summed_out():
    """Identity."""
    law = pig.joint([1.5, 2.5], 0.8)
    summed = law.pmf(np.column_stack([np.full(600, 3), np.arange(600)])).sum()
    assert law.pmf([3, np.nan]) == pytest.approx(summed) == law.marginal(0).pmf(3)
    assert law.logpmf([3, -1]) == -np.inf


def test_draws_have_the_law():
    """Behaviour: within four Monte Carlo errors."""
    n, law = 100_000, pig.joint([1.5, 4], 0.5)
    draws = law.rvs(n, random_state=1)
    products = (draws - law.mean()).prod(axis=1)
    assert abs(products.mean() - law.cov()[0, 1]) < 4 * products.std() / np.sqrt(n)
    assert np.diag(law.cov()) == pytest.approx(law.var())
    for mean, tau in ((2, 0), (3, 1_000), (1e8, 0.3), (1e14, 1e-14)):
        sample = pig.rvs(mean, tau, size=n, random_state=2)
        for k in np.quantile(sample, [0.1, 0.5, 0.99], method="lower"):
            p = pig.cdf(k, mean, tau)
            assert abs((sample <= k).mean() - p) < 4 * np.sqrt(p * (1 - p) / n)
    assert isinstance(pig.rvs(2, 1, random_state=0), int | np.integer)
    assert law.rvs(random_state=0).shape == (2,)


@pytest.mark.parametrize("mean", [1e16, 1e20, 1e120, 1e300])
def test_vast_counts_do_not_overflow(mean):
    """Outside figure: so large a count over its mean is SciPy's inverse Gaussian."""
    law, factor = mle.poisson_invgauss(mean, 0.5), stats.invgauss(0.5, scale=2)
    for draws in (law.rvs(500, random_state=1), mle.poisson_invgauss.joint([mean], 0.5).rvs(500, 1)[:, 0]):
        assert stats.kstest(draws / mean, factor.cdf).pvalue > 0.01
    assert law.rvs(random_state=1) > 0
    assert law.ppf([0.1, 0.9]) / mean == pytest.approx(factor.ppf([0.1, 0.9]))
    assert law.isf(1e-5) / mean == pytest.approx(factor.isf(1e-5))
    assert law.pmf(mean) * mean == pytest.approx(factor.pdf(1))
    assert law.stats("sk") == pytest.approx(factor.stats("sk"))
