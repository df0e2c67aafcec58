"""Work that repeats a fit, and Laplace's approximation, each against a plain fit in the same run."""

import warnings
from argparse import Namespace
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import pandas as pd

import mle_reference as mle
from benchmarks.common import TVSFP, Job, in_turns, outside, paired, spread

COLUMNS = ["work", "time", "against", "its time", "ratio"]


def jobs(options: Namespace) -> list[Job]:
    return [tvsfp, line]


def tvsfp() -> Iterator[list[str]]:
    data = pd.read_csv(outside("tvsfp"))

    def fresh(**options: Any) -> mle.Fit:
        return mle.OrdinalMixed(TVSFP, data, link="probit").fit(**options)

    laplace, ten = in_turns([partial(fresh, nodes=1), partial(fresh, nodes=10)], 200)
    yield _row("TVSFP by Laplace", laplace, "10 nodes", ten)
    yield _replicates("a parametric replicate of TVSFP", fresh, 200)
    profiles, default = in_turns([partial(fresh().conf_int, method="profile"), fresh], 15)
    yield _row("all of TVSFP's profile intervals", profiles, "a fresh fit", default)


def line() -> Iterator[list[str]]:
    data = pd.read_csv(outside("ferritin"))

    def fresh() -> mle.Fit:
        return mle.ErrorsInVariables("`new.lot` ~ `old.lot`", data, variance_ratio=1).fit()

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mle.FitWarning)  # its scatter is uneven
        row = _replicates("a replicate of Deming's line, 162 rows", fresh, 200)
    yield row


def _replicates(work: str, fresh: Callable[[], mle.Fit], count: int) -> list[str]:
    """A whole call of `bootstrap` over its number of replicates. The fits come in runs too, so both are as warm."""
    resample = partial(mle.bootstrap, fresh(), count, seed=1, workers=1, progress=False)
    whole, fits = in_turns([resample, lambda: [fresh() for _ in range(20)]], 15)
    return _row(work, [seconds / count for seconds in whole], "a fresh fit", [seconds / 20 for seconds in fits])


def _row(work: str, seconds: list[float], yardstick: str, its: list[float]) -> list[str]:
    return [work, spread(seconds, " s"), yardstick, spread(its, " s"), paired(seconds, its)]
