"""Rows that are not concave: inflated Poisson zeros, which give a cluster of zeros alone two modes.

The references are sums over fine grids, and a general optimiser, on the probabilities of scipy.stats.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

from mle_reference.formulas.parse import parse_formula
from mle_reference.latent import grouping
from mle_reference.latent.duplicates import collapse_duplicates
from mle_reference.latent.effects import Conditional
from mle_reference.latent.problem import MixedProblem
from mle_reference.latent.response import PREDICTOR, Term
from mle_reference.latent.search import Settings, search_marginal
from mle_reference.numerics.optimise import jacobian, judge

EXTRA = 0.3
GRID = np.linspace(-9, 9, 721)
LOG_PRIOR = stats.norm.logpdf(GRID) + np.log(GRID[1] - GRID[0])


def log_probability(y, eta):
    return np.logaddexp(np.log(1 - EXTRA) + stats.poisson.logpmf(y, np.exp(eta)), np.where(y, -np.inf, np.log(EXTRA)))


class Counts(NamedTuple):
    y: np.ndarray
    direction = np.ones(1)

    def take(self, rows):
        return Counts(self.y[rows])

    def at(self, x):
        return CountCells(self.y, x[0], [Term(PREDICTOR, 0, np.ones((1, len(self.y))))])


class CountCells(NamedTuple):
    y: np.ndarray
    eta: float
    terms: list
    possible, concave = True, False

    def along(self, shift):
        eta = self.eta + shift
        mean, extra = np.exp(eta), np.where(self.y, -np.inf, np.log(EXTRA))
        plain = np.log(1 - EXTRA) + self.y * eta - mean - special.gammaln(self.y + 1)
        share, slope = np.where(self.y, 1, special.expit(plain - extra)), self.y - mean
        mixed = share * (1 - share)
        bend = mixed * slope**2 - share * mean
        third = mixed * ((1 - 2 * share) * slope**3 - 3 * slope * mean) - share * mean
        return np.logaddexp(plain, extra), np.array([share * slope, bend, third])[:, None]

    def at_shift(self, shift, curvature):
        logs, table = self.along(shift)
        return np.array([logs, table[0, 0]]), table[1]

    def at_nodes(self, start, shift, firsts, seconds):
        logs, table = self._replace(y=self.y[start : start + len(shift), None]).along(shift)
        firsts[:, 0], firsts[:, 1], seconds[:] = logs, table[0, 0], table[1, 0][:, None]

    def guide(self):
        return None


class Inflated(MixedProblem):
    def __init__(self, random, data):
        groupings = grouping.groupings_of(parse_formula(f"y ~ {random}", data.columns, random=True).random, data)
        levels, _ = grouping.build_levels(groupings, data, None)
        collapsed = collapse_duplicates(levels, [data.y], *grouping.weights_of(groupings, levels, data, None, None))
        super().__init__(levels, collapsed, Counts(data.y.to_numpy()[collapsed.rows]), 1, True)

    def report(self, x):
        return np.concatenate([x[:1], self.factors.report(x)])

    def coordinates(self, params):
        return np.concatenate([params[:1], self.factors.coordinates(params)])


@pytest.fixture(scope="module")
def data():
    """Clusters ``a`` of 2 to 16 rows, of which the first eight hold zeros alone."""
    rng, a = np.random.default_rng(0), np.repeat(np.arange(20), np.resize(np.arange(2, 18, 2), 20))
    y = rng.poisson(np.exp(3 + rng.normal(0, 0.5, 20)[a])) * (rng.random(len(a)) > EXTRA) * (a >= 8)
    return pd.DataFrame({"y": y, "a": a, "b": np.arange(len(a)) % 2, "x": rng.normal(size=len(a))})


def by_cluster(data, eta, sd):
    """(clusters, grid): the log of each cluster's joint density, times the grid's step."""
    logs = log_probability(data.y.to_numpy()[:, None], eta + sd * GRID)
    return pd.DataFrame(logs).groupby(data.a).sum().to_numpy() + LOG_PRIOR


@pytest.mark.parametrize(("eta", "sd"), [(3.0, 1.0), (4.0, 1.0), (2.0, 0.7), (1.5, 0.5), (3.0, 2.0)])
def test_one_grouping_against_a_grid(data, eta, sd):
    """Brute force: each cluster's likelihood, and the mean and variance of its effect."""
    joint, params, given = by_cluster(data, eta, sd), np.array([eta, sd]), Conditional(Inflated("(1 | a)", data))
    np.testing.assert_allclose(given.log_likelihoods(params), special.logsumexp(joint, axis=1), atol=1e-4)
    shares = special.softmax(joint, axis=1)
    mean = shares @ (sd * GRID)
    np.testing.assert_allclose(given.means(params)[0][:, 0], mean, atol=1e-3)
    np.testing.assert_allclose(given.variances(params, 0)[:, 0], shares @ (sd * GRID) ** 2 - mean**2, atol=2e-3)


