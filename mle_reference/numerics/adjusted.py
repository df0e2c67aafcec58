"""The likelihood of variance components, adjusted for the coefficients that were estimated (Cox and Reid 1987).

Write β for the thresholds and coefficients, θ for the variances, and V(θ) for the inverse of β's information at its
maximum for θ. The adjustment is ½ log|V(θ)|, which for a normal response makes the likelihood REML's.

V is linear in the variances and covariances for a balanced normal model, and nearly so for any other. So it is
evaluated at a few points, and taken as linear between them. That gives the adjustment's derivatives, and
those which Satterthwaite's degrees of freedom need, without third derivatives of the likelihood.

The adjustment assumes that β's maximum does not move with θ. For ratings in small clusters it does: a larger variance
stretches the latent scale, and all of β with it. So V is measured in units of that stretch, which is the Jacobian in
Barndorff-Nielsen's (1983) modified profile. Without it, the variance of 10 clusters of 5 comes out far too high.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy.linalg import lapack

from mle_reference.arrays import Array
from mle_reference.numerics.contour import NEAR_PEAK, principal_axes
from mle_reference.numerics.matrices import triangular_factor
from mle_reference.numerics.optimise import Evaluation, Likelihood

_NO_INFORMATION = 1e-3  # in search coordinates, as along a separation
_LONGEST_STEP = 0.5  # of a standard deviation, in search coordinates, where its standard error is larger
_EXTRAPOLATION = 1.5  # of the steps over which V's slopes were found
_MOST_STEPS, _MOST_HALVINGS = 30, 8
_NEAR_BEST = 0.25  # in standard errors, over the root of β's size: its information is then that at its maximum
_NORMAL_DF = 1e4  # beyond which t is the normal to four digits


@dataclass(frozen=True, eq=False)
class Variances:
    """Which search coordinates are variances. Each is an element of one block-diagonal Cholesky factor.

    The *components* are the same elements of the covariance, the factor times its transpose.
    """

    at: Array  # (components,) positions among the coordinates
    rows: Array  # each one's row in the factor
    columns: Array
    sinh: Array  # marks the elements that are the hyperbolic sine of their coordinate
    latent: int  # how many of the first coordinates are on a latent scale, which the variances stretch

    @classmethod
    def of(cls, scalars: Sequence[int], elements: Array, size: int, *, sinh: bool = False, latent: int = 0) -> Self:
        """From the coordinates of lone variances, such as τ, and the (2, last coordinates) elements of T."""
        count, own = len(scalars), np.arange(len(scalars))
        rows, columns = (np.concatenate([own, count + each]).astype(int) for each in elements)
        at = np.concatenate([scalars, np.arange(size - elements.shape[1], size)]).astype(int)
        return cls(at, rows, columns, (np.arange(len(at)) < count) & sinh, latent)

    @cached_property
    def forms(self) -> Array:
        """(components, elements, elements): each component's second derivatives by the factor's elements."""
        rows, same_column = self.rows, self.columns[:, None] == self.columns
        half = (rows[:, None, None] == rows[:, None]) & (self.columns[:, None, None] == rows) & same_column
        return half + 1.0 * half.mT

    def elements(self, x: Array) -> Array:
        return np.where(self.sinh, np.sinh(x[self.at]), x[self.at])

    def components(self, x: Array) -> tuple[Array, Array]:
        """Their values, and their (components, coordinates of variances) derivatives."""
        elements = self.elements(x)
        slopes = self.forms @ elements
        return slopes @ elements / 2, slopes * np.where(self.sinh, np.cosh(x[self.at]), 1)

    def curvature(self, x: Array, weights: Array) -> Array:
        """The second derivatives of a weighted sum of the components."""
        form = (weights @ self.forms.reshape(len(weights), -1)).reshape(len(weights), -1)
        elements = self.elements(x)
        rates = np.where(self.sinh, np.cosh(x[self.at]), 1)
        return form * np.outer(rates, rates) + np.diag(self.sinh * elements * (form @ elements))

    def larger(self, x: Array, errors: Array) -> Iterator[tuple[int, int, Array]]:
        """For each component, points from whose signed sum its slope follows: the component, the sign, the point.

        A variance grows by about a standard error. For a covariance, that of two effects' sum does, and then that of
        their difference.
        """
        diagonal = self.rows == self.columns
        factor = np.zeros((diagonal.sum(),) * 2)
        factor[self.rows, self.columns] = self.elements(x)
        sds = np.linalg.norm(factor, axis=1)
        ahead = x.copy()
        ahead[self.at] = np.abs(x[self.at]) + errors
        steps = np.zeros(len(sds))
        steps[self.rows[diagonal]] = (self.elements(ahead) - np.abs(self.elements(x)))[diagonal]
        added = np.diag(np.sqrt(steps * (2 * sds + steps)))
        for component, (row, column) in enumerate(zip(self.rows, self.columns, strict=True)):
            for sign in (0,) if row == column else (1, -1):
                moved = triangular_factor(np.vstack([factor.T, added[row] + sign * added[column]])).T
                elements = (moved * np.where(moved.diagonal() < 0, -1, 1))[self.rows, self.columns]
                point = x.copy()
                point[self.at] = np.where(self.sinh, np.arcsinh(elements), elements)
                yield component, sign or 1, point


@dataclass(frozen=True, eq=False)
class Stretch:
    """The latent scale at any point over that at the estimate, by regressing the one's β on the other's."""

    estimate: Array
    weights: Array
    latent: Array  # marks the coordinates on that scale

    @classmethod
    def at(cls, x: Array, hessian: Array, count: int) -> Self:
        latent = np.arange(len(x)) < count
        weights = -hessian @ (x * latent) * latent
        return cls(x, weights / (weights @ x + 1), latent)  # the 1 keeps a β near 0 from deciding it

    def information(self, x: Array, hessian: Array) -> tuple[Array, Array]:
        """Each coordinate's stretch at x, and the information in the estimate's units."""
        factors = np.where(self.latent, max(1 + self.weights @ (x - self.estimate), 0.1), 1.0)
        return factors, -factors[:, None] * hessian * factors


@dataclass(frozen=True, eq=False)
class Adjusted:
    """The plain likelihood plus ½ log|V(θ)|. V is a matrix along ``axes``, in which it is near the identity."""

    likelihood: Likelihood
    variances: Variances
    stretch: Stretch
    axes: Array  # (coordinates, directions of β)
    components: Array  # where V was evaluated
    at_components: Array  # V there
    slopes: Array  # (components, directions, directions): its derivatives
    counted: Array  # marks the components that the adjustment follows
    span: Array  # how far the components may grow before the slopes must be found anew

    @classmethod
    def about(
        cls, likelihood: Likelihood, variances: Variances, stretch: Stretch, x: Array, at: Evaluation, counted: Array
    ) -> Self:
        """From the evaluation ``at`` x. It raises `LinAlgError` where the likelihood is not concave in β."""
        fixed = np.delete(np.eye(len(x)), variances.at, axis=1)
        factors, information = stretch.information(x, at.hessian)
        information, directions = np.linalg.eigh(fixed.T @ information @ fixed)
        known = information > _NO_INFORMATION
        axes = fixed @ directions[:, known] / np.sqrt(information[known])
        components = variances.components(x)[0]
        errors = 1 / np.sqrt(np.maximum(np.abs(at.hessian.diagonal()[variances.at]), _LONGEST_STEP**-2))
        size, unstretched = axes.shape[1], factors[:, None] * axes
        moves = np.zeros((len(components), len(components)))
        gains = np.zeros((len(components), size * size))
        for component, sign, point in variances.larger(x, errors):
            point += unstretched @ (unstretched.T @ (at.gradient + at.hessian @ (point - x)))  # β follows its maximum
            there = likelihood.evaluate(point)
            shares, turn = np.linalg.eigh(axes.T @ stretch.information(point, there.hessian)[1] @ axes)
            if not (there.usable and (shares > 0).all()):
                raise np.linalg.LinAlgError
            # More variance leaves no coefficient better known, so a gain in information is rounding or curvature.
            gains[component] += sign * (turn * np.maximum(1 / shares - 1, 0) @ turn.T).ravel()
            moves[component] += sign * (variances.components(point)[0] - components)
        slopes = np.linalg.solve(moves, gains).reshape(len(moves), size, size)
        span = _EXTRAPOLATION * np.abs(moves.diagonal())
        counted = counted & (size > 0)  # without coefficients there is nothing to adjust for
        return cls(likelihood, variances, stretch, axes, components, np.eye(size), slopes, counted, span)

    def find_peak(self, x: Array, plain: Evaluation) -> tuple[Self, Array, Evaluation]:
        """From the plain evaluation at x to near the maximum, where V is then exact, and the evaluation there.

        Every step is the same in any coordinates of β, so no result depends on a factor's coding.
        """
        variances = self.variances
        is_variance = variances.rows == variances.columns
        highest = self.height(plain), x, plain  # where the slopes were last found
        for _ in range(_MOST_STEPS):
            at = self.adjust(x, plain)
            axes, convex = principal_axes(at.hessian, variances.at, _NO_INFORMATION)
            along = at.gradient @ axes
            along[convex] = np.copysign(np.maximum(np.abs(along[convex]), 0.5), along[convex])  # off a saddle at 0
            step, outgrown = axes @ along, False
            while ((variances.components(x + step)[0] - self.components > self.span) & is_variance).any():
                step, outgrown = 0.8 * step, True
            for _ in range(_MOST_HALVINGS):
                plain = self.likelihood.evaluate(x + step)
                if plain.usable and self.adjust(x + step, plain).value > at.value - 1e-6:
                    break
                step, outgrown = step / 2, False
            else:  # a rough Hessian, or a direction that is level
                step = 0 * step
                along = 0 * along
                plain = self.likelihood.evaluate(x)
            x = x + step
            if outgrown:
                moved = self.about(self.likelihood, variances, self.stretch, x, plain, self.counted)
                if moved.height(plain) < highest[0]:  # the linear V misled, as it does near a singular covariance
                    return self, highest[1], self.adjust(*highest[1:])
                self, highest = moved, (moved.height(plain), x, plain)
            elif min(np.linalg.norm(along), 10 * np.sqrt(abs(step @ at.hessian @ step))) < NEAR_PEAK:
                if self.counted.all():
                    exact = np.linalg.inv(self._information(x, plain))
                    self = replace(self, components=variances.components(x)[0], at_components=exact)
                return self, x, self.adjust(x, plain)
        raise np.linalg.LinAlgError

    def height(self, plain: Evaluation) -> float:
        """The adjusted likelihood where ``axes`` were found, on a scale that does not depend on them."""
        return plain.value + float(np.log(np.linalg.norm(self.axes, axis=0)).sum())

    def covariance(self, x: Array) -> Array:
        """V at the variances of x."""
        change = (self.variances.components(x)[0] - self.components) * self.counted
        return self.at_components + np.einsum("k,kab->ab", change, self.slopes)

    def evaluate(self, x: Array, gaps: list[float] | None = None) -> Evaluation:
        """The value has V itself, and the derivatives rest on the linear V. ``gaps`` collects that one's errors."""
        plain = self.likelihood.evaluate(x)
        at = self.adjust(x, plain)
        if not (plain.usable and self.counted.size and self.counted.all()):
            return at
        value = plain.value - np.linalg.slogdet(self._information(x, plain))[1] / 2
        if gaps is not None:
            gaps.append(abs(value - at.value))
        return Evaluation(value, at.gradient, at.hessian)

    def _information(self, x: Array, plain: Evaluation) -> Array:
        """The inverse of V at the variances of x, for which β must be brought near its maximum."""
        for _ in range(_MOST_HALVINGS):
            factors, information = self.stretch.information(x, plain.hessian)
            information = self.axes.T @ information @ self.axes
            gradient = (plain.gradient * factors) @ self.axes
            _, step, failed = lapack.dposv(information, gradient)
            if failed:
                break
            if gradient @ step * len(step) < _NEAR_BEST**2:
                return information
            x = x + factors * (self.axes @ step) / max(1.0, np.sqrt(gradient @ step) / 2)
            if not (plain := self.likelihood.evaluate(x)).usable:
                break
        return np.linalg.inv(self.covariance(x))

    def adjust(self, x: Array, at: Evaluation) -> Evaluation:
        """From the plain likelihood at x."""
        if not self.counted.any():
            return at
        root, failed = lapack.dpotrf(self.covariance(x), lower=True)
        if failed:
            return Evaluation(-np.inf, at.gradient, at.hessian)
        inverse = lapack.dtrtri(root, lower=True)[0]
        chain = self.variances.components(x)[1]
        where = self.variances.at
        relative = inverse @ self.slopes @ inverse.T * self.counted[:, None, None]
        rates = relative.trace(axis1=1, axis2=2) / 2
        flat = chain.T @ relative.reshape(len(where), -1)
        gradient, hessian = at.gradient.copy(), at.hessian.copy()
        gradient[where] += rates @ chain
        hessian[where[:, None], where] += self.variances.curvature(x, rates) - flat @ flat.T / 2
        return Evaluation(at.value + float(np.log(root.diagonal()).sum()), gradient, hessian)


