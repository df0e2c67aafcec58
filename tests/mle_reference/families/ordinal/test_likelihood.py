"""The integral and its derivatives."""

import functools

import mpmath
import numpy as np
import pytest
from scipy import special

import mle_reference as mle
from mle_reference.numerics.links import LINKS
from mle_reference.numerics.optimise import jacobian
from mle_reference.responses.bound_cells import BoundCells
from mle_reference.responses.cumulative import RatingCells
from mle_reference.responses.kernels.bounds import CAUCHY_BETWEEN

RANDOM = ["", "+ (1 | g)", "+ (1 + x | g)", "+ (1 + x || g)", "+ (1 | g/c)", "+ (1 + x | g) + (1 | g:c)"]
TAILS = {
    "logit": lambda x: (1 / (1 + mpmath.exp(-x)), 1 / (1 + mpmath.exp(x))),
    "probit": lambda x: (mpmath.ncdf(x), mpmath.ncdf(-x)),
    "cloglog": lambda x: (-mpmath.expm1(-mpmath.exp(x)), mpmath.exp(-mpmath.exp(x))),
    "loglog": lambda x: (mpmath.exp(-mpmath.exp(-x)), -mpmath.expm1(-mpmath.exp(-x))),
    "cauchit": lambda x: (mpmath.atan2(1, -x) / mpmath.pi, mpmath.atan2(1, x) / mpmath.pi),
}


def problem_at(make, random, link="logit", adaptive=True):
    data = make(5, 12).assign(f=lambda d: 1 + d.c % 2, n=lambda d: 1 + d.g % 2)
    model = mle.OrdinalMixed(f"y ~ x {random}", data, link=link, nominal="w", scale="x", weights="f", group_weights="n")
    problem = model.spec.problem(adaptive)
    x = np.random.default_rng(1).normal(size=len(model.param_names)) / 10
    x[:6] += np.outer(problem.constant, [-1, 0, 1]).ravel()
    x[problem.fixed_count :] += 0.5
    return problem, x


@pytest.mark.parametrize("link", LINKS)
@pytest.mark.parametrize("eta", [-40, -26, -3, 0.3, 3, 26, 40])
@pytest.mark.parametrize("cuts", [(-1, -np.inf), (0.5, -1), (np.inf, 0.5)])
def test_a_cell_far_into_the_tails(link, eta, cuts):
    """Outside figure: the log-probability and its derivatives by mpmath at 90 digits."""
    upper, lower = cuts[0] - eta, cuts[1] - eta
    bounds = np.array([[upper], [lower], [-np.expm1(lower - upper)], [1.0]])
    cells = RatingCells(LINKS[link].code, 2, bounds, [])
    if link == "cauchit":
        cells = BoundCells(CAUCHY_BETWEEN, cells.link, np.ones((1, 2), int), bounds[:2].T, bounds[3], -np.ones(2), [])
    logs, table = cells.along(np.zeros(1))
    found = [*logs, *(table[:, :, 0] * [[1], [-1], [1]]).ravel()]  # the predictor lowers both bounds

    tails = functools.cache(TAILS[link])

    def exact(shift, up, down):
        high = tails(upper + shift + up) if upper < np.inf else (1, 0)
        low = tails(lower + shift + down) if lower > -np.inf else (0, 1)
        return mpmath.log(low[1] - high[1] if eta < 0 else high[0] - low[0])

    with mpmath.workdps(90):
        h = mpmath.ldexp(1, -50)
        up = [(exact(k * h, h, 0) - exact(k * h, -h, 0)) / (2 * h) for k in (-1, 0, 1)]
        down = [(exact(k * h, 0, h) - exact(k * h, 0, -h)) / (2 * h) for k in (-1, 0, 1)]
        stencils = ([0, 1, 0], [-1 / (2 * h), 0, 1 / (2 * h)], [h**-2, -2 * h**-2, h**-2])
        expected = [float(exact(0 * h, 0, 0)), *(float(mpmath.fdot(s, side)) for s in stencils for side in (up, down))]
    np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("link", LINKS)
