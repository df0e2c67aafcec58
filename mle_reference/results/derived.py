"""What a fit and a posterior must supply, for the tables that both derive from their parameters."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

from mle_reference.arrays import Array
from mle_reference.contract.model import Model
from mle_reference.contract.quantity import Quantity
from mle_reference.contract.spec import Spec
from mle_reference.errors import InputError, Note, flag, warn_of
from mle_reference.results.noted import Caveats, with_notes

Names = str | Sequence[str]


class Derived(ABC):
    """A result that can give any `Quantity` a value and an interval."""

    model: Model
    spec: Spec

    @property
    def _specs(self) -> Sequence[Spec]:
        """The model of each table that the result rests on. A pooled result has several."""
        return (self.spec,)

    def _across(self, quantities: Iterable[Quantity]) -> Quantity:
        """One quantity, from that of each of the `_specs`."""
        first, *others = quantities
        for spec, other in zip(self._specs[1:], others, strict=True):
            by_row = other.index.equals(spec.data.index) and len(other.index) == len(first.index)
            if not (by_row or other.index.equals(first.index)):
                raise InputError("The imputed tables give this different rows or levels, so it cannot be pooled.")
        return replace(first, by_table=(first, *others)) if others else first

    @abstractmethod
    def _caveats(self) -> Caveats:
        """The doubts that go with every table and plot."""

    @abstractmethod
    def _point(self, quantity: Quantity) -> Array:
        """The value at the estimate, or the posterior median."""

    @abstractmethod
    def _interval(self, quantity: Quantity, level: float) -> pd.DataFrame:
        """The point value with its spread and interval."""

    def _draws(self, quantity: Quantity, name: str, along: str | None = None) -> Any:
        """The value in each draw, as an xarray of this ``name``. With ``along``, its rows are that one dimension."""
        raise InputError("``draws=True`` needs a posterior, from ``bm.sample``. A fit has none.")

    def _reported(self, quantity: Quantity, level: float, draws: bool, name: str) -> Any:
        """`_interval` or `_draws`, as the user asked."""
        return self._draws(quantity, name) if flag("draws", draws) else self._interval(quantity, level)


def warned(table: Any, notes: Sequence[Note]) -> Any:
    """A table with some notes, whose doubts are raised now."""
    warn_of(notes)
    return with_notes(table, notes)
