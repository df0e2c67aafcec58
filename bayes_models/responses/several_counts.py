"""Several counts in a row, along the last axis of y. η is what their log means share.

They are given "means", which holds the rest of each log mean. "seen" marks the counts that are not missing, and
"wanted" those that are to be drawn. Any other is 0.
"""

from abc import abstractmethod
from collections.abc import Iterator, Mapping
from itertools import combinations, islice

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayes_models.algebra import Array, Tensor, constant, total
from bayes_models.responses.base import Average, Given, Predicted, Response, by_row
from bayes_models.responses.count import MixedPoisson

_PAIRS = 12  # whose correlations the cross-check compares
_CORRELATION_FLOOR = 1e-3  # where τ is 0, a correlation's standard error is the square root of a rounding error


class SeveralCounts(Response):
    """``count`` is the distribution of each by itself."""

    multivariate = True

    def __init__(self, count: MixedPoisson, size: int) -> None:
        self.count, self.size = count, size
        self.name, self.cost = count.name, count.cost * size

    @abstractmethod
    def variances(self, given: Given) -> tuple[Tensor, Tensor]:
        """Of each count's whole factor, and of the part that they share. Both have a last axis for the counts."""

    def predictions(self, eta: Tensor, given: Given, average: Average) -> list[Predicted]:
        (whole, shared), log_means = self.variances(given), _log_means(eta, given)
        mean, variance, *others = self.count.predictions(log_means, {"tau": whole}, average)
        means = pt.exp(log_means)
        one, other = np.transpose(list(islice(combinations(range(self.size), 2), _PAIRS)))
        apart = means - mean.values[:, None]
        covariance = average(shared * means[..., one] * means[..., other] + apart[..., one] * apart[..., other])
        correlation = covariance / pt.sqrt(variance.values[:, one] * variance.values[:, other])
        pairs = Predicted({"kind": "correlation"}, correlation, _CORRELATION_FLOOR, range(len(one)))
        return [mean, variance, *others, pairs]

    def linear(self, eta: Tensor, given: Given) -> Tensor:
        return _log_means(eta, given)


class Joint(SeveralCounts):
    """The counts of a row have one factor, with the variance "tau". Their total is sufficient for it."""

    def kinds(self, y: Array, data: Mapping[str, Array]) -> Array:
        return self.count.kinds(y.sum(axis=-1), data)

    def logp(self, y: Tensor, eta: Tensor, given: Given) -> Tensor:
        return self.count.joint_logp(
            y, expected(eta, given, "seen"), _log_means(eta, given) * given["seen"], given["tau"]
        )

    def slope_and_curvature(self, y: Array, eta: Tensor, given: Given) -> tuple[Tensor, Tensor]:
        return self.count.slope_and_curvature(y.sum(axis=-1), pt.log(expected(eta, given, "seen").sum(axis=-1)), given)

    def draw(self, eta: Tensor, given: Given) -> Tensor:
        factors = self.count.draw_factor(given["tau"], eta.shape)
        return pm.Poisson.dist(expected(eta, given, "wanted") * factors[:, None])

    def variances(self, given: Given) -> tuple[Tensor, Tensor]:
        return given["tau"][..., None], given["tau"][..., None]


class Independent(SeveralCounts):
    """Each count has a factor of its own. "own" has their variances, as (1, counts)."""

    def logp(self, y: Tensor, eta: Tensor, given: Given) -> Tensor:
        if not isinstance(y, np.ndarray):
            each = self.count.logp(y, _log_means(eta, given) * given["seen"], {"tau": given["own"]})
            return (each * given["seen"]).sum(axis=-1)
        return self._by_row(y, [(at, self.count.logp(*cell)) for at, cell in self.cells(y, eta, given)])

    def slope_and_curvature(self, y: Array, eta: Tensor, given: Given) -> tuple[Tensor, Tensor]:
        found = [(at, self.count.slope_and_curvature(*cell)) for at, cell in self.cells(y, eta, given)]
        slope, curvature = (self._by_row(y, [(at, both[i]) for at, both in found]) for i in range(2))
        return slope, curvature

    def rough_mode(self, y: Array, given: Given) -> tuple[Tensor, Tensor]:
        """The counts' own modes, weighted by their curvatures."""
        modes, curvatures = self.count.rough_mode(y, {"tau": given["own"]})
        curvatures = curvatures * given["seen"]
        return (curvatures * (modes - given["means"])).sum(axis=-1) / curvatures.sum(axis=-1), curvatures.sum(axis=-1)

    def draw(self, eta: Tensor, given: Given) -> Tensor:
        means = expected(eta, given, "wanted")
        return pm.Poisson.dist(means * self.count.draw_factor(given["own"], means.shape))

    def variances(self, given: Given) -> tuple[Tensor, Tensor]:
        return given["own"], constant(0.0)

    def predictions(self, eta: Tensor, given: Given, average: Average) -> list[Predicted]:
        """A factor that the counts share is in η here, but a count's dispersion includes its variance, "tau"."""
        tau = given["tau"][..., None]
        found = super().predictions(eta, given, average)
        whole = average(given["own"] + tau + given["own"] * tau + pt.zeros_like(_log_means(eta, given)))
        return [each._replace(values=whole) if each.keywords.get("kind") == "dispersion" else each for each in found]

    def cells(self, y: Array, eta: Tensor, given: Given) -> Iterator[tuple[Array, tuple[Array, Tensor, Given]]]:
        """For one kind of one count at a time: the positions in y, flattened, and the arguments of ``count``."""
        counts, seen = y.reshape(-1, self.size), given["seen"].reshape(-1, self.size)
        for j in range(self.size):
            having = np.flatnonzero(seen[:, j])
            kinds = self.count.kinds(counts[having, j], {})
            for rows in (having[kinds == kind] for kind in np.unique(kinds)):
                log_means = eta[rows] + given["means"][..., j][rows]
                tau = given["own"].flatten()[j]
                yield rows * self.size + j, (by_row(counts[rows, j], eta), log_means, {"tau": tau})

    def _by_row(self, y: Array, cells: list[tuple[Array, Tensor]]) -> Tensor:
        """The sum of each row's cells."""
        positions, values = zip(*cells, strict=True)
        places = np.full(y.size, -1)  # a missing count takes the zero that comes last
        places[np.concatenate(positions)] = np.arange(sum(map(len, positions)))
        joined = pt.concatenate([*values, pt.zeros_like(values[0][:1])])
        return total([joined[column] for column in places.reshape(-1, self.size).T])


def expected(eta: Tensor, given: Given, which: str) -> Tensor:
    """μ of the counts that are "seen" or "wanted", and 0 for the others."""
    return pt.exp(_log_means(eta, given) * given[which]) * given[which]


def _log_means(eta: Tensor, given: Given) -> Tensor:
    return given["means"] + eta[..., None]
