"""A regression's likelihood in search coordinates, with all that the driver must know of its response."""

from abc import abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol, TypeVar

import numpy as np

from mle_reference.arrays import Array, quiet
from mle_reference.contract.estimate import Estimate
from mle_reference.contract.quantity import Latent
from mle_reference.errors import InputError, Note
from mle_reference.latent.duplicates import Collapsed, collapse_duplicates, members
from mle_reference.latent.effects import Conditional
from mle_reference.latent.levels import Level
from mle_reference.latent.problem import FLAT, MixedProblem
from mle_reference.latent.response import Response
from mle_reference.latent.search import MarginalSearch, Settings, search_marginal
from mle_reference.latent.units import cluster_units, row_units
from mle_reference.numerics.adjusted import Variances
from mle_reference.numerics.covariance import Covariance
from mle_reference.numerics.matrices import block_diagonal
from mle_reference.numerics.optimise import Evaluation, Search
from mle_reference.numerics.sandwich import Units
from mle_reference.regression.boundary import Findings
from mle_reference.responses.blur import Blur
from mle_reference.responses.predictors import Predictor

CovarianceOf = Callable[[str], tuple[Covariance, tuple[Note, ...]]]  # from a value of ``cov=``, with its doubts

_FAR = 30.0  # a coordinate this large may be adrift


class Sample(Protocol):
    """What the core reads of a response's arrays."""

    @property
    def names(self) -> Sequence[str]: ...
    @property
    def levels(self) -> tuple[Level, ...]: ...
    @property
    def weights(self) -> Array: ...
    @property
    def cluster_weights(self) -> Array: ...
    @property
    def sampled(self) -> bool:
        """Whether the outermost clusters, or else the rows, have sampling weights and not repeats."""

    @property
    def clusters(self) -> Array | None:
        """Each row's cluster, where the standard errors allow for clusters that the likelihood does not."""


class Start(NamedTuple):
    """Starting values. Where there are `Problem.several_maxima`, a maximum under the ``floor`` is not trusted."""

    x: Array
    floor: float = -np.inf


class Edge(NamedTuple):
    """Some of the response's coordinates on their boundary, and the parameters to show for them, if not their own."""

    at: slice
    x: Array
    shown: Array | None = None


@dataclass(frozen=True, eq=False)
class Separated:
    """Covariates that predict some responses perfectly."""

    directions: Array  # (the first coordinates, directions) along which the likelihood rises for ever
    rows: float  # how many they predict
    cells: Array | None = None  # marks those responses, for a spec that needs it to name the cause


