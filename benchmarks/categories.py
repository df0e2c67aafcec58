"""Ordinal fits of a measured response, from the table to the standard errors, in processor seconds."""

import tempfile
from argparse import Namespace
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import mle_reference as mle
from benchmarks.common import (
    PEERS,
    Job,
    Skipped,
    agreement,
    in_turns,
    paired,
    processor_seconds,
    ratio,
    run,
    simulated,
    spread,
)

COLUMNS = ["work", "our time", "against", "its time", "ours over that", "gap"]
FORMULA, SLOPES = "y ~ x1 + x2 + x3", ["x1", "x2", "x3"]


def jobs(options: Namespace) -> list[Job]:
    peers = [partial(against_orm, options, *size) for size in ((10_000, 200), (1_000,), (10_000,), (100_000,))]
    return [partial(against_five, 5 * options.repeats), *peers]


def measured(rows: int, categories: int | None = None) -> pd.DataFrame:
    """A skewed response with every value distinct, or cut into equally common categories."""
    data, rng = simulated(rows), np.random.default_rng(1)
    intercept, slope = rng.normal(size=(2, rows))[:, data["id"]]
    y = np.exp((data["score"] + 0.6 * intercept + 0.3 * slope * data["x1"]) / 2)
    return data.assign(y=pd.qcut(y, categories, labels=False) if categories else y)


def _fit(formula: str, data: pd.DataFrame) -> pd.Series:
    return mle.OrdinalMixed(formula, data).fit().bse


def _title(rows: int, categories: int | None) -> str:
    return f"{rows:,} rows in {categories} categories" if categories else f"{rows:,} distinct values"


def against_five(repeats: int) -> Iterator[list[str]]:
    for rows, categories, random in (
        (10_000, 200, ""),
        (10_000, 200, "(1 | id)"),
        (1_000, None, "(1 | id)"),
        (1_000, None, "(1 + x1 | id)"),
    ):
        formula = f"{FORMULA} + {random}" if random else FORMULA
        works = [partial(_fit, formula, measured(rows, count)) for count in (categories, 5)]
        many, five = in_turns(works, repeats, processor_seconds)
        title = _title(rows, categories) + (random and f", `{random}`".replace("|", "\\|"))
        yield [title, spread(many, " s"), "5 categories", spread(five, " s"), paired(many, five), ""]


def against_orm(options: Namespace, rows: int, categories: int | None = None) -> Iterator[list[str]]:
    if not options.rms:
        raise Skipped("give --rms to compare with orm")
    data = measured(rows, categories)
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(path := Path(folder) / "data.csv", index=False)
        printed = run([options.rms, PEERS / "orm.R", path, options.repeats], OMP_NUM_THREADS="1")
    theirs, slopes = (list(map(float, line.split())) for line in printed.splitlines()[-2:])
    (ours,) = in_turns([partial(_fit, FORMULA, data)], options.repeats, processor_seconds)
    fit = mle.OrdinalMixed(FORMULA, data).fit()
    gap = float(np.max(np.abs(fit.params[SLOPES] - slopes) / fit.bse[SLOPES]))
    times = [spread(ours, " s"), "`orm`", spread(theirs, " s")]
    yield [_title(rows, categories), *times, ratio(ours, theirs), agreement(gap, 0.01, "se")]
