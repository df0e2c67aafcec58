"""The record of a cross-check's comparisons. The worst of each part is a row of its table of parts."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayes_models.graphs.base import IncomparableError
from mle_reference.arrays import Array
from mle_reference.errors import InputError

MOST_GAP = 0.02  # of a derived number, in standard errors; the estimates themselves may each be 0.01 apart
LARGE_DF = 5_000  # degrees of freedom beyond this are as good as infinite, and are not compared


@dataclass(frozen=True)
class Comparison:
    """A gap and its limit. A gap that is NaN disagrees, unless the comparison was ``skipped``."""

    gap: float
    limit: float
    worst: str = ""  # a sentence on the largest gap
    skipped: str = ""  # why it was not compared

    @property
    def disagrees(self) -> bool:
        """Whether it decides the verdict."""
        return not self.skipped and not self.gap <= self.limit

    @property
    def result(self) -> str:
        """As the table shows it."""
        if self.skipped:
            return f"not compared: {self.skipped}"
        return "disagree" if self.disagrees else "agree"


class Record:
    """Every comparison so far, by part, and what could not be worked out."""

    def __init__(self) -> None:
        self.made: dict[str, list[Comparison]] = defaultdict(list)
        self.left_out: list[str] = []

    def add(self, part: str, gap: float, limit: float, worst: str = "") -> None:
        self.made[part].append(Comparison(gap, limit, worst))

    def skip(self, part: str, reason: str) -> None:
        """A whole part that cannot be compared."""
        self.made[part].append(Comparison(np.nan, np.nan, skipped=reason))

    def leave_out(self, what: str, reason: object) -> None:
        """Something within a part that cannot be compared. A note lists these."""
        self.left_out.append(f"{what} ({reason})")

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
            self.add(part, gaps[j], limit, f"{what} is {theirs[j]:.5g}, and the check's {ours[j]:.5g}.")

    def compare_p(self, part: str, what: str, theirs: Any, ours: Any) -> None:
        """To 2% of a p-value, and a little more far in a tail."""
        theirs, ours = (np.maximum(each, 1e-250) for each in (theirs, ours))
        self.compare(part, what, theirs, ours, np.fmin(ours, 1) * (1 - np.log(ours) / 20))

    def require(self, part: str, holds: Any, otherwise: str) -> None:
        """Something that is right or wrong, such as a label."""
        self.add(part, 0.0 if holds else np.inf, MOST_GAP, otherwise)

    @contextmanager
    def attempt(self, what: str) -> Iterator[None]:
        """What the check cannot work out is left out, and reported. What the model refuses, no user can print."""
        try:
            yield
        except IncomparableError as error:
            self.leave_out(what, error)
        except InputError:
            pass

    def worst(self, part: str, otherwise: str) -> Comparison:
        """The comparison that came nearest to its limit. ``otherwise`` says why there may be none."""
        made = self.made[part] or [Comparison(np.nan, np.nan, skipped=otherwise)]
        return max(made, key=lambda each: (np.nan_to_num(each.gap / each.limit, nan=np.inf), -each.limit))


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


def gaps_between(one: Array, other: Array, unit: Array | float) -> Array:
    """|one − other| in units. Equal values have none whatever the unit, and a value that is NaN an infinite one."""
    gaps = np.where(one == other, 0.0, np.abs(one - other) / unit)
    return np.where(np.isnan(gaps), np.inf, gaps)