class Problem(MixedProblem):
    """A response subclasses this. It need only supply the abstract methods, and the rest suits a regular likelihood."""

    predictors: Sequence[Predictor]  # hold the response's coordinates; else it overrides `report` and the next two
    several_maxima = False  # whether every start is worth a search, and a replicate may not start at the estimate
    least_information = FLAT  # a direction with less is not identified
    unbounded_causes: Mapping[str, str] = {}  # by the start of a name: why its likelihood may level off at infinity
    dispersions: Sequence[int] = ()  # the coordinates of variances such as τ, each a "spread" `Predictor`
    fading = slice(0)  # the coordinates of a part, such as an inflation, whose information vanishes with it
    stretched = 0  # how many of the first coordinates are on a latent scale, which the effects' variances stretch
    noise = np.inf  # the variance of that scale's error
    closed_blur: Blur | None = None  # the average over a normal effect, where that needs no quadrature

    def __init__(self, sample: Sample, collapsed: Collapsed, response: Response, linear: Array, adaptive: bool) -> None:
        """``linear`` has an entry for each of the response's coordinates, and marks thresholds and coefficients."""
        self.sample = sample
        self.names = tuple(sample.names)
        self.linear = linear
        super().__init__(sample.levels, collapsed, response, len(linear), adaptive)

    def report(self, x: Array) -> Array:
        return np.concatenate([*(each.report(x) for each in self.predictors), self.factors.report(x)], axis=-1)

    def jacobian(self, x: Array) -> Array:
        """The exact derivatives of `report`."""
        return block_diagonal(*(each.jacobian(x) for each in self.predictors), self.factors.jacobian(x))

    def coordinates(self, params: Array) -> Array:
        own = [each.coordinates(params) for each in self.predictors]
        return np.concatenate([*own, self.factors.coordinates(params)])

    @abstractmethod
    def starts(self) -> Iterator[Start]:
        """The best first. Later ones are asked for only if they are needed."""

    def sharpened(self, x: Array, added: Array, variance: float) -> Array:
        """A start for mismeasured covariates, from a fit x that took their errors' ``variance`` for the response's own.

        The correction has ``added`` something to each row's linear predictor.
        """
        return x

    # The search.

    def search_from(self, settings: Settings, x: Array, ridge: bool) -> MarginalSearch:
        """One search from x. A ``ridge`` rises for ever."""
        return search_marginal(self, settings, x, ridge=ridge)

    def is_far(self, x: Array) -> bool:
        """Whether a search that ends here may merely have drifted onto a plateau."""
        return bool(np.abs(x).max(initial=0) > _FAR)

    # The ways in which a maximum can be degenerate.

    def separation(self) -> Separated | None:
        return None

    def rules_out_separation(self, at: Evaluation) -> bool:
        """The same question, where the curvature at a maximum may answer it sooner."""
        return self.separation() is None

    def edges(self, search: Search) -> Iterator[Edge]:
        """The response's own boundaries that a search has all but reached."""
        return iter(())

    def edge_notes(self, edges: Sequence[Edge]) -> list[Note]:
        return []

    def find_runaways(self, search: MarginalSearch, findings: Findings) -> None:
        """Name whatever else is on its way to infinity."""

    def admissible(self, x: Array, findings: Findings) -> Array:
        """The nearest point within the model, where `penalised` held the search just outside it."""
        return x

    def check(self, search: Search, findings: Findings) -> None:
        """Refuse the end of a search from which nothing can be reported."""
        if not search.at.usable:
            raise InputError(
                "The likelihood is zero at the starting values. Check the units of any offset, or give ``start=``."
            )

    def reviewed(self, found: Estimate, x: Array, covariance_of: CovarianceOf) -> Estimate:
        """An estimate at the maximum x, with the response's own checks of it."""
        return found

    # What follows a fit.

    def units(self, x: Array, nodes: int) -> Units:
        """The independent units, for a sandwich."""
        sample = self.sample
        linear = np.pad(self.linear, (0, len(x) - len(self.linear)))
        apart = sample.sampled or sample.clusters is not None
        if self.levels:
            return self._weighted(cluster_units(self, x, nodes, linear, sample.cluster_weights if apart else None))
        return self._weighted(row_units(self, x, linear, sample.weights if apart else None))

    def _weighted(self, smallest: Units) -> Units:
        """From the rows, or the outermost clusters, each with its weight as its repeats."""
        units = smallest.sampled() if self.sample.sampled else smallest
        outer = self.sample.clusters
        if outer is None:
            return units
        return units.pooled(outer[members(self.levels[0].codes)] if self.levels else outer)

    def variances(self) -> Variances:
        """Which coordinates the small-sample intervals adjust."""
        return Variances.of(self.dispersions, self.factors.elements, len(self.names), sinh=True, latent=self.stretched)

    def log_likelihood(self, params: Array, nodes: int | str) -> float:
        x = self.coordinates(params)
        return -np.inf if self.is_outside(x) else self.value(x, nodes)

    def is_outside(self, x: Array) -> bool:
        """Whether a point that the user gave has no likelihood, though the rows themselves would not show that."""
        return False

    @quiet
    def row_log_likelihoods(self, params: Array, latent: Latent, shift: Array) -> Array:
        """Each row's, given what the effects add to its predictor. No rows may have been collapsed."""
        x = self.coordinates(params)
        order = self.collapsed.rows
        values = np.empty(len(shift))
        cells = self._scored(latent).at(x[: self.fixed_count])
        values[order] = cells.at_shift(shift[order] / self.unit(x), False)[0][0]
        return np.fmax(values, -np.inf)  # NaN counts as impossible

    def _scored(self, latent: Latent) -> Response:
        return self.rows.response

    def cluster_log_likelihoods(self) -> Callable[[Array, Latent], Array]:
        """Each outermost cluster's, with its effects integrated out."""
        conditional = Conditional(self)
        return lambda params, latent: conditional.log_likelihoods(params)


ProblemT = TypeVar("ProblemT", bound=Problem)


def collapsed_rows(sample: Sample, columns: Sequence[Array] | None) -> Collapsed:
    """Collapse the rows that are equal in some ``columns``, or none."""
    columns = [np.arange(len(sample.weights))] if columns is None else columns
    return collapse_duplicates(sample.levels, columns, sample.weights, sample.cluster_weights)
