"""Intervals and tests where a part of the model can fade away, as an inflation does that the data hardly determine.

Its likelihood is then level on the way to 0, so its coefficients take their profile intervals. The same holds for the
slope of a mismeasured covariate whose true values may have no variance.

The small-sample adjustment rewards a loss of information about the coefficients. Such an inflation loses all of its own
on that way, at little cost in likelihood, so the adjusted likelihood would have no maximum. A normal penalty about the
estimate leaves each such direction a standard error of `WEAK`, and no other is touched. That also narrows a variance's
interval, which is therefore widened to hold its plain profile interval.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from mle_reference.arrays import Array
from mle_reference.contract.estimate import Estimate
from mle_reference.contract.spec import Spec
from mle_reference.latent.problem import Marginal
from mle_reference.numerics.inference import Profiles, two_sided
from mle_reference.numerics.optimise import Evaluation
from mle_reference.numerics.profile import root_of_deviance
from mle_reference.regression.degenerate import LEVEL
from mle_reference.regression.problem import Problem
from mle_reference.results.intervals import profile_limits

WEAK = 0.25  # a standard error on the logit scale, beyond which the likelihood is too skewed for a symmetric interval


@dataclass(frozen=True, eq=False, kw_only=True)
class Penalised(Marginal):
    """The likelihood with that penalty."""

    centre: Array
    precision: Array

    def evaluate(self, x: Array) -> Evaluation:
        at = super().evaluate(x)
        slope = self.precision @ (x - self.centre)  # of the penalty
        return Evaluation(at.value - slope @ (x - self.centre) / 2, at.gradient - slope, at.hessian - self.precision)


@dataclass(frozen=True, eq=False)
class WeakPartProfiles:
    """The `Profiles` of a fit whose ``fading`` parameters are weak. ``adjusted`` gives any variances' intervals."""

    spec: Spec
    found: Estimate
    likelihood: Marginal
    fading: Sequence[int]
    adjusted: Profiles | None
    widening: float = 1.0  # as in `profile_limits`
    _pvalues: dict[int, float] = field(default_factory=dict)  # a search's last digits depend on those before it
    _plain: dict[tuple[int, float], Array] = field(default_factory=dict)

    def interval(self, j: int, level: float) -> Array | None:
        if j in self.fading:
            return np.array([-np.inf, np.inf]) if self._is_open(j) else self._profile(j, level)
        if self.adjusted is None or (ends := self.adjusted.interval(j, level)) is None:
            return None
        lower, upper = self._profile(j, level)
        return np.array([np.fmin(ends[0], lower), np.fmax(ends[1], upper)])

    def pvalue(self, j: int) -> float | None:
        if j not in self.fading:
            return self.adjusted.pvalue(j) if self.adjusted else None
        if self.found.status.get(self.found.names[j]):
            return np.nan
        if j not in self._pvalues:
            self._pvalues[j] = self._by_deviance(j)
        return self._pvalues[j]

    def _by_deviance(self, j: int) -> float:
        x = self.likelihood.coordinates(self.found.values)
        leverages = self.found.covariance.leverages
        stretch = leverages.stretch(j, 0.95) if leverages else self.widening
        error = self.found.errors[j] / max(stretch, 1.0)
        return float(two_sided(np.inf, np.array(root_of_deviance(self.likelihood, x, j, 0.0, error) / stretch)))

    def share(self, function: Callable[[Array], float], level: float) -> Array | None:
        return self.adjusted.share(function, level) if self.adjusted else None

    def _is_open(self, j: int) -> bool:
        """An inflation of 0 has an upper limit if it is one number, but its slopes have no value."""
        status = self.found.status.get(self.found.names[j])
        return status == "unbounded" or (status == "boundary" and len(self.fading) > 1)

    def _profile(self, j: int, level: float) -> Array:
        if (j, level) not in self._plain:
            (self._plain[j, level],) = profile_limits(self.spec, self.found, [j], level, self.likelihood, self.widening)
        return self._plain[j, level]


def is_weak(problem: Problem, found: Estimate) -> bool:
    """Whether the problem has a part that can fade, with some direction that has a large standard error, or none."""
    errors = found.errors[problem.fading]
    if not (found.at_supremum and len(errors)):
        return False
    if not np.isfinite(errors).all():
        return True
    to_user = problem.jacobian(problem.coordinates(found.values))[problem.fading, problem.fading]
    return bool(np.linalg.norm(np.linalg.solve(to_user, found.axes[problem.fading]), 2) > WEAK)


def with_weak_penalty(likelihood: Marginal, params: Array, fading: slice, units: Array | float = 1.0) -> Marginal:
    """``fading`` has the part's coordinates, whose standard errors are counted in their ``units``.

    Directions with no information at all are left out of any adjustment.
    """
    if not len(params[fading]):
        return likelihood
    x = likelihood.coordinates(params)
    information, directions = np.linalg.eigh(-likelihood.evaluate(x).hessian)
    root = directions[fading, information > LEVEL] / np.sqrt(information[information > LEVEL])
    root /= np.reshape(units, (-1, 1))
    variances, axes = np.linalg.eigh(root @ root.T)
    axes = axes / np.reshape(units, (-1, 1))
    precision = likelihood.precision.copy() if isinstance(likelihood, Penalised) else np.zeros((len(x), len(x)))
    precision[fading, fading] += axes * (1 / WEAK**2 - 1 / np.maximum(variances, WEAK**2)) @ axes.T
    if not precision.any():
        return likelihood
    return Penalised(likelihood.problem, likelihood.nodes, centre=x, precision=precision)
