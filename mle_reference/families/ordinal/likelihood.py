"""The marginal likelihood in standardised coordinates, and the way between those and the user's parameters."""

from dataclasses import dataclass

import numpy as np

from mle_reference.arrays import Array, floats, integers
from mle_reference.errors import Doubt, InputError, warn_of
from mle_reference.families.ordinal import layout
from mle_reference.families.ordinal.quadrature import Integral, integrate
from mle_reference.families.ordinal.structure import Arrays, Parts
from mle_reference.numerics.links import link_named
from mle_reference.numerics.matrices import standardiser, triangular_factor
from mle_reference.numerics.optimise import Evaluation, jacobian

_MOST_HELD = 50_000_000
CROSSED = -1e-9  # a gap between thresholds under this is more than rounding


class Problem:
    """A model's folded rows with orthonormal columns, so that units and origins change nothing.

    T is free in the search: a variance of zero or a correlation of ±1 is then an ordinary stationary point.
    """

    def __init__(self, arrays: Arrays, adaptive: bool) -> None:
        self.arrays, self.adaptive, self.link = arrays, adaptive, link_named(arrays.link)
        self.folding = folding = layout.fold(arrays)
        picked, sizes = folding.rows, np.diff(folding.groups[folding.clusters])
        self.frequencies = folding.weights * np.repeat(folding.repeats, sizes)
        share = self.frequencies / self.frequencies.sum()
        root = np.sqrt(share * len(picked))[:, None]

        location = np.column_stack([np.ones(len(picked)), arrays.nominal[picked], arrays.x[picked]])
        self._location, self._width = standardiser(location * root), 1 + len(arrays.nominal_names)
        location = location @ self._location

        # Moving the scale's origin multiplies every other parameter, which an offset cannot follow.
        scale, offset = arrays.scale[picked], arrays.offset[picked]
        self._origin = share @ scale * (not offset.any())
        self._scale = standardiser((scale - self._origin) * root) if scale.size else np.eye(0)

        z = np.hstack([np.zeros((len(picked), 0)), *(level.z[picked] for level in reversed(arrays.levels))])
        ends = np.cumsum([0, *(len(level.names) for level in reversed(arrays.levels))])
        self.spans = [slice(a, b) for a, b in zip(ends[-2::-1], ends[:0:-1], strict=True)]  # outermost first
        self._effects, elements = np.zeros((ends[-1], ends[-1])), []
        for level, span in zip(arrays.levels, self.spans, strict=True):
            for block in level.blocks:
                at = span.start + np.array(block)
                elements += [(a, b) for b in at for a in at if b <= a]
                # Plain nodes lie along the user's own Cholesky factor, which a lower triangular change preserves.
                at = at if adaptive else at[::-1]
                self._effects[np.ix_(at, at)] = standardiser(z[:, at] * root)

        self.rows = layout.Rows(
            integers(arrays.codes[picked]),
            floats(folding.weights),
            floats(location.T[: self._width]),
            floats(location.T[self._width :]),
            floats(((scale - self._origin) @ self._scale).T),
            floats((z @ self._effects).T),
            floats(offset),
            folding.groups,
            folding.clusters,
            floats(folding.repeats),
            integers(elements).reshape(-1, 2).T,
            self.link.code,
            len(arrays.cuts),
            len(arrays.levels[-1].names) if arrays.levels else 0,
        )
        self.cut_count = self._width * len(arrays.cuts)
        self.location_count = self.cut_count + len(arrays.x_names)
        self.fixed_count = self.location_count + len(arrays.scale_names)
        self.settings = self.rows.nominal.T[layout.members(layout.kinds_of(arrays.nominal[picked].T, len(picked)))]
        # All the groups of one cluster are held at all the nodes at once.
        self._per_point = int(np.diff(folding.clusters).max()) * (len(arrays.names) + (len(z.T) + 2) ** 2)
        first, *others = layout.ladder(arrays.dimension)
        self.ladder = [first, *(nodes for nodes in others if self._per_point * nodes**arrays.dimension <= _MOST_HELD)]

    def factor(self, x: Array) -> Array:
        """T for the standardised z, the innermost level first."""
        factor = np.zeros_like(self._effects)
        factor[self.rows.elements[0], self.rows.elements[1]] = x[self.fixed_count :]
        return factor

    def with_factor(self, x: Array, factor: Array) -> Array:
        return np.concatenate([x[: self.fixed_count], factor[self.rows.elements[0], self.rows.elements[1]]])

    def loadings(self, x: Array) -> Array:
        """The matrix that turns θ into the effects on the user's scale."""
        return self._effects @ self.factor(x) * self._unit(x)

    def _unit(self, x: Array) -> float:
        return np.exp(self._origin @ self._scale @ x[self.location_count : self.fixed_count])

    def report(self, x: Array) -> Array:
        """The parameters on the user's scale."""
        width, change, loadings = self._width, self._location * self._unit(x), self.loadings(x)
        slopes = change[:, width:] @ x[self.cut_count : self.location_count]
        cuts = change[:width, :width] @ x[: self.cut_count].reshape(width, -1) - slopes[:width, None]
        levels = [level.values(loadings[span]) for level, span in zip(self.arrays.levels, self.spans, strict=True)]
        scale = self._scale @ x[self.location_count : self.fixed_count]
        return Parts(cuts[0], slopes[width:], -cuts[1:], scale, levels).join()

    def coordinates(self, params: Array) -> Array:
        """The inverse of `report`."""
        parts, width = self.arrays.split(params), self._width
        unit = np.exp(-self._origin @ parts.scale)
        slopes = np.linalg.solve(self._location[width:, width:], parts.coefficients * unit)
        cuts = np.vstack([parts.thresholds, -parts.nominal]) * unit + (self._location[:width, width:] @ slopes)[:, None]
        cuts = np.linalg.solve(self._location[:width, :width], cuts)
        factor = np.zeros_like(self._effects)
        for level, span, values in zip(self.arrays.levels, self.spans, parts.levels, strict=True):
            for block in level.blocks:
                at = np.ix_(*[span.start + np.array(block)] * 2)
                root = np.linalg.solve(self._effects[at], level.factor(values)[np.ix_(block, block)] * unit)
                factor[at] = triangular_factor(root.T).T
        factor *= np.where(np.diag(factor) < 0, -1, 1)
        return self.with_factor(
            np.concatenate([cuts.ravel(), slopes, np.linalg.solve(self._scale, parts.scale)]), factor
        )

    def gaps(self, x: Array) -> Array:
        """The widths of the middle categories, for each distinct setting of the nominal columns."""
        return self.settings @ np.diff(x[: self.cut_count].reshape(self._width, -1))

    def gap_slopes(self, which: Array, count: int) -> Array:
        """The derivatives of the marked `gaps` by the first ``count`` coordinates."""
        setting, cut = np.nonzero(which)
        slopes, at = np.zeros((len(cut), count)), cut[:, None] + self.rows.cuts * np.arange(self._width)
        np.put_along_axis(slopes, at + 1, self.settings[setting], axis=1)
        np.put_along_axis(slopes, at, -self.settings[setting], axis=1)
        return slopes

    def walled(self, x: Array, at: Evaluation) -> Evaluation:
        """Hold the thresholds in order by a stiff penalty, which is zero wherever they are.

        A row bars only the crossing around its own category, and past any other the probabilities exceed one.
        """
        if self._width == 1 or not (crossed := (gaps := self.gaps(x)) < 0).any():
            return at
        stiffness, slopes, depth = 1e4 * self.frequencies.sum(), self.gap_slopes(crossed, len(x)), gaps[crossed]
        return Evaluation(
            at.value - stiffness * depth @ depth / 2,
            at.gradient - stiffness * depth @ slopes,
            at.hessian - stiffness * slopes.T @ slopes,
        )

    def integral(self, x: Array, nodes: int, *wanted: str) -> Integral:
        if (size := self._per_point * nodes**self.arrays.dimension) > _MOST_HELD:
            raise InputError(
                f"With {nodes} nodes the largest cluster would take {size:,} numbers at once; the limit is "
                f"{_MOST_HELD:,}. Use fewer nodes, or enter a grouping with few, huge clusters as a fixed factor."
            )
        return integrate(self.rows, x, nodes, self.adaptive, *wanted)

    def settle(self, x: Array, *wanted: str) -> tuple[int, Integral, float]:
        """Add nodes until the log-likelihood stops changing: their number, the last pass, and its change."""
        previous = np.inf
        for nodes in self.ladder:
            found = self.integral(x, nodes, *wanted)
            change, previous = abs(found.value - previous), found.value
            if not change > max(1e-5, 1e-9 * abs(found.value)):
                break
        return nodes, found, change if self.arrays.levels and np.isfinite(change) else 0.0


