"""The errors-in-variables likelihood with the true values integrated out, and what follows from it at its mode."""

from functools import partial

import numpy as np
import pytensor.tensor as pt

from bayes_models.algebra import Array, Tensor, constant, total
from bayes_models.families.eiv import density, jackknife
from bayes_models.families.eiv.parameters import EivParameters
from bayes_models.search.mode import Mode, curvature_root, root_of
from bayes_models.search.surface import Objective, Surface, Term


def objective(parameters: EivParameters, x: Tensor, ddof: int) -> Objective:
    """With ``ddof=1`` the search adds ½ log|Σ_zz|, and a reliability refers to variances over n − 1."""
    arrays = parameters.arrays
    values = parameters.coordinates.for_mode(x)
    loglike, half_log_det = density.log_likelihood(arrays, parameters.sufficient, parameters.structure(values))
    extra = half_log_det if ddof else None
    if ddof and "reliability" in arrays.ways:
        inflated = parameters.structure(values, ddof)
        extra = total(density.log_likelihood(arrays, parameters.sufficient, inflated)) - loglike
    return Objective(pt.stack([values[name] for name in parameters.names]), [Term.whole(loglike)], extra)


def covariance_root(parameters: EivParameters, mode: Mode, kind: str, ddof: int) -> Array:
    """A root of the "normal", "robust" or "jackknife" covariance, in the search's coordinates."""
    axes = curvature_root(mode)
    if kind == "robust":
        scores = _scores(parameters, mode, axes, ddof)
        return axes @ root_of(scores.T @ scores)
    if kind == "jackknife":
        scores = _scores(parameters, mode, axes, ddof)
        return jackknife.root_at_mode(mode, partial(_without_one, parameters, ddof), scores)
    if ddof and _is_fullers(parameters):
        added = np.linalg.solve(mode.surface.jacobian(mode.x), _small_sample_root(parameters, mode.params))
        return np.hstack([axes, added])
    return axes


def _without_one(parameters: EivParameters, ddof: int, x: Tensor, kept: Tensor) -> Tensor:
    """The objective of all rows but one. A reliability then refers to the variance in those rows."""
    arrays, n = parameters.arrays, len(parameters.arrays.y)
    values = parameters.coordinates.for_mode(x)
    nudge = None
    if "reliability" in arrays.ways and arrays.means.shape[1] > 1:
        nudge = []
        for gamma in parameters.structure(values).gamma:
            explained = pt.dot(constant(arrays.means[:, 1:]), gamma[1:])
            squares = pt.dot(kept, explained**2) - pt.dot(kept, explained) ** 2 / constant(n - 1)
            nudge.append(squares / constant(n - 1 - ddof) - parameters.coordinates.explained(gamma))
    structure = parameters.structure(values, nudge=nudge)
    return pt.dot(kept, density.row_likelihoods(arrays, parameters.rows, structure, ddof / (n - 1)))


def _scores(parameters: EivParameters, mode: Mode, axes: Array, ddof: int) -> Array:
    """(rows, axes). A reliability refers to the variance that the exact covariates explain, which each row moves."""
    arrays, size = parameters.arrays, len(mode.x)
    n, k = arrays.x.shape

    def by_row(x: Tensor) -> Objective:
        structure = parameters.structure(parameters.coordinates.for_mode(x[:size]), ddof, nudge=x[size:])
        return Objective(x, [Term(density.row_likelihoods(arrays, parameters.rows, structure, ddof / n), np.ones(n))])

    surface, at = Surface(by_row, size + k), np.append(mode.x, np.zeros(k))
    ((scores, _),) = surface.scores(at, np.pad(axes, ((0, k), (0, 0))))
    if "reliability" not in arrays.ways:
        return scores
    unit = (parameters.coordinates.root[:k] ** 2).sum(axis=1) / np.sqrt(n)
    by_explained = -axes.T @ surface.curvature_along(at, np.vstack([np.zeros((size, k)), np.diag(unit)]))[:size] / unit
    explained = (arrays.means[:, 1:] @ mode.params[arrays.at.gamma[1:]]) ** 2
    return scores + (explained - explained.mean(axis=0)) / (n - ddof) @ by_explained.T


def _is_fullers(parameters: EivParameters) -> bool:
    """Whether the estimate is the moment estimator for a known covariance of errors, inside its range."""
    arrays = parameters.arrays
    root = parameters.coordinates.root
    if not set(arrays.ways) <= {"error_var", "error_cov"} or arrays.means.shape[1] != arrays.exact.shape[1]:
        return False
    errors = np.linalg.solve(root, np.linalg.solve(root, np.roll(arrays.known, -1, axis=(0, 1))).T)
    return bool(np.linalg.eigvalsh(errors)[-1] < 1 + 1 / (len(arrays.y) - 1))


def _small_sample_root(parameters: EivParameters, params: Array) -> Array:
    """Fuller (1987, theorem 2.2.1) divides the residuals' squares by n − (coefficients). The curvature has n − 1."""
    arrays, coordinates, at = parameters.arrays, parameters.coordinates, parameters.arrays.at
    (n, k), q = arrays.x.shape, arrays.exact.shape[1]
    squares = n * np.sum((np.append(-params[at.beta], 1) @ coordinates.root) ** 2)
    slopes = np.linalg.solve(params[at.true_cov], coordinates.root[:k, :k]) * np.sqrt(n) / (n - 1)
    root = np.zeros((len(params), q + k))
    root[at.alpha, :q] = coordinates.exact_basis / np.sqrt(n)
    root[at.beta, q:] = slopes
    root[at.alpha, q:] = -coordinates.on_exact @ params[at.gamma] @ slopes
    return root * np.sqrt(squares * (1 / (n - q - k) - 1 / (n - 1)))
