"""For the sampler: a Gaussian for the effects of any groupings that follows the parameters, one grouping at a time.

The grouping with the fewest clusters comes first. Each is conditional on those before it, and has those after it
integrated out, at their estimated variances. Its curvature M is then a block for each cluster, plus a few *shared*
directions: the mean of all the items' effects, say, which the people's effects could take up as well. So each stage
needs only small factors and products, whatever T is. Any error in this costs speed, and never accuracy.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pytensor.tensor as pt
from scipy import linalg, sparse
from scipy.sparse.linalg import ArpackNoConvergence, eigsh

from bayes_models import algebra as la
from bayes_models.algebra import Array, Matrix, Tensor, constant
from bayes_models.graphs.latent.groupings import Copies, Groupings, by_cluster
from bayes_models.graphs.latent.precision import Sparse, inverse, positions
from bayes_models.graphs.latent.quadrature import plus_identity

_MOST_SHARED = 8
_LEAST_SHARED = 0.35  # a direction is shared if the blocks miss its curvature by this much, in the logarithm


@dataclass(frozen=True)
class Stage:
    """One level's log-likelihood of its effects b, as (pull − coupling · earlier effects)'b − ½ b'Mb.

    Its effects are listed term by term. M is ``blocks`` plus the sum of each ``excess`` times ff', for f in ``shared``.
    """

    depth: int
    blocks: Array  # (terms, terms, clusters)
    shared: Array  # (directions, terms, clusters)
    excess: Array  # (directions,), each above −1
    coupling: Sparse
    pull: Array  # (effects, 1 + fixed parameters): at the estimate, and its derivatives

    def place(
        self, standard: Tensor, factor: Matrix, moved: Tensor, earlier: list[Tensor]
    ) -> tuple[list[Tensor], Tensor]:
        """θ for each term, from (terms, clusters) standard normal values, and the log of that change's volume."""
        terms, _, count = self.blocks.shape
        pull = pt.dot(constant(self.pull[:, 1:]), moved) + self.pull[:, 0]
        if earlier:
            pull = pull - _times(self.coupling, pt.concatenate(earlier))
        across = la.transpose(factor)
        bent = la.product(across, la.product([list(map(constant, row)) for row in self.blocks], factor))
        root = la.cholesky(plus_identity(bent))

        def whitened(columns: Sequence[Tensor]) -> Tensor:
            return pt.concatenate(la.solve_lower(root, [la.inner(row, columns) for row in across]), axis=-1)

        centre = whitened([pull[a * count : (a + 1) * count] for a in range(terms)])
        noise = standard.reshape((terms * count,))
        volume = -la.log_diagonal(root).sum()
        if len(self.excess):
            directions = whitened([constant(self.shared[:, a]) for a in range(terms)])
            value, stretch = _with_shared(directions, self.excess, centre, noise)
            volume = volume + stretch
        else:
            value = centre + noise
        return la.solve_upper(root, [value[a * count : (a + 1) * count] for a in range(terms)]), volume


