"""The integrals for a response that they have never met: a Poisson count with a log-linear mean."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
from scipy import special

from mle_reference.formulas.parse import parse_formula
from mle_reference.latent import accuracy, correction, grouping, laplace
from mle_reference.latent.duplicates import collapse_duplicates
from mle_reference.latent.effects import Conditional
from mle_reference.latent.levels import factors_by_level
from mle_reference.latent.problem import MixedProblem
from mle_reference.latent.response import PREDICTOR, Term
from mle_reference.latent.search import Settings, search_marginal
from mle_reference.numerics.optimise import Evaluation, Search, jacobian, judge

NESTED = ["(1 | a)", "(1 + x | a) + (1 | a:b)"]
OTHERS = ["(1 | a) + (1 | b)", "(1 + x | a) + (1 + x | b) + (1 | c)", "(1 | a/b/c)", "(1 | a) + (1 | a:b) + (x | a:c)"]


class Counts(NamedTuple):
    y: np.ndarray
    x: np.ndarray
    offset: np.ndarray
    direction = np.ones(1)

    def take(self, rows):
        return Counts(self.y[rows], self.x[:, rows], self.offset[rows])

    def moved(self, shift):
        return self._replace(offset=self.offset + shift)

    def at(self, x):
        return CountCells(self.y, x @ self.x + self.offset, [Term(PREDICTOR, 0, self.x)])


class CountCells(NamedTuple):
    y: np.ndarray
    eta: np.ndarray
    terms: list
    possible = concave = True

    def along(self, shift):
        mean = np.exp(self.eta + shift)
        logs = self.y * (self.eta + shift) - mean - special.gammaln(self.y + 1)
        return logs, np.array([self.y - mean, -mean, -mean])[:, None]

    def at_shift(self, shift, curvature):
        logs, table = self.along(shift)
        return np.array([logs, table[0, 0]]), table[1]

    def at_nodes(self, start, shift, firsts, seconds):
        rows = slice(start, start + len(shift))
        logs, table = CountCells(self.y[rows, None], self.eta[rows, None], []).along(shift)
        firsts[:, 0], firsts[:, 1], seconds[:] = logs, table[0, 0], table[1, 0][:, None]

    def guide(self):
        return None


class Poisson(MixedProblem):
    def __init__(self, random, data, by_cluster=None):
        groupings = grouping.groupings_of(parse_formula(f"y ~ {random}", data.columns, random=True).random, data)
        levels, _ = grouping.build_levels(groupings, data, None)
        collapsed = collapse_duplicates(
            levels, [data.y, data.x], *grouping.weights_of(groupings, levels, data, "w", by_cluster)
        )
        counts = Counts(data.y.to_numpy(), np.array([np.ones(len(data)), data.x]), np.zeros(len(data)))
        super().__init__(levels, collapsed, counts.take(collapsed.rows), 2, True)
        self.x = self.factors.with_factor(np.array([0.4, 0.2]), 0.4 * np.eye(self.dimension) + 0.1)

    def report(self, x):
        return np.concatenate([x[:2], self.factors.report(x)])

    def coordinates(self, params):
        return np.concatenate([params[:2], self.factors.coordinates(params)])


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    a, b, c, x = rng.integers(0, 9, 300), rng.integers(0, 6, 300), rng.integers(0, 3, 300), rng.normal(size=300)
    y = rng.poisson(np.exp(0.5 + 0.3 * x + rng.normal(0, 0.5, 9)[a] + rng.normal(0, 0.4, 6)[b]))
    return pd.DataFrame({"y": y, "x": x, "a": a, "b": b, "c": c, "w": rng.integers(1, 3, 300), "n": 1 + a % 2})


def dense_laplace(problem, data, params):
    """The value, the effects and their covariance, with every matrix written out."""
    factors = factors_by_level(problem.levels, params)
    sizes = [len(level.labels) for level in problem.levels]
    z = np.hstack(
        [
            (np.eye(size)[level.codes][:, :, None] * (level.z @ factor)[:, None]).reshape(len(data), -1)
            for level, factor, size in zip(problem.levels, factors, sizes, strict=True)
        ]
    )
    y, w, theta = data.y.to_numpy(), data.w.to_numpy(), np.zeros(z.shape[1])
    for _ in range(25):
        eta = params[0] + params[1] * data.x.to_numpy() + z @ theta
        curvature = np.eye(len(theta)) + (z.T * w * np.exp(eta)) @ z
        theta = theta + np.linalg.solve(curvature, z.T @ (w * (y - np.exp(eta))) - theta)
    value = w @ (y * eta - np.exp(eta) - special.gammaln(y + 1)) - (theta @ theta + np.linalg.slogdet(curvature)[1]) / 2
    return value, z @ theta, np.einsum("ia,ai->i", z, np.linalg.solve(curvature, z.T))


@pytest.mark.parametrize("random", NESTED + OTHERS)
def test_laplace_against_dense_matrices(data, random):
    """Identity."""
    problem = Poisson(random, data)
    params = problem.report(problem.x)
    value, shifts, variances = dense_laplace(problem, data, params)
    assert problem.integral(problem.x, 1).value == pytest.approx(value, abs=1e-8)
    if random in OTHERS:
        given, levels = Conditional(problem), problem.levels
        found = sum(
            (level.z * own[level.codes]).sum(axis=1) for level, own in zip(levels, given.means(params), strict=True)
        )
        np.testing.assert_allclose(found, shifts, atol=1e-8)
        spread = given.shift_variances(params, [level.z for level in levels], [level.codes for level in levels])
        np.testing.assert_allclose(spread, variances, rtol=1e-7)


@pytest.mark.parametrize("random", NESTED + OTHERS)
def test_the_gradient_and_the_jacobian(data, random):
    """Numerical derivative."""
    problem = Poisson(random, data)
    numeric = jacobian(lambda x: np.array(problem.integral(x, 1).value), problem.x)
    np.testing.assert_allclose(problem.integral(problem.x, 1).gradient, numeric, rtol=1e-6, atol=1e-5)
    np.testing.assert_allclose(
        problem.factors.jacobian(problem.x), jacobian(problem.report, problem.x)[2:, 2:], atol=1e-7
    )


@pytest.mark.parametrize("random", NESTED)
def test_the_hessian_of_an_accurate_quadrature(data, random):
    """Numerical derivative."""
    problem = Poisson(random, data)
    numeric = jacobian(lambda x: problem.integral(x, 13).gradient, problem.x)
    np.testing.assert_allclose(problem.integral(problem.x, 13, "hessian").hessian, numeric, rtol=1e-3, atol=1e-2)


@pytest.mark.parametrize("random", NESTED + OTHERS)
def test_the_hessian_of_laplace(data, random):
    """Numerical derivative: along the mode's tangent, against a new search for the mode at each step."""
    problem = Poisson(random, data)
    numeric = jacobian(lambda x: problem.integral(x, 1).gradient, problem.x, 1e-4)
    found = problem.integral(problem.x, 1, "exact hessian" if random in OTHERS else "hessian")
    np.testing.assert_allclose(found.hessian, numeric, rtol=1e-4, atol=1e-3)