@pytest.mark.parametrize("random", RANDOM)
def test_the_gradient_follows_the_moving_nodes(make, random, link):
    """Numerical derivative: exact for Laplace and for two nodes, where the nodes' movement matters most."""
    problem, x = problem_at(make, random, link)
    directions = np.random.default_rng(2).normal(size=(len(x), 3))
    for nodes in (1, 2):
        slopes = jacobian(lambda t, n=nodes: np.array(problem.integral(x + directions @ t, n).value), np.zeros(3), 1e-5)
        np.testing.assert_allclose(problem.integral(x, nodes).gradient @ directions, slopes, rtol=1e-6, atol=1e-5)


@pytest.mark.parametrize("link", LINKS)
@pytest.mark.parametrize("random", RANDOM)
def test_the_hessian_at_plain_nodes(make, random, link):
    """Numerical derivative."""
    problem, x = problem_at(make, random, link, adaptive=False)
    numeric = jacobian(lambda point: problem.integral(point, 3).gradient, x, 1e-6)
    np.testing.assert_allclose(problem.integral(x, 3, "hessian").hessian, numeric, rtol=1e-5, atol=1e-4)


@pytest.mark.parametrize("link", LINKS)
@pytest.mark.parametrize("random", RANDOM)
def test_the_hessian_at_one_node(make, random, link):
    """Numerical derivative. The value and the gradient are also those of the general rule, which gives moments."""
    problem, x = problem_at(make, random, link)
    found, general = problem.integral(x, 1, "hessian"), problem.integral(x, 1, "moments")
    np.testing.assert_allclose([found.value, *found.gradient], [general.value, *general.gradient], atol=1e-7)
    numeric = jacobian(lambda point: problem.integral(point, 1).gradient, x, 1e-6)
    np.testing.assert_allclose(found.hessian, numeric, rtol=1e-5, atol=1e-4)


@pytest.mark.parametrize("random", RANDOM)
def test_coordinates_and_parameters_are_inverse(make, random):
    """Identity."""
    problem, x = problem_at(make, random)
    np.testing.assert_allclose(problem.coordinates(problem.report(x)), x, atol=1e-12)


def test_three_levels_against_sums_on_a_grid(make):
    """Identity: the likelihood, the effects and their spread, written out directly with nominal and scale effects."""
    data = make(3, 8, seed=3)
    model = mle.OrdinalMixed("y ~ x + (1 | g/c)", data, nominal="w", scale="x")
    cuts, nominal = np.array([-np.inf, -1, 0, 1.2, np.inf]), np.array([0, 0.2, 0.4, 0.1, 0])
    params = np.array([*cuts[1:4], 0.6, *nominal[1:4], 0.3, 0.8, 1.1])
    grid = np.linspace(-7, 7, 141)
    weight = np.exp(-(grid**2) / 2) / np.exp(-(grid**2) / 2).sum()
    outer, inner = np.ones((3, len(grid))), {}
    for (g, c), rows in data.groupby(["g", "c"]):
        inner[g, c] = np.ones((len(grid), 1)) * weight
        for y, x, w in rows[["y", "x", "w"]].itertuples(index=False):
            eta = 0.6 * x + 0.8 * grid[:, None] + 1.1 * grid
            high, low = (special.expit((cuts[k] - w * nominal[k] - eta) / np.exp(0.3 * x)) for k in (y, y - 1))
            inner[g, c] *= high - low
        outer[g] *= inner[g, c].sum(axis=1)
    assert model.loglike(params) == pytest.approx(np.log(outer @ weight).sum(), abs=1e-6)
    assert model.loglike(params, nodes=60, adaptive=False) == pytest.approx(np.log(outer @ weight).sum(), abs=1e-6)
    shares = outer * weight / (outer @ weight)[:, None]
    schools, mean = model.spec.random_effects("g"), shares @ (0.8 * grid)
    np.testing.assert_allclose(schools.function(params)[:, 0], mean, atol=1e-5)
    np.testing.assert_allclose(schools.latent_variance(params)[:, 0], shares @ (0.8 * grid) ** 2 - mean**2, atol=1e-4)
    expected = [shares[g] @ (joint @ (1.1 * grid) / joint.sum(axis=1)) for (g, _), joint in inner.items()]
    np.testing.assert_allclose(model.spec.random_effects("c").function(params)[:, 0], expected, atol=1e-5)