def test_laplace_takes_the_higher_mode_with_its_own_curvature(data):
    """Brute force: the grid's highest point, refined, and a second difference there."""
    joint, expected = by_cluster(data, 3.0, 1.0), []
    peaks = (joint[:, 1:-1] > joint[:, :-2]) & (joint[:, 1:-1] > joint[:, 2:])
    assert {round(top) for top in GRID[joint.argmax(axis=1)][peaks.sum(axis=1) == 2]} >= {0, -4}
    for (_, y), top in zip(data.groupby("a").y, GRID[joint.argmax(axis=1)], strict=True):

        def minus_g(theta, y=y):
            return theta**2 / 2 - log_probability(y, 3 + theta).sum()

        found = optimize.minimize_scalar(minus_g, (top - 0.03, top, top + 0.03), tol=1e-12)
        curvature = (minus_g(found.x + 1e-3) + minus_g(found.x - 1e-3) - 2 * found.fun) / 1e-6
        expected.append(-found.fun - np.log(curvature) / 2)
    alone, crossed = Inflated("(1 | a)", data), Inflated("(1 | a) + (1 | b)", data)
    for problem, params in ((alone, [3.0, 1.0]), (crossed, [3.0, 1.0, 0.0])):
        assert problem.integral(problem.coordinates(np.array(params)), 1).value == pytest.approx(
            sum(expected), abs=1e-4
        )


@pytest.mark.parametrize(("outer", "inner"), [(1.0, 0.3), (0.3, 1.0)])
def test_nested_groupings_against_a_grid(data, outer, inner):
    """Brute force, with the second mode in the outer effect and in the inner one."""
    grid, prior, total = GRID[::2], LOG_PRIOR[::2] + np.log(2), 0.0
    for _, cluster in data.groupby("a"):
        groups = (
            log_probability(y.to_numpy()[:, None, None], 3 + outer * grid[:, None] + inner * grid).sum(axis=0)
            for _, y in cluster.groupby("b").y
        )
        total += special.logsumexp(prior + sum(special.logsumexp(group + prior, axis=1) for group in groups))
    problem = Inflated("(1 | a/b)", data)
    assert problem.value(problem.coordinates(np.array([3.0, outer, inner])), "auto") == pytest.approx(total, abs=1e-3)


def test_crossed_groupings_against_a_grid(data):
    """Brute force: given the two effects of ``b``, the clusters of ``a`` are independent."""
    points, logs = np.linspace(-4.5, 4.5, 31), []
    sums = [
        np.array([by_cluster(data[data.b == b].reset_index(), 3 + 0.05 * at, 1.0) for at in points]) for b in (0, 1)
    ]
    for first in sums[0]:
        logs.append(special.logsumexp(first + sums[1] - LOG_PRIOR, axis=2).sum(axis=1))
    prior = stats.norm.logpdf(points) + np.log(0.3)
    problem = Inflated("(1 | a) + (1 | b)", data)
    x, total = problem.coordinates(np.array([3.0, 1.0, 0.05])), special.logsumexp(logs + prior + prior[:, None])
    assert problem.integral(x, 72).value == pytest.approx(total, abs=0.02)


@pytest.mark.parametrize(
    ("random", "nodes"),
    [
        ("(1 | a)", 1),
        ("(1 | a)", 65),
        ("(1 + x | a)", 1),
        ("(1 | a/b)", 1),
        ("(1 | a) + (1 | b)", 1),
        ("(1 | a) + (1 | b)", 12),
    ],
)
def test_the_gradient(data, random, nodes):
    """Numerical derivative."""
    problem = Inflated(random, data)
    x = problem.factors.with_factor(np.array([3.0]), np.eye(problem.dimension))
    numeric = jacobian(lambda at: np.array(problem.integral(at, nodes).value), x)
    np.testing.assert_allclose(problem.integral(x, nodes).gradient, numeric, atol=1e-3)


@pytest.mark.parametrize("start", [[3.0, 0.3], [1.0, 1.0]])
def test_the_maximum_is_that_of_the_grid(data, start):
    """Brute force, where two clusters of zeros lie among many others."""
    some = data[data.a.isin([2, 3]) | (data.a >= 8)].reset_index()
    problem = Inflated("(1 | a)", some)
    search = search_marginal(problem, Settings("newton", "auto", True, "observed", 1e-6, 100), np.array(start))
    best = optimize.minimize(
        lambda at: -special.logsumexp(by_cluster(some, *at), axis=1).sum(), problem.report(search.x)
    )
    assert judge(search).converged and search.at.value == pytest.approx(-best.fun, abs=1e-4)
    np.testing.assert_allclose(problem.report(search.x), best.x, atol=1e-3)