def _with_shared(directions: Tensor, excess: Array, pull: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
    """R(R'pull + noise) and log|R|, where RR' is the inverse of I + Σ excess yy'. R stretches along one y at a time."""
    left = pt.concatenate([directions, pull[None]])
    steps = []
    volume = constant(0.0)
    for weight in excess:
        y, left = left[0], left[1:]
        root = pt.sqrt(1 + weight * pt.dot(y, y))
        stretched = -weight / (root * (1 + root)) * y
        left, volume = left + pt.dot(left, y)[:, None] * stretched, volume - pt.log(root)
        steps.append((y, stretched))
    value = left[0] + noise
    for y, stretched in reversed(steps):
        value = value + pt.dot(value, y) * stretched
    return value, volume


def _times(matrix: Sparse, vector: Tensor) -> Tensor:
    if 6 * matrix.nnz > np.prod(matrix.shape, dtype=float):  # a dense product is then the quicker
        return pt.dot(constant(matrix.toarray()), vector)
    entries = matrix.tocoo()
    return by_cluster(vector[entries.col] * entries.data, entries.row, matrix.shape[0])


def stages_of(groupings: Groupings, copies: Copies, curvature: Array, pulls: Array, effects: Array) -> list[Stage]:
    """From an expansion at the joint mode, by innermost cluster.

    ``curvature`` is (columns, columns, clusters), ``pulls`` is (columns, clusters, 1 + fixed parameters), and
    ``effects`` is (columns, clusters).
    """
    counts = list(map(len, copies.origins))
    order = np.argsort(counts, kind="stable")
    places = positions(groupings, order, copies)
    size = int(places.max()) + 1
    rows, columns = (side.flatten() for side in np.broadcast_arrays(places[:, None], places))
    matrix = sparse.csr_array((curvature.ravel(), (rows, columns)), (size, size))
    pull, mode = np.zeros((size, pulls.shape[-1])), np.zeros(size)
    np.add.at(pull, places, pulls)
    mode[places] = effects
    scores, diagonal = pull[:, 0] - matrix @ mode, matrix.diagonal()
    edges = np.cumsum([0, *(counts[depth] * len(groupings.spans[depth]) for depth in order)])

    eliminated = []
    for depth, (start, stop) in reversed(list(zip(order, pairwise(edges), strict=True))):
        variance = _variance(*(each[start:stop].reshape(-1, counts[depth]) for each in (mode, scores, diagonal)))
        prior = sparse.kron(np.linalg.inv(variance), sparse.eye_array(counts[depth]), format="csr")
        own, coupling = matrix[start:, start:], matrix[start:, :start]
        covariance = inverse(sparse.csr_array(own + prior))[0]
        eliminated.append((int(depth), own, prior, covariance, coupling, pull[start:]))
        matrix = sparse.csr_array(matrix[:start, :start] - coupling.T @ (covariance @ coupling))
        pull = pull[:start] - coupling.T @ (covariance @ pull[start:])

    stages, means = [], np.zeros((0, pulls.shape[-1]))
    for depth, own, prior, covariance, coupling, pull in reversed(eliminated):
        mean = covariance @ (pull - coupling @ means)
        blocks, shared, excess, simpler = _simplified(sparse.csr_array(own + 1e-3 * prior), counts[depth], mean)
        # The pull makes up for what that leaves out, so that at the estimated variances the mean is exact.
        stages.append(Stage(depth, blocks, shared, excess, coupling, pull + simpler - own @ mean))
        means = np.vstack([means, mean])
    return stages


def _variance(effects: Array, scores: Array, information: Array) -> Array:
    """A level's covariance Σ, since b = Σ · score at the mode. It is raised a little, as a posterior is off zero."""
    unit = 1 / np.sqrt(np.maximum(information.mean(axis=1), 1e-300))[:, None]
    found = np.linalg.lstsq((scores * unit).T, (effects / unit).T, rcond=1e-6)[0]
    values, vectors = np.linalg.eigh((found + found.T) / 2)
    return unit * (vectors * (np.maximum(values, 0) + np.sqrt(0.5 / effects.shape[1])) @ vectors.T) * unit.T


def _simplified(matrix: Sparse, count: int, mean: Array) -> tuple[Array, Array, Array, Array]:
    """The fields ``blocks``, ``shared`` and ``excess`` of a `Stage`, and the product of their M with ``mean``."""
    terms = matrix.shape[0] // count
    at = np.arange(count) + count * np.arange(terms)[:, None]
    rows, columns = (side.flatten() for side in np.broadcast_arrays(at[:, None], at))
    blocks = matrix[rows, columns].reshape(terms, terms, count)
    roots = np.linalg.cholesky(np.moveaxis(blocks, -1, 0))
    root, whitener = (
        sparse.csr_array((np.moveaxis(each, 0, -1).ravel(), (rows, columns))) for each in (roots, np.linalg.inv(roots))
    )
    excess, vectors = _extremes(whitener @ matrix @ whitener.T - sparse.eye_array(terms * count))
    excess = np.maximum(excess, 1e-9 - 1)
    misses = np.abs(np.log1p(excess))
    kept = np.argsort(-misses)[: min(_MOST_SHARED, int((misses > _LEAST_SHARED).sum()))]
    shared, excess = (root @ vectors[:, kept]).T, excess[kept]
    product = root @ (root.T @ mean) + shared.T @ (excess[:, None] * (shared @ mean))
    return blocks, shared.reshape(len(kept), terms, count), excess, product


def _extremes(matrix: Sparse) -> tuple[Array, Array]:
    """Eigenvalues and eigenvectors of a symmetric matrix, with the lowest among them unless it is next to zero."""
    size = matrix.shape[0]
    if abs(matrix).max() < 1e-8:
        return np.zeros(0), np.zeros((size, 0))
    if size <= 500:
        return linalg.eigh(matrix.toarray())
    try:
        return eigsh(matrix, _MOST_SHARED, which="SA", v0=np.random.default_rng(0).random(size), tol=1e-6, maxiter=200)
    except ArpackNoConvergence as partly:
        return partly.eigenvalues, partly.eigenvectors