@dataclass(frozen=True, eq=False)
class Satterthwaite:
    """A `Freedom` for a covariance that is a function of estimated variances."""

    covariance: Array  # (axes, axes)
    changes: Array  # (variances, axes, axes): its change with a standard error of each, made independent
    unknown: Array  # (axes, axes): its growth with the variances of which the data say nothing

    def of(self, loadings: Array) -> Array:
        variance, unknown, *changes = (
            np.sum(loadings @ matrix * loadings, axis=1) for matrix in (self.covariance, self.unknown, *self.changes)
        )
        scatter = sum((change**2 for change in changes), np.zeros(len(loadings)))
        df = np.where(2 * variance**2 < _NORMAL_DF * scatter, 2 * variance**2 / scatter, np.inf)
        return np.where(unknown > variance, np.nan, df)

    def joint(self, loadings: Array) -> tuple[float, float]:
        """Like Kenward and Roger's (1997), it is exact for the F of an analysis of variance and for Hotelling's T².

        In the first the restrictions share one estimated variance, and in the second their whole covariance is
        estimated. Two moments of the covariance's error say where between those a test lies.
        """
        count = len(loadings)
        loadings = np.linalg.solve(np.linalg.cholesky(loadings @ self.covariance @ loadings.T), loadings)
        if np.linalg.eigvalsh(loadings @ self.unknown @ loadings.T)[-1] > 1:
            return 1.0, np.nan
        changes = loadings @ self.changes @ loadings.T
        of_trace = np.sum(changes.trace(axis1=1, axis2=2) ** 2)
        of_elements = np.sum(changes**2)
        if _NORMAL_DF * (of_trace + 2 * of_elements) <= 2 * count * (count + 2):
            return 1.0, np.inf
        df = float(2 * count * (count + 2) / (of_trace + 2 * of_elements))  # of one restriction, on average
        lost = min((count - of_trace / of_elements) * (count + 1) / (count + 2), count - 1)
        if lost < 1e-6:
            return 1.0, df
        return (1 - lost / df, df - lost) if df > lost else (1.0, np.nan)
