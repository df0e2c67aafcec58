"""The rows of a regression given their random effects, with any latent variable that each row has of its own."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from bayes_models.algebra import Array, Matrix, Tensor, constant, total
from bayes_models.graphs.base import LatentMeans
from bayes_models.graphs.data import Axes, Scope
from bayes_models.graphs.declare import Numbers
from bayes_models.graphs.latent.groupings import Copies, written_out
from bayes_models.graphs.latent.integrated import KnownClusters, RowRule
from bayes_models.graphs.latent.quadrature import Conditional, Part, shift_of
from bayes_models.graphs.names import unused
from bayes_models.graphs.observed import Unseen
from bayes_models.graphs.regression.parameters import Parameters
from bayes_models.graphs.regression.predictors import Data, Values
from bayes_models.responses.base import Distribution, Observed
from bayes_models.rows import Rows
from bayes_models.search.mode import Mode
from bayes_models.search.surface import FixedPoint, Objective
from bayes_models.tape import fold
from mle_reference.errors import Note

if TYPE_CHECKING:
    from bayes_models.new_rows import NewRows
    from mle_reference.results.fit import Fit

# Of a standard normal. Even steps resolve a response also under a wide effect, and a count's variance lies far up.
GRID = np.linspace(-9, 20, 1161)
CHANCES = np.exp(-(GRID**2) / 2) / np.exp(-(GRID**2) / 2).sum()


class Mixture(NamedTuple):
    """What may be added to the η of some rows, for ``fit.predict(**keywords)``."""

    keywords: Mapping[str, Any]
    shifts: Tensor  # (rows or 1, points)
    chances: Tensor  # (points,), or (rows, points)
    centre: Tensor = 0.0  # what is added on the link scale

    @staticmethod
    def normal(keywords: Mapping[str, Any], mean: Tensor, variance: Tensor) -> "Mixture":
        """Each is (rows or 1,). A variance of None is 0."""
        if variance is None:
            return Mixture(keywords, mean[:, None], constant([1]), mean)
        return Mixture(keywords, mean[:, None] + pt.sqrt(variance)[:, None] * GRID, constant(CHANCES), mean)


class Estimated(NamedTuple):
    """Where the sampler's coordinates are centred."""

    values: Values  # as constants
    effects: Sequence[Array]  # each centred column's, by innermost cluster; none if they are not known
    true: Array | None = None  # (rows, mismeasured covariates), where those are the clusters'


class RowVariables:
    """This class has no such variable. A subclass says how its own enters each form of the graph."""

    rule: RowRule | None = None  # how it is integrated out, unless that has a closed form
    not_drawn: Note | None = None  # why the sampler integrates it out by that rule, if it does

    def __init__(self, parameters: Parameters, scope: Scope, labels: pd.Index) -> None:
        """``labels`` are the index of the model's table."""
        self.parameters, self.scope, self.labels = parameters, scope, labels
        self.described = described = parameters.described
        groupings = described.groupings
        self.axes: dict[str, Axes] = {}  # of the variables that a posterior keeps
        self.rows = Rows(groupings.z, groupings.cluster, described.weights, described.data, unit=groupings.unit)
        self.data_labels = described.labels
        self.integrated_groupings = groupings  # with any effects that the variable adds in the integrated form

    def observed(self, values: Values, rows: Rows) -> list[Observed]:
        """The response in some rows, one kind at a time, with the variable at 0."""
        described = self.described
        kinds = described.response.kinds(described.outcome(rows.data), rows.data)
        each = (rows.take(kinds == kind) for kind in np.unique(kinds))
        return [Observed(own, described.outcome(own.data), described.distribution(values, own.data)) for own in each]

    # The built graph

    @cached_property
    def copies(self) -> Copies | None:
        """The rows with all that has both a weight and a latent variable written out, if that can be done."""
        return written_out(self.rows, self.described.groupings.nesting)

    @property
    def refusal(self) -> str:
        """Why there are no `copies`."""
        return "Random effects cannot be sampled with fractional or huge cluster weights."

    def read(self, new: "NewRows") -> tuple["NewRows", dict[str, Array]]:
        """New rows as `Description.read` is to get them, and their further data."""
        return new, {}

    def declare(self, values: Values, data: Data, distribution: Distribution) -> tuple[Distribution, Unseen | None]:
        """Declare the variable. Gives the response's distribution given it, and what new rows draw for themselves."""
        return distribution, None

    def joint(
        self, values: Values, rows: Rows, effects: list[Tensor], rng: np.random.Generator
    ) -> tuple[Numbers, float]:
        """For `Graph.joint`: values of the variable, and their log-density with that of the responses of ``rows``."""
        return {}, float(fold(log_likelihood(self.observed(values, rows), effects)))

    def further_draws(self, draws: Numbers, rng: np.random.Generator) -> dict[str, Array]:
        """For `Graph.further_draws`."""
        return {}

    # The integrated form

    @property
    def integrated_rows(self) -> Rows:
        return replace(self.rows, z=self.integrated_groupings.z)

    def factor(self, values: Values) -> Matrix:
        """T for the `integrated_groupings`."""
        return values.factor

    def integrated(
        self, values: Values, nodes: int, fixed_points: list[FixedPoint] | None, rows: Rows
    ) -> Sequence[Part]:
        """The response in some rows with the variable integrated out."""
        return self.observed(values, rows)

    def scored(self, mode: Mode, objective: Callable[[Tensor, Mapping[str, Tensor]], Objective]) -> Mode:
        """The mode on a surface with the units' whole scores. ``objective`` takes x, and further named values."""
        return mode

    def mixtures(self, values: Values, at: Array, variance: Tensor) -> list[Mixture]:
        """For predictions of the rows ``at``, to whose η the random effects add a ``variance``, unless it is None."""
        return [Mixture.normal({}, constant([0]), variance)]

    def in_clusters(self, values: Values, known: KnownClusters) -> list[tuple[Mixture, Tensor, Tensor]]:
        """The `mixtures` for rows of known clusters, each with the mean and the variance of what the cluster adds."""
        moments = known.moments(self.rows.take(known.at))
        return [(mixture, *moments) for mixture in self.mixtures(values, known.at, None)]

    def given_data(
        self, values: Values, at: Array, mode: Mode, fixed_points: list[FixedPoint], known: KnownClusters | None
    ) -> list[LatentMeans]:
        """What a fit reports of the variable, for some of the rows ``at``."""
        return []

    # The sampled form

    def start(self, fit: "Fit | None") -> Numbers:
        """Values for the quantities of `Graph.optional_priors`: those that a converged ``fit`` assumed, or a guess."""
        return {}

    def near_effects(self, values: Values, estimated: Estimated) -> Conditional | None:
        """A Gaussian for the random effects that allows for the variable."""
        return None

    def expanded(self, values: Values, rows: Rows, estimated: Estimated) -> Sequence[Part]:
        """Where there is no such Gaussian, the rows whose slopes and curvatures are to give one."""
        return self.integrated(values, 1, None, rows)

    def sample(self, values: Values, rows: Rows, effects: list[Tensor], estimated: Estimated) -> dict[str, str]:
        """Declare the variable, and the likelihood of ``rows`` given the effects. Gives `Sampled.standardised`."""
        pm.Potential(unused("likelihood"), log_likelihood(self.observed(values, rows), effects))
        return {}


def log_likelihood(parts: Sequence[Part], effects: list[Tensor]) -> Tensor:
    """Of the weighted rows of some parts, given their random effects."""
    return total([pt.dot(part.logp(shift_of(part.rows, effects)), part.rows.weights) for part in parts])
