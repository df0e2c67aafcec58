"""A labelled function of the parameters. A fit gives it delta-method intervals, and a posterior its quantiles."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Literal, Protocol

import numpy as np
import pandas as pd
from scipy import special

from mle_reference.arrays import Array
from mle_reference.contract.rowwise import Composed, Function, Rowwise

Scale = Literal["identity", "log", "logit"]
Latent = Mapping[str, Array]  # one posterior draw of the latent variables; empty for a fit
AtScore = Callable[[Array | float], Array]  # from the normal score of a latent number to the values


@dataclass(frozen=True)
class Outcome:
    """How one new response scatters about its predicted mean, given the parameters. Values are shaped as that mean."""

    variance: Callable[[Array, Latent], Array]
    # For a count, what gives P(Y ≤ y) for an array of whole numbers y. Without it the response is normal.
    count_cdf: Callable[[Array, Latent], Callable[[Array], Array]] | None = None
    # Takes (draws, parameters) normal errors of a fit's estimates, and shortens any that the likelihood rules out.
    plausible: Callable[[Array], Array] = np.asarray


class Shortcuts(Protocol):
    """What follows from the probabilities of some rows' categories, where that is quicker without them."""

    def merged(self, starts: Array, labels: pd.Index) -> "Quantity":
        """Those of the ranges of categories that begin at the ``starts``."""

    def mean(self, values: Array) -> "Quantity": ...

    def median(self, values: Array) -> "Quantity": ...

    def around(self, params: Array, lowest: Array, highest: Array) -> Array:
        """(rows, 3): the chances of lying below each row's own range of the fitted categories, in it, and above it."""


@dataclass(frozen=True)
class Quantity:
    """``function`` maps the parameter vector to (rows,) values, or (rows, columns) where ``columns`` is set.

    Build one function on another with `Composed`. A lambda gives the same values, but one draw at a time.
    """

    function: Callable[[Array], Array]
    index: pd.Index
    columns: pd.Index | None = None
    name: str | None = None
    scale: Scale = "identity"  # a fit's interval is symmetric on this scale, and so respects the range
    # Where a latent variable enters: the variance that it adds, and the value given one posterior draw of it.
    latent_variance: Callable[[Array], Array] | None = None
    given_latent: Callable[[Array, Mapping[str, Array]], Array] | None = None
    # Where one latent number acts on a whole row: the values where it has some normal scores, given the data.
    along_latent: Callable[[Array], AtScore] | None = None
    unseen: Array | None = None  # where some clusters are known, (groupings, rows) marks for those that are not
    outcome: Outcome | None = None  # for a mean response that has a prediction interval
    # For a coefficient or a share of the variance: a fit's interval follows the likelihood where its parameters' do.
    follows_likelihood: bool = False
    shortcuts: Shortcuts | None = None
    null: float | None = None  # the value that means no effect, where its table tests that
    # For a difference of two means that are uncertain by a common factor, as counts are: it and their sum, stacked.
    with_total: Callable[[Array], Array] | None = None
    by_table: tuple["Quantity", ...] = ()  # for a pooled result, the same quantity in each imputed table

    def exponential(self) -> "Quantity":
        """The quantity whose logarithm this is."""
        null = None if self.null is None else np.exp(self.null)
        by_table = tuple(q.exponential() for q in self.by_table)
        return replace(self, function=Composed(np.exp, [self.function]), scale="log", null=null, by_table=by_table)

    @property
    def width(self) -> int:
        """The number of values in a row."""
        return 1 if self.columns is None else len(self.columns)

    def at(self, params: Array, latent: Latent) -> Array:
        """The value at one draw."""
        return self.given_latent(params, latent) if self.given_latent and latent else self.function(params)

    def with_latent(self, along: Callable[[Array], AtScore]) -> "Quantity":
        """With `along_latent`, and the variance that it adds to first order."""

        def variance(params: Array) -> Array:
            at_score = along(params)
            return ((at_score(1e-4) - at_score(-1e-4)) / 2e-4) ** 2

        return replace(self, along_latent=along, latent_variance=variance)

    def mapped(self, step: Function, columns: pd.Index | None, *, name: str | None, scale: Scale) -> "Quantity":
        """On another scale. ``step`` takes (rows, columns) to each row's new value or values."""
        own, given = self.along_latent, self.given_latent
        assert own is not None or self.latent_variance is None, "variances of columns cannot be combined"
        result = Quantity(
            self.function.mapped(step) if isinstance(self.function, Rowwise) else Composed(step, [self.function]),
            self.index,
            columns,
            name,
            scale,
            given_latent=None if given is None else lambda params, latent: step(given(params, latent)),
        )
        if own is None:
            return result

        def along(params: Array) -> AtScore:
            at_score = own(params)
            return lambda score: step(at_score(score))

        return result.with_latent(along)

    def labelled(self, values: Array) -> pd.Series | pd.DataFrame:
        if self.columns is None:
            return pd.Series(values, self.index, name=self.name)
        return pd.DataFrame(values, self.index, self.columns)

    def tabulate(self, estimate: Array, se: Array, lower: Array, upper: Array, df: Array | None = None) -> pd.DataFrame:
        """With several columns, ``table["lower"]`` has the shape of the point values."""
        parts = {"estimate": estimate, "se": se, "lower": lower, "upper": upper} | ({} if df is None else {"df": df})
        if self.columns is None:
            return pd.DataFrame(parts, self.index)
        columns = pd.MultiIndex.from_product([list(parts), self.columns])
        return pd.DataFrame(np.hstack(list(parts.values())), self.index, columns)

    def symmetric_interval(self, estimate: Array, half_width: Array) -> tuple[Array, Array]:
        """The delta-method interval, given its half width on the natural scale."""
        if self.scale == "identity":
            return estimate - half_width, estimate + half_width
        if self.scale == "log":
            half = np.where(half_width == 0, 0, half_width / estimate)
            return estimate * np.exp(-half), estimate * np.exp(half)
        certain = (half_width == 0) | (estimate <= 0) | (estimate >= 1)
        half = np.where(certain, 0, half_width / (estimate * (1 - estimate)))
        centre = special.logit(np.clip(estimate, 0, 1))
        return special.expit(centre - half), special.expit(centre + half)