@pytest.mark.parametrize("random", OTHERS)
def test_the_derivatives_of_the_correction(data, random):
    """Numerical derivative, with so few nodes that their movement matters."""
    problem = Poisson(random, data)
    found = problem.integral(problem.x, 2, "exact hessian")
    numeric = jacobian(lambda x: np.array(problem.integral(x, 2).value), problem.x)
    np.testing.assert_allclose(found.gradient, numeric, rtol=1e-6, atol=1e-5)
    numeric = jacobian(lambda x: problem.integral(x, 2).gradient, problem.x, 1e-4)
    np.testing.assert_allclose(found.hessian, numeric, rtol=1e-4, atol=1e-3)


def test_the_correction_is_the_same_without_room_to_keep_its_nodes(data, monkeypatch):
    """Identity."""
    problem = Poisson("(1 + x | a) + (1 | b)", data)
    kept = problem.integral(problem.x, 5)
    monkeypatch.setattr(correction, "_MOST_KEPT", 2_000)
    monkeypatch.setattr(correction, "_SLAB", 500)
    again = problem.fresh().integral(problem.x, 5)
    np.testing.assert_allclose([again.value, *again.gradient], [kept.value, *kept.gradient], rtol=1e-10)


@pytest.mark.parametrize("nodes", [1, 5])
def test_batches_and_cluster_weights_change_nothing(data, monkeypatch, nodes):
    """Identity: weighted clusters in one batch, against their copies one at a time."""
    weighted = Poisson("(1 | a/b/c)", data, "n")
    monkeypatch.setattr(laplace, "_BATCH", 1)
    copied = Poisson("(1 | a/b/c)", pd.concat([data, data[data.n == 2].assign(a=lambda d: d.a + 100)]))
    assert (len(weighted.laplace.batches), len(copied.laplace.batches)) == (1, 13)
    one, other = (problem.integral(weighted.x, nodes, "outer", "hessian") for problem in (weighted, copied))
    for part in ("value", "gradient", "outer", "hessian"):
        noise = 1e-3 if part == "hessian" else 1e-7  # some of its columns are differences
        np.testing.assert_allclose(getattr(one, part), getattr(other, part), atol=noise, rtol=0)


def test_the_climb_and_the_error_of_laplace(data):
    """Identity: with the third variance at 0, the estimated error is near the one that quadrature shows."""
    problem = Poisson("(1 | a) + (1 | b)", data)
    settings = Settings("newton", "auto", True, "observed", 1e-6, 100)
    assert judge(search_marginal(problem, settings, problem.x)).distance < 1e-5
    sparse = data.assign(y=data.y // 4, b=np.arange(300) // 3, a=np.arange(300) % 7)
    crossed, alone, x = Poisson("(1 | b) + (1 | a)", sparse), Poisson("(1 | b)", sparse), np.array([-1.5, 0.2, 1.0, 0])
    error = accuracy.laplace_error(crossed, Search(x, Evaluation(0.0, x, -np.eye(4)), 0, ""), np.eye(4), list("abcd"))
    assert error["llf"] == pytest.approx(alone.integral(x[:3], 31).value - alone.integral(x[:3], 1).value, rel=0.05)
