"""The adjusted profile likelihood ℓ + ½ log|V| of Cox and Reid (1987), from the graph's own curvature.

V is the covariance of the thresholds and coefficients given the variances, in units of any latent scale. As in the
reference engine, it is taken as linear in the variances and covariances between the points where it is evaluated.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg, optimize

from bayes_models.checking.views import Variances, View
from bayes_models.graphs.base import IncomparableError
from bayes_models.search.knots import KNOTS, knotted
from bayes_models.search.mode import Mode, root_of
from mle_reference.arrays import Array

_ROUGH = 0.1  # a gap between the log-likelihoods by two quadrature rules
_MISLEADING = 0.3  # a gap between those with the linear V and with V itself
_WEAK = "the data say too little about some coefficient"


def _gradient(function: Callable[[Array], Any], at: Array, axes: Array) -> Array:
    """(axes, ...) central differences."""
    return np.array([function(at + 1e-4 * axis) - function(at - 1e-4 * axis) for axis in axes.T]) / 2e-4


def has_knots(view: View) -> bool:
    """Whether the thresholds are so many that they are adjusted for as a few knots."""
    return bool(getattr(view.spec.arrays, "many", False))


class Adjusted:
    """All is in the search's coordinates x. Without variances it is the plain likelihood."""

    on_edge = False  # whether `at_peak` has found the peak far from quadratic in some variance

    def __init__(self, view: View, mode: Mode, plain: bool = False) -> None:
        """A ``plain`` one adjusts nothing."""
        self.dispersions, self.blocks, stretched = Variances() if plain else view.variances
        dropped = 0
        self.cuts = sum(each.kind == "threshold" for each in view.spec.parameters)
        if has_knots(view):
            mode = knotted(mode, self.cuts)
            dropped = self.cuts - KNOTS
            self.cuts = KNOTS
            self.blocks = [each - dropped for each in self.blocks]
            stretched = stretched[: len(stretched) - dropped]
        self.mode, self.surface = mode, mode.coarse or mode.surface
        self.theta = np.concatenate([self.dispersions, *self.blocks]).astype(int)
        self.beta = np.delete(np.arange(len(mode.x)), self.theta)
        if "odds" in view.spec.options:  # only cumulative thresholds are searched by the logs of their gaps
            self.cuts = 0
        if not len(self.theta):
            return
        information = self.information(mode.x)
        natural = self._natural(mode.x) * np.isin(self.beta, stretched)
        if not self.cuts:  # the search may start elsewhere than at coefficients of 0, from which the scale stretches
            change = mode.surface.jacobian(mode.x)[np.ix_(stretched, stretched)]
            natural[np.isin(self.beta, stretched)] = np.linalg.solve(change, mode.params[[*stretched]])
        self.first = self._covariance(mode.x, information)
        if np.linalg.eigvalsh(information[np.ix_(self.beta, self.beta)]).min(initial=1) < 1:
            raise IncomparableError(_WEAK)
        # The latent scale's stretch is the regression of the coefficients on those at the estimate.
        weighted = np.linalg.solve(self.first, natural) * np.isin(self.beta, stretched)
        self._stretch = weighted / (weighted @ natural + 1)
        self._stretched = np.isin(self.beta, stretched)
        follow = -np.linalg.solve(information[np.ix_(self.beta, self.beta)], information[self.beta])
        points = self._larger(1 / np.sqrt(np.maximum(np.abs(information.diagonal()), 4)))
        for point in points:
            point[self.beta] += follow @ (point - mode.x)
        gains = np.array([self._gain(point) for point in points])
        moves = np.array([self.components(point) - self.components(mode.x) for point in points])
        self.slopes = np.tensordot(np.linalg.pinv(moves), gains, 1)  # (components, coefficients, coefficients)

    def components(self, x: Array) -> Array:
        """The variances and covariances."""
        roots = [self._root(x, block) for block in self.blocks]
        return np.concatenate(
            [np.sinh(x[[*self.dispersions]]) ** 2, *((r @ r.T)[np.tril_indices(len(r))] for r in roots)]
        )

    def information(self, x: Array) -> Array:
        steps = np.linalg.norm(self.mode.axes, axis=1).clip(max=1)
        found = self.surface.curvature_along(x, np.diag(steps)) / steps
        return (found + found.T) / 2

    def covariance(self, x: Array, information: Array | None = None) -> Array:
        """V itself at x."""
        change = self._natural(x) - self._natural(self.mode.x)
        factors = np.where(self._stretched, 1 + self._stretch @ change, 1.0)
        return self._covariance(x, self.information(x) if information is None else information) / np.outer(
            factors, factors
        )

    def change(self, x: Array) -> Array:
        """The derivatives of `_natural` by the same coordinates of x."""
        found = np.eye(len(self.beta))
        found[: self.cuts, : self.cuts] = np.tri(self.cuts) * np.exp(x[: self.cuts] * (np.arange(self.cuts) > 0))
        return found

    @cached_property
    def peak(self) -> Array:
        return self._highest(self._off_zero(self.mode.x))

    def height(self, x: Array) -> float:
        """With V itself, and not the linear one. It is taken where the coefficients are best for x's variances."""
        best, beta = x.copy(), self.beta
        for _ in range(8):
            information = self.information(best)
            gradient = self.surface(best)[1][beta]
            step = np.linalg.lstsq(information[np.ix_(beta, beta)], gradient)[0]
            if not (gain := gradient @ step) > 0.01:
                break
            best[beta] += step / np.sqrt(gain).clip(1)
        return float(self.surface(x)[0] + np.linalg.slogdet(self.covariance(best, information))[1] / 2)

    @cached_property
    def at_peak(self) -> tuple[Array, Array]:
        """V, and its (variances, coefficients, coefficients) changes with independent errors of the variances."""
        x, along = self.peak, np.eye(len(self.peak))[:, self.theta]
        information = self.information(x)
        covariance = self.covariance(x, information)
        if not (np.abs(np.log(linalg.eigvalsh(self._linear(x), covariance))) < 0.3).all():
            raise IncomparableError("the coefficients' covariance is far from linear in the variances")
        information[np.ix_(self.theta, self.theta)] -= _gradient(
            lambda y: _gradient(self._adjustment, y, along), x, along
        )
        # Where a variance is about to leave 0, the degrees of freedom jump from infinity, and either answer is right.
        steps = along * np.copysign(np.abs(information.diagonal()) ** -0.5, x)[self.theta]
        heights = [self.surface(x + step)[0] + self._adjustment(x + step) for step in (0 * x, *steps.T)]
        self.on_edge = not heights[0] - np.min(heights[1:]) < 3
        errors = root_of(np.linalg.pinv(information, 1e-9)[np.ix_(self.theta, self.theta)])
        return covariance, np.tensordot(errors.T @ _gradient(self.components, x, along), self.slopes, 1)

    def half_df(self, gradients: Array) -> Array:
        """For some combinations of the coefficients: their variance's square over that variance's own variance."""
        variance, *changes = (np.sum(gradients @ m * gradients, axis=1) for m in (self.at_peak[0], *self.at_peak[1]))
        return variance**2 / np.sum(np.square(changes), axis=0)

    def root_of_deviance(self, function: Callable[[Array], float], value: float) -> Array:
        """Where a function of the parameters is held at a value: its range, from the linear V to V itself."""
        report = self.mode.surface.report
        top = self.peak if len(self.theta) else self.mode.x

        def gap(x: Array) -> float:
            return function(report(x[None])[0][0]) - value

        def linear(x: Array) -> float:
            return float(self.surface(x)[0] + self._adjustment(x))

        # V follows no variance but those of theta, and so not that of a true value.
        follows = len(self.theta) and _gradient(gap, top, np.eye(len(top))[:, self.theta]).any()
        # Correlated effects may have one branch for each sign of the correlation.
        starts = [self._off_zero(top)]
        between = [block[1] for block in self.blocks if len(block) > 1]
        if between:
            starts.append(np.where(np.isin(range(len(top)), between), -starts[0], starts[0]))
        x = max((self._highest(each, gap) for each in starts), key=linear)
        if abs(self.surface(x)[0] - self.mode.surface(x)[0]) > _ROUGH:
            raise IncomparableError("an end lies so far out that the quadrature is rough there")
        drops = [height(top) - height(x) for height in (linear, self.height if follows else linear)]
        if np.ptp(drops) > _MISLEADING:  # the fit then reaches at least as far as the plain profile
            drops.append(self.surface(self.mode.x)[0] - self.surface(x)[0])
        return np.sqrt(2 * np.quantile(drops, [0, 1]).clip(0))

    def _off_zero(self, x: Array) -> Array:
        """At a variance of 0 the slope vanishes, whether or not that is the maximum."""
        steps = 0.3 * np.copysign(np.linalg.norm(self.mode.axes, axis=1).clip(max=1), x)
        at_zero = np.abs(x) < np.abs(steps) / 30  # a plain likelihood does not know which are its variances
        return x + steps * (np.isin(range(len(x)), self.theta) if len(self.theta) else at_zero)

    def _gain(self, x: Array) -> Array:
        """What V gains at larger variances. Those leave no coefficient better known, so it loses in no direction."""
        shares, directions = linalg.eigh(self.covariance(x), self.first)
        return self.first @ directions * np.maximum(shares - 1, 0) @ directions.T @ self.first

    def _adjustment(self, x: Array) -> Array:
        return np.linalg.slogdet(self._linear(x))[1] / 2 if len(self.theta) else np.zeros(())

    def _linear(self, x: Array) -> Array:
        return self.first + np.tensordot(self.components(x) - self.components(self.mode.x), self.slopes, 1)

    def _highest(self, start: Array, constraint: Callable[[Array], float] | None = None) -> Array:
        axes, along = self.mode.axes, np.eye(len(start))[:, self.theta]
        axes = axes / np.linalg.norm(axes, axis=0).clip(1)

        def lowered(step: Array) -> tuple[Any, Array]:
            x = start + axes @ step
            value, gradient = self.surface(x)
            gradient = gradient + along @ _gradient(self._adjustment, x, along)
            return (-(value + self._adjustment(x)), -gradient @ axes) if np.isfinite(value) else (1e300, 0 * step)

        how: dict[str, Any] = {"method": "BFGS", "options": {"gtol": 3e-3, "maxiter": 40}}
        if constraint is not None:
            size = np.linalg.norm(_gradient(constraint, start, axes)) + abs(constraint(start)) / 10
            held = {"type": "eq", "fun": lambda step: constraint(start + axes @ step) / size}
            how = {"method": "SLSQP", "constraints": held, "options": {"ftol": 1e-4, "maxiter": 40}}
        found = optimize.minimize(lowered, 0 * start, jac=True, **how)
        if not found.success and (constraint is not None or not np.abs(found.jac).max() < 0.05):
            raise IncomparableError("the graph's search of the adjusted likelihood failed")
        return start + axes @ found.x

    def _natural(self, x: Array) -> Array:
        """The coefficients' coordinates, with the thresholds in place of the logs of their gaps."""
        found = x[self.beta]
        found[1 : self.cuts] = x[0] + np.cumsum(np.exp(x[1 : self.cuts]))
        return found

    def _covariance(self, x: Array, information: Array) -> Array:
        gaps = self.surface(x)[1][self.beta] * np.isin(self.beta, range(1, self.cuts))
        try:
            root = linalg.cholesky(information[np.ix_(self.beta, self.beta)] + np.diag(gaps))
        except (linalg.LinAlgError, ValueError):
            raise IncomparableError(_WEAK) from None
        return self.change(x) @ linalg.cho_solve((root, False), self.change(x).T)

    @staticmethod
    def _root(x: Array, block: Array) -> Array:
        size = int(np.sqrt(2 * len(block)))
        root = np.zeros((size, size))
        root[np.tril_indices(size)] = x[block]
        return root

    def _larger(self, errors: Array) -> list[Array]:
        """Points with each variance about a standard error larger, and likewise that of each sum and difference."""
        x, points = self.mode.x, []
        for k in self.dispersions:
            points.append(x + np.copysign(errors, x) * (np.arange(len(x)) == k))
        for block in self.blocks:
            root, steps = self._root(x, block), self._root(errors, block).diagonal()
            added = np.diag(np.sqrt(steps * (2 * np.linalg.norm(root, axis=1) + steps)))
            for i, j in zip(*np.tril_indices(len(root)), strict=True):
                for sign in (0,) if i == j else (1, -1):
                    moved = np.linalg.qr(np.vstack([root.T, added[i] + sign * added[j]])).R.T
                    moved *= np.copysign(1, moved.diagonal() * root.diagonal())
                    points.append(x.copy())
                    points[-1][block] = moved[np.tril_indices(len(root))]
        return points
