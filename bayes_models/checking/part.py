"""One row of a cross-check's table of parts."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from mle_reference.arrays import Array


@dataclass(frozen=True)
class Part:
    """A gap and its limit. A gap that is NaN disagrees, unless the part was ``skipped``."""

    gap: float
    limit: float
    worst: str = ""  # a sentence on the largest gap
    skipped: str = ""  # why it was not compared

    @staticmethod
    def not_compared(reason: str) -> "Part":
        """A part that has no gap."""
        return Part(np.nan, np.nan, skipped=reason)

    @property
    def disagrees(self) -> bool:
        """Whether it decides the verdict."""
        return not self.skipped and not self.gap <= self.limit

    @property
    def result(self) -> str:
        """As the table shows it."""
        return f"not compared: {self.skipped}" if self.skipped else "disagree" if self.disagrees else "agree"


def table_of(parts: Mapping[str, Part]) -> pd.DataFrame:
    """See `CrossCheck.parts`."""
    rows = [(float(part.gap), float(part.limit), part.result) for part in parts.values()]
    return pd.DataFrame(rows, pd.Index(list(parts), name="part"), ["gap", "limit", "result"])


def gaps_between(one: Array, other: Array, unit: Array | float) -> Array:
    """|one − other| in units. Equal values have none whatever the unit, and a value that is NaN an infinite one."""
    gaps = np.where(one == other, 0.0, np.abs(one - other) / unit)
    return np.where(np.isnan(gaps), np.inf, gaps)
