"""The true values given the data: as tensors for the graph, and as exact draws for a posterior."""

from typing import TYPE_CHECKING

import numpy as np
import pytensor.tensor as pt

from bayes_models.algebra import Array, Matrix, Tensor, cholesky, constant, inner, is_zero, solve_lower
from bayes_models.families.eiv.density import (
    Conditionals,
    ObservedRows,
    Structure,
    add,
    by_row,
    conditionals,
    error_matrix,
    error_root,
    fixed,
    moves,
)
from bayes_models.families.eiv.parameters import EivParameters
from bayes_models.graphs.declare import Numbers
from bayes_models.graphs.repeated_readings import shifts_of
from bayes_models.tape import prepare

if TYPE_CHECKING:
    from mle_reference.families.eiv.arrays import EivArrays

_CELLS = 1_000_000  # in the widest array of a batch of draws


class GivenData:
    """u = x − Lε given x and y, where ε is standard normal beforehand. An exact reading needs no special case.

    ``has_response`` is 0 in a row whose y is not known.
    """

    def __init__(
        self,
        arrays: "EivArrays",
        rows: ObservedRows,
        structure: Structure,
        observed: Conditionals,
        has_response: Tensor = None,
    ) -> None:
        k, errors = len(arrays.columns), error_matrix(arrays, rows, structure)
        self._known, shared = error_root(arrays, np.array([not is_zero(v) for v in structure.error_var]))
        self._root: Matrix = [[fixed(entry) for entry in row] for row in self._known]
        for j in range(k):
            if not self._known[j].any() and not is_zero(errors[j][j]):
                self._root[j][j] = pt.sqrt(errors[j][j])
        # Each ε_j's covariances with the z-scores of x and y.
        with_scores = []
        for j in range(k):
            own = by_row(rows.shared[:, j])
            own = own if is_zero(own) else own / pt.sqrt(pt.maximum(rows.stated[:, j], constant(1e-300)))
            with_errors = [*(row[j] for row in self._root), add(fixed(shared[j]), own)]
            with_scores.append(solve_lower(observed.lower, with_errors))
        if has_response is not None:
            with_scores = [[*row[:-1], row[-1] * has_response] for row in with_scores]
        self._readings = [pt.as_tensor(rows.values[:, j]) - move for j, move in enumerate(moves(rows, structure))]
        self._mean = [inner(row, observed.scores) for row in with_scores]
        self._cov = [[float(i == j) - inner(with_scores[i], with_scores[j]) for j in range(k)] for i in range(k)]

    def true(self, standardised: list[Tensor]) -> list[Tensor]:
        """The true values, from independent standard normals. With none, their means."""
        epsilon = [
            add(mean, inner(row, standardised)) for mean, row in zip(self._mean, cholesky(self._cov), strict=True)
        ]
        return [x - inner(row, epsilon) for x, row in zip(self._readings, self._root, strict=True)]

    def variances(self) -> list[tuple[Tensor, Tensor]]:
        """For each covariate, the variance of its error given the data, and beforehand."""
        return [(inner(row, [inner(cov, row) for cov in self._cov]), inner(row, row)) for row in self._root]

    def standardised(self, true: list[Tensor], fresh: list[Tensor]) -> list[Tensor]:
        """The inverse of `true`. What the true values leave open, as for an exact reading, comes from ``fresh``."""
        errors = [x - u for x, u in zip(self._readings, true, strict=True)]
        epsilon = []
        unit = np.linalg.norm(self._known, axis=1) + ~self._known.any(axis=1)
        inverse = np.linalg.pinv(self._known / unit[:, None], 1e-7) / unit
        left = np.eye(len(unit)) - inverse @ self._known
        for j, row in enumerate(self._root):
            if self._known[j].any() or is_zero(row[j]):
                epsilon.append(inner(list(inverse[j]), errors) + inner(list(left[j]), fresh))
            else:
                epsilon.append(pt.switch(row[j] > 0, errors[j] / pt.maximum(row[j], constant(1e-300)), fresh[j]))
        return solve_lower(cholesky(self._cov), [each - mean for each, mean in zip(epsilon, self._mean, strict=True)])


