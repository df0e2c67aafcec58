"""For the count model and its variants: how often 95% intervals hold the truth, and how often the checks warn.

python -m benchmarks.counts_coverage [prediction] [warnings] [tests] [--replicates N]
"""

import argparse
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

import mle_reference as mle
from benchmarks.common import simulated

Model = mle.PoissonInverseGaussian
MEANS = [1.0, 0.5]


def _tables(model: Any, truth: Any, count: int) -> Iterator[pd.DataFrame]:
    return (model.simulate(truth, seed) for seed in range(count))


def prediction(count: int) -> Iterator[str]:
    """Ten new counts for each fit of 50 rows, for the plain model; large means keep whole numbers from mattering."""
    for level in (1.0, 4.0):
        model, truth, held = Model("count ~ x1", simulated(60)), [level, 0.5, 0.5], []
        for table in _tables(model, truth, count // 4):
            found, y = (
                model.with_data(table[:50]).fit().predict(table[50:], interval="prediction"),
                table[50:][["count"]],
            )
            held.append(((found["lower"] <= y) & (y <= found["upper"])).mean(axis=None))
        yield f"| a new count, mean about {np.exp(level):.0f} | {100 * np.mean(held):.1f} |"


def false_alarms(count: int) -> Iterator[str]:
    """The share of tables from the plain model that get a warning of misfit."""
    for rows, level, spread in [(30, 0.5, 0.5), (200, -1.5, 3), (200, 4, 2), (2_000, 0.5, 0.1), (2_000, 0, 5)]:
        model = Model("count + y ~ x1 + x3", simulated(rows))
        truth, warned = [level, 1.0, 0.4, level - 1, -0.5, 0.2, spread], 0
        for table in _tables(model, truth, count):
            notes = model.with_data(table).fit().notes if table[["count", "y"]].any().all() else ()
            warned += any("one factor" in note or "many zeros" in note for note in notes)
        yield f"| {rows:,} rows, means about {np.exp(level):.1f}, τ = {spread} | {100 * warned / count:.1f} |"


def tests(count: int) -> Iterator[str]:
    """The size of the two tests of `test_factors` at 5%."""
    formula, options, rows, truth = "count + y ~ x1", {"own_dispersion": True}, 300, [1, 0.5, 1.2, -0.3, 0.4, 0.6, 0.4]
    model = Model(formula, simulated(rows), **options)
    for null, taus in (("one shared factor", [0, 0, 0.4]), ("separate fits", [0.4, 0.6, 0])):
        fits = (model.with_data(table).fit() for table in _tables(model, [*truth[:4], *taus], count // 2))
        yield f"| {null} | {100 * np.mean([fit.test_factors().loc[null, 'p'] < 0.05 for fit in fits]):.1f} |"


PARTS = {"prediction": prediction, "warnings": false_alarms, "tests": tests}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.counts_coverage", description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(PARTS))
    parser.add_argument("--replicates", type=int, default=500)
    options = parser.parse_args()
    warnings.simplefilter("ignore", mle.FitWarning)
    for name in options.parts:
        print(f"\n{PARTS[name].__doc__}")
        for line in PARTS[name](options.replicates):
            print(line, flush=True)


if __name__ == "__main__":
    main()