@pytest.mark.parametrize("random", RANDOM)
@pytest.mark.parametrize("adaptive", [True, False])
@pytest.mark.parametrize(
    "limits",
    [
        {"quadrature._BLOCK": 20},
        {"sweep._VISIT": 20, "sweep._LEAST_TILE": 1},
        {"sweep._SLAB": 60},
        {"sweep._SLAB": 60, "sweep._MOST_KEPT": 20},
        {"sweep._VISIT": 20, "sweep._LEAST_TILE": 1, "sweep._SLAB": 40, "sweep._MOST_KEPT": 20},
    ],
    ids=["blocks", "tiles", "slabs", "slabs visited twice", "all"],
)
def test_blocks_tiles_and_slabs_change_nothing(make, random, adaptive, limits, monkeypatch):
    """Identity: the paths that huge clusters and large grids take."""
    problem, x = problem_at(make, random, adaptive=adaptive)
    whole = problem.integral(x, 9, "hessian", "moments")
    for name, value in limits.items():
        monkeypatch.setattr(f"mle_reference.latent.{name}", value)
    parts = problem.integral(x, 9, "hessian", "moments")
    np.testing.assert_allclose(parts.values, whole.values, rtol=1e-9)
    for name in ("gradient", "hessian", "moments"):
        np.testing.assert_allclose(getattr(parts, name), getattr(whole, name), rtol=1e-6, atol=1e-6)


def test_threads_change_nothing(make, monkeypatch):
    """Identity: bit for bit."""
    data, fits = make(1500, 10), []
    for threads in ("1", "3"):
        monkeypatch.setenv("NUMBA_NUM_THREADS", threads)
        fits.append(mle.OrdinalMixed("y ~ x + (1 | g)", data).fit(nodes=9))
    assert fits[0].table().equals(fits[1].table())


@pytest.mark.parametrize("link", ["logit", "cloglog"])
def test_automatic_nodes_reach_the_limit(make, link):
    """Identity: within 0.001 standard errors of a fit with 201 nodes, on binary pairs with a large variance."""
    model = mle.OrdinalMixed("y ~ x + (1 | g)", make(300, 2, sd=3.5, cuts=[0.0]), link=link)
    fit, limit = model.fit(), model.fit(nodes=201)
    assert fit.details["nodes"] > 15
    assert ((fit.params - limit.params).abs() / limit.bse).max() < 1e-3
    assert fit.llf == pytest.approx(limit.llf, abs=1e-3)
    np.testing.assert_allclose(fit.bse, limit.bse, rtol=5e-3)


def test_the_sandwich_from_the_clusters_log_likelihoods(full_fit):
    """Numerical derivative: scores by differences on the user's scale."""
    function = full_fit.spec.pointwise("cluster").function
    scores = jacobian(lambda params: function(params, {}), full_fit.params.to_numpy())
    bread = full_fit.cov_params().to_numpy()
    np.testing.assert_allclose(
        full_fit.model.fit(cov="robust").cov_params(), bread @ scores.T @ scores @ bread, atol=1e-5
    )
    np.testing.assert_allclose(full_fit.model.fit(cov="opg").cov_params(), np.linalg.inv(scores.T @ scores), atol=1e-5)


def test_rows_given_their_effects(full_fit):
    """Identity: a row's log-likelihood is the log of its predicted probability."""
    model, params = full_fit.model, full_fit.params.to_numpy()
    latent = {"effect[g]": full_fit.random_effects()["estimate"].to_numpy()}
    observed = full_fit.predict().to_numpy()[np.arange(len(model.data)), model.data.y - 1]
    np.testing.assert_allclose(model.spec.pointwise("row").function(params, latent), np.log(observed), atol=1e-8)
    np.testing.assert_allclose(
        model.spec.predictor(model.data).given_latent(params, latent), full_fit.predict(), atol=1e-9
    )