def standardised_draws(parameters: EivParameters, draws: Numbers, rng: np.random.Generator) -> list[Array]:
    """For each covariate, the (draws, rows) standard normals that give a posterior's draws of its true values."""
    arrays, (n, k) = parameters.arrays, parameters.arrays.x.shape
    values = {name: pt.dscalar() for name in (*parameters.names, *parameters.optional()) if name in draws}
    true, fresh = ([pt.tensor(shape=(n,), dtype="float64") for _ in range(k)] for _ in range(2))
    structure = parameters.structure(values)
    given = GivenData(arrays, parameters.rows, structure, conditionals(arrays, parameters.rows, structure))
    inputs = {variable: variable.type.shape for variable in (*values.values(), *true, *fresh)}
    columns = [*(draws[name] for name in values), *(draws[f"true[{name}]"] for name in arrays.columns)]
    points = np.column_stack([*columns, rng.standard_normal((len(columns[0]), n * k))])
    return prepare(inputs, [], given.standardised(true, fresh)).outputs(points)


def draw_true_values(
    arrays: "EivArrays", rows: ObservedRows, params: Array, error_var: Array, rng: np.random.Generator
) -> Array:
    """(draws, rows, k). ``error_var`` is (draws, k), and NaN where only `EivArrays` states the error.

    Simulate the errors and the data afresh, and move the errors by their regression on the data's departure from
    the simulated data (Matheron's rule). That needs no root of a conditional covariance, which may be singular.
    """
    at, (n, k) = arrays.at, arrays.x.shape
    root, shared = error_root(arrays, ~np.isnan(error_var[0]))
    known_root = np.vstack([root, shared])
    loadings = rows.shared / np.sqrt(np.maximum(rows.stated[:, :k], 1e-300))  # of e on each standardised d
    correlated = np.zeros((len(loadings), k + 1, k + 1))
    correlated[:, k, :k] = correlated[:, :k, k] = rows.shared
    shifts = shifts_of(arrays.errors, arrays.ways)
    bases = np.array([base for own in shifts for base in own.values()])
    owners = np.eye(k + 1)[[j for j, own in enumerate(shifts) for _ in own]]
    result, step = np.empty((len(params), n, k)), max(1, _CELLS // (n * (k + 1) ** 2))
    for start in range(0, len(params), step):
        some = params[start : start + step]
        own = np.nan_to_num(error_var[start : start + step, None]) / rows.readings
        count, beta = len(some), some[:, at.beta]
        rest = np.broadcast_to(some[:, at.residual_var, None, None] - shared @ shared, (*own.shape[:2], 1))
        own = np.concatenate([own, np.maximum(rest, 0)], axis=-1) + rows.stated
        loading = np.concatenate([np.broadcast_to(np.eye(k), (count, k, k)), beta[..., None]], axis=-1)
        true_root = np.linalg.cholesky(some[:, at.true_cov]).mT @ loading
        error_cov = known_root @ known_root.T + own[..., None] * np.eye(k + 1) + correlated
        errors = rng.standard_normal((count, n, k)) @ known_root.T
        noise = rng.standard_normal((count, n, k + 1))
        own[..., k] = np.maximum(own[..., k] - (loadings**2).sum(axis=1), 0)
        errors += np.sqrt(own) * noise
        errors[..., k] += (loadings * noise[..., :k]).sum(axis=-1)
        errors += rows.shares * (some[:, None, at.shift] - bases) @ owners
        gap = rows.values - rows.means @ some[:, at.gamma] @ loading - errors
        gap -= rng.standard_normal((count, n, k)) @ true_root
        gap[..., k] -= some[:, at.alpha] @ rows.exact.T
        weights = np.linalg.solve((true_root.mT @ true_root)[:, None] + error_cov, error_cov[..., :k])
        result[start : start + step] = arrays.x - errors[..., :k] - (gap[..., None] * weights).sum(axis=-2)
    return result
