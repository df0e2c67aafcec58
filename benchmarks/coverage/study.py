"""One row of the table: a simulated design, and what is scored in each of its replicates."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

import mle_reference as mle
from mle_reference.errors import muted

Scores = Mapping[str, float]  # 1 for a hit, 0 for a miss, and NaN where there was no interval or test


@dataclass(frozen=True)
class Study:
    """``replicate`` simulates a table, fits it and scores it. Names that end in "test" count rejections."""

    design: str
    replicate: Callable[[np.random.Generator], Scores]

    def scores(self, number: int) -> Scores:
        with muted():
            try:
                return self.replicate(np.random.default_rng([1, number]))
            except mle.InputError:
                return {}


def covers(row: Any, truth: float) -> float:
    """Whether the ``lower`` and ``upper`` of a table's row hold the truth."""
    return np.nan if np.isnan([row["lower"], row["upper"]]).any() else float(row["lower"] <= truth <= row["upper"])


def rejects(pvalue: float) -> float:
    return np.nan if np.isnan(pvalue) else float(pvalue < 0.05)


def line(design: str, scores: list[Scores]) -> str:
    """The row in Markdown. A count in brackets gives the replicates that had a result, if under 99% had."""
    table, cells = pd.DataFrame(scores), {False: [], True: []}
    for name, column in table.items():
        used = f" ({column.count():,})" if column.count() < 0.99 * len(table) else ""
        cells[name.endswith("test")].append(f"{name.removesuffix(' test')} {100 * column.mean():.1f}{used}")
    return "| " + " | ".join(cell.replace("|", r"\|") for cell in (design, *map(", ".join, cells.values()))) + " |"
