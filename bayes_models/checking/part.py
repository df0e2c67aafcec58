"""The rows of a cross-check's table of parts, and the record of the comparisons behind them."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayes_models.graphs.base import IncomparableError
from mle_reference.arrays import Array
from mle_reference.errors import InputError

MOST_GAP = 0.02  # of a derived number, in standard errors; the estimates themselves may each be 0.01 apart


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


class Record:
    """Every comparison so far, by part, and what could not be worked out."""

    def __init__(self) -> None:
        self.made: dict[str, list[Part]] = defaultdict(list)
        self.left_out: list[str] = []

    def compare(
        self, part: str, what: str, theirs: Any, ours: Any, unit: Array | float, limit: float = MOST_GAP
    ) -> None:
        """The library's numbers against the check's, in units. Where the unit is infinite, nothing is compared."""
        theirs, ours = np.ravel(theirs).astype(float), np.ravel(ours).astype(float)
        if len(theirs) != len(ours):
            self.require(part, False, f"{what} has {len(theirs)} values, where the check has {len(ours)}.")
        elif len(ours):
            unit = np.ravel(unit)
            gaps = np.where(np.isinf(unit) | (np.isnan(theirs) & np.isnan(ours)), 0, gaps_between(theirs, ours, unit))
            j = int(gaps.argmax())
            self.made[part].append(Part(gaps[j], limit, f"{what} is {theirs[j]:.5g}, and the check's {ours[j]:.5g}."))

    def compare_p(self, part: str, what: str, theirs: Any, ours: Any) -> None:
        """To 2% of a p-value, and a little more far in a tail."""
        theirs, ours = (np.maximum(each, 1e-250) for each in (theirs, ours))
        self.compare(part, what, theirs, ours, np.fmin(ours, 1) * (1 - np.log(ours) / 20))

    def require(self, part: str, holds: Any, otherwise: str) -> None:
        """Something that is right or wrong, such as a label."""
        self.made[part].append(Part(0.0 if holds else np.inf, MOST_GAP, otherwise))

    @contextmanager
    def attempt(self, what: str) -> Iterator[None]:
        """What the check cannot work out is left out, and reported. What the model refuses, no user can print."""
        try:
            yield
        except IncomparableError as error:
            self.left_out.append(f"{what} ({error})")
        except InputError:
            pass

    def part(self, name: str, otherwise: str) -> Part:
        """The comparison that came nearest to its limit. ``otherwise`` says why there may be none."""
        made = self.made[name] or [Part.not_compared(otherwise)]
        return max(made, key=lambda part: (np.nan_to_num(part.gap / part.limit, nan=np.inf), -part.limit))


def offered(call: Callable[[str], object]) -> list[str]:
    """The values that a keyword takes, as the refusal of another lists them. So none has to be listed here."""
    try:
        call("?")
    except InputError as error:
        return re.findall(r"'([^']+)'", str(error).partition("'?'")[2].partition("The choices are")[2])
    return []


def call_text(method: str, *arguments: object, **keywords: object) -> str:
    """How a message names a call."""
    return f"{method}({', '.join([*map(repr, arguments), *(f'{k}={v!r}' for k, v in keywords.items())])})"


def table_of(parts: Mapping[str, Part]) -> pd.DataFrame:
    """See `CrossCheck.parts`."""
    rows: Sequence[Any] = [(float(part.gap), float(part.limit), part.result) for part in parts.values()]
    return pd.DataFrame(rows, pd.Index(list(parts), name="part"), ["gap", "limit", "result"])


def gaps_between(one: Array, other: Array, unit: Array | float) -> Array:
    """|one − other| in units. Equal values have none whatever the unit, and a value that is NaN an infinite one."""
    gaps = np.where(one == other, 0.0, np.abs(one - other) / unit)
    return np.where(np.isnan(gaps), np.inf, gaps)
