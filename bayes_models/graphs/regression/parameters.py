"""A regression's parameters, and the unconstrained coordinates in which its mode is searched."""

from collections.abc import Collection, Mapping, Sequence
from functools import cached_property

import numpy as np
import pytensor.tensor as pt

from bayes_models.algebra import Array, Matrix, Tensor, by_name, constant
from bayes_models.graphs.priors import Bounds
from bayes_models.graphs.regression.description import Description
from bayes_models.graphs.regression.predictors import Predictor, Values, stacked
from bayes_models.graphs.regression.readings import Measurement

ABSENT = -40.0  # by convention, the log τ or the logit of an inflation that is 0


class Parameters:
    """First come the *fixed* ones, then those of any ``measurement``, and last those of the random effects.

    Each coordinate stands in the place of a parameter.
    """

    def __init__(self, described: Description, bounds: Mapping[str, Bounds], measurement: Measurement | None) -> None:
        self.described, self.measurement, self.groupings = described, measurement, described.groupings
        self.names = tuple(bounds)
        self.bounds = measurement.bounds if measurement else dict(bounds)
        self._position = {name: i for i, name in enumerate(self.names)}
        self._thresholds = described.thresholds.names if described.thresholds else ()
        count = len(self._thresholds) + len(described.variances) + sum(len(p.names) for p in described.predictors)
        self.fixed = self.names[:count]
        self.first_effect = len(self.names) - sum(len(block.names) for block in self.groupings.blocks)

        # Without an offset, moving a scale term's origin only multiplies these parameters by a constant.
        self.per_spread: list[str] = []
        if described.scale:
            self.per_spread += [name for name in self.fixed if name not in described.scale.names]
            self.per_spread += [name for block in self.groupings.blocks for name in block.sd_names]

    def positions(self, names: Collection[str]) -> Array:
        return np.array([self._position[name] for name in names], np.int64)

    def values(self, named: Mapping[str, Tensor], factor: Matrix) -> Values:
        """From the parameters on the user's scale."""
        thresholds = self.described.thresholds
        centred = stacked(named, thresholds.names) - thresholds.level(named) if thresholds else None
        return Values(named, factor, centred)

    def constants(self, numbers: Mapping[str, float]) -> Values:
        """`values` from a number for each parameter, without T."""
        return self.values({name: constant(numbers[name]) for name in self.names}, [])

    def neutral(self) -> Array:
        """Coordinates that owe nothing to the estimate: each predictor's start, τ = 1 or less, and moderate effects."""
        described, x = self.described, np.zeros(len(self.names))
        tau = (0.5 if self.competing_dispersion else 1.0) * self.groupings.unit**2
        if described.thresholds:
            x[: len(self._thresholds)] = described.thresholds.coordinates(described.first_thresholds())
        x[self.positions(described.variances)] = np.arcsinh(np.sqrt(tau * np.array([*described.variances.values()])))
        x[self.first_effect :] = self.groupings.neutral()
        return x

    @property
    def competing_dispersion(self) -> bool:
        """Whether a τ stands beside another source of dispersion, so that it may well be 0."""
        return bool(self.groupings.levels) or len(self.described.variances) > 1

    def searched(self, x: Tensor, triangular: bool = False, vanished: Sequence[Predictor] = ()) -> Values:
        """At some coordinates, with the ``vanished`` predictors put about `ABSENT`. See `Groupings.searched`.

        With M̄ a typical count, τM̄ = sinh²x: a square at the boundary, and an exponential for large counts.
        """
        described = self.described
        named = dict[str, Tensor]()
        thresholds = None
        for each in described.predictors:
            origin = each.nearest(ABSENT if each in vanished else each.start)
            move = pt.dot(constant(each.axes * self.groupings.unit), x[self.positions(each.names)])
            coefficients = constant(origin) + move
            named |= by_name(each.names, coefficients)
        for name, typical in described.variances.items():
            named[name] = pt.sinh(x[self._position[name]]) ** 2 / constant(typical)

        unit = pt.exp(described.scale.at_means(named)) if described.scale else constant(1.0)  # the latent spread there
        named |= {name: unit * named[name] for name in self.per_spread if name in named}
        if described.thresholds:
            thresholds = unit * described.thresholds.searched(x[: len(self._thresholds)])
            reported = thresholds + described.thresholds.level(named)
            named |= by_name(self._thresholds, reported)

        factor, of_effects = self.groupings.searched(unit * x[self.first_effect :], triangular)
        named |= self.measurement.searched(x[len(self.fixed) :]) if self.measurement else {}
        return Values(named | of_effects, factor, thresholds)

    @cached_property
    def axes(self) -> Array:
        """Columns of moves in the fixed parameters that change the rows by about 1."""
        described, axes = self.described, np.eye(len(self.fixed))
        for each in described.predictors:
            at = self.positions(each.names)
            axes[np.ix_(at, at)] = each.axes * self.groupings.unit
        for name, typical in described.variances.items():
            axes[self._position[name]] /= typical
        for k, centre in enumerate(described.thresholds.centres.values() if described.thresholds else ()):
            axes[k] -= np.array([*centre.values()]) @ axes[self.positions(centre)]
        return axes

    def linear(self, vanished: Sequence[Predictor]) -> Array:
        """For `Graph.linear_coordinates`."""
        described = self.described
        linear = np.arange(len(self.names)) < len(self.fixed)
        for names in (described.variances, *(each.names for each in (described.scale, *vanished) if each)):
            linear[self.positions(names)] = False
        return linear