@dataclass(frozen=True)
class Marginal:
    """The objective for one number of nodes. Its gradient is exact; ``curvature`` says how the Hessian is found.

    "louis" holds the nodes still, which is as accurate as the quadrature, and exact for plain nodes. "exact"
    takes differences of the gradient. "scoring" is minus the outer product of scores.
    """

    problem: Problem
    nodes: int
    curvature: str = "louis"
    lower = None

    def evaluate(self, x: Array) -> Evaluation:
        problem, nodes = self.problem, self.nodes
        if self.curvature == "scoring":
            found = problem.integral(x, nodes, "outer")
            hessian = -found.outer
        elif self.curvature == "louis" and (nodes > 2 or not problem.adaptive or not problem.arrays.levels):
            found = problem.integral(x, nodes, "hessian")
            hessian = found.hessian
        else:
            found = problem.integral(x, nodes)
            if not np.isfinite(found.value):
                hessian = np.zeros((len(x), len(x)))
            elif self.curvature == "louis" and 3**problem.arrays.dimension < 20 * len(x):
                hessian = problem.integral(x, 3, "hessian").hessian  # fewer nodes cannot see the score's variance
            else:
                step = min(1e-4, 1e-3 * np.abs(problem.gaps(x)).min(initial=1) + 1e-6)
                hessian = jacobian(lambda point: problem.integral(point, nodes).gradient, x, step)
                hessian = (hessian + hessian.T) / 2
        return problem.walled(x, Evaluation(found.value, found.gradient, hessian))

    def report(self, x: Array) -> Array:
        return self.problem.report(x)

    def coordinates(self, params: Array) -> Array:
        return self.problem.coordinates(params)


def log_likelihood(problem: Problem, params: Array, nodes: int | str) -> float:
    """See `OrdinalMixed.loglike`."""
    layout.check_nodes(nodes, problem.arrays.dimension, problem.adaptive)
    x = problem.coordinates(params)
    if not np.isfinite(x).all():
        raise InputError("These scale effects make the latent spread overflow. Centre the scale's covariates.")
    if (problem.gaps(x) < CROSSED).any():
        return -np.inf
    if not isinstance(nodes, str):
        return problem.integral(x, int(nodes)).value
    most, found, change = problem.settle(x)
    if change > max(0.01, 1e-6 * abs(found.value)):
        warn_of([Doubt(f"The log-likelihood still changed by {change:.2g} at {most} nodes, the most for this model.")])
    return found.value
