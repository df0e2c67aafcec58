"""The model as plain arrays, and the order and names of its parameters."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mle_reference.arrays import Array
from mle_reference.latent.levels import Level, dimension_of, parameter_names
from mle_reference.responses.adjacent import ADJACENT
from mle_reference.responses.cumulative import Cuts
from mle_reference.responses.odds import CUMULATIVE, Odds
from mle_reference.responses.sequential import SEQUENTIAL

MAX_PARAMETERS = 1_500  # besides the thresholds, where those are `many`
MOST_CLUSTERED_CUTS = 3_000  # with random effects, which tie every threshold to every other
FEW_CUTS = 20
_MAJOR_CUTS = 7
STRUCTURES = ("flexible", "equidistant", "symmetric")
ODDS = {"cumulative": CUMULATIVE, "sequential": SEQUENTIAL, "adjacent": ADJACENT}


def major_cuts(count: int) -> Array:
    """Evenly spaced ones among many, from the first to the last."""
    return np.ceil(np.linspace(0, count - 1, _MAJOR_CUTS) - 0.5).astype(np.int64)


@dataclass(frozen=True)
class Parts:
    """The fixed part of a parameter vector, taken apart."""

    thresholds: Array
    coefficients: Array
    nominal: Array  # (columns, thresholds)
    scale: Array


@dataclass(frozen=True, eq=False)
class RatingArrays:
    """P(Y ≤ k) = F((γ_k − x'β − offset − w'α_k − z'b) / exp(s'τ)), with w in ``nominal`` and s in ``scale``.

    Under a ``structure`` only the lowest few thresholds are parameters, and they imply the others. So does each α.
    Other ``odds`` set the same bounds against other probabilities.
    """

    codes: Array  # (rows,), 0 to K − 1; for a censored row, the lowest category that it may have
    censored: Array  # (rows,), true where any higher category is possible too
    cuts: tuple[str, ...]
    structure: str
    link: str
    odds: str
    x: Array
    x_names: tuple[str, ...]
    offset: Array
    nominal: Array
    nominal_names: tuple[str, ...]
    scale: Array
    scale_names: tuple[str, ...]
    weights: Array  # (rows,); these hold the cluster weights too if there is no level
    cluster_weights: Array  # one for each cluster of the first level
    levels: tuple[Level, ...]
    sampled: bool = False  # whether the outermost clusters, or else the rows, have sampling weights and not repeats
    clusters: Array | None = None  # each row's, under ``groups=``
    shape: Array | None = None  # thresholds whose relative places are held between the `major_cuts`, which are free

    @property
    def distribution(self) -> Odds:
        return ODDS[self.odds]

    @cached_property
    def implying(self) -> Cuts:
        """How the free thresholds give all of them."""
        if self.shape is None:
            return Cuts.of(len(self.cuts), self.structure)
        return Cuts.between(self.shape, major_cuts(len(self.cuts)))

    @cached_property
    def free_cuts(self) -> tuple[str, ...]:
        """The cuts whose thresholds are parameters."""
        if self.shape is None:
            return self.cuts[: self.implying.free]
        return tuple(self.cuts[k] for k in major_cuts(len(self.cuts)))

    @property
    def many(self) -> bool:
        """Whether the thresholds are many, and each row touches just two neighbouring parameters among them."""
        return FEW_CUTS < len(self.cuts) == len(self.free_cuts) and not self.nominal_names and self.distribution.ordered

    @cached_property
    def names(self) -> list[str]:
        return [
            *(f"threshold[{cut}]" for cut in self.free_cuts),
            *self.x_names,
            *(f"{name}[{cut}]" for name in self.nominal_names for cut in self.free_cuts),
            *(f"scale[{name}]" for name in self.scale_names),
            *parameter_names(self.levels),
        ]

    @property
    def dimension(self) -> int:
        """The number of random effects that act on one row."""
        return dimension_of(self.levels)

    @property
    def frequencies(self) -> Array:
        """How many rows each row stands for."""
        return self.weights * self.cluster_weights[self.levels[0].codes] if self.levels else self.weights

    @property
    def tops(self) -> Array:
        """The highest category that each row may have."""
        return np.where(self.censored, len(self.cuts), self.codes)

    def split(self, params: Array) -> Parts:
        cuts = len(self.free_cuts)
        sizes = [cuts, len(self.x_names), len(self.nominal_names) * cuts, len(self.scale_names)]
        thresholds, coefficients, nominal, scale, _ = np.split(params, np.cumsum(sizes))
        return Parts(thresholds, coefficients, nominal.reshape(-1, cuts), scale)

    def implied(self, params: Array) -> Parts:
        """As `split`, with a threshold and nominal effects at every cut."""
        parts = self.split(params)
        implied = self.implying.implied
        return replace(parts, thresholds=implied(parts.thresholds), nominal=implied(parts.nominal))

    def constant_clusters(self, level: Level) -> Array:
        """Which clusters may have the same response in every row."""
        highest = np.zeros(len(level.labels), np.int64)
        np.maximum.at(highest, level.codes, self.codes)
        return np.bincount(level.codes, highest[level.codes] > self.tops) == 0
