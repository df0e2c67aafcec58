"""Work that repeats a fit, and Laplace's approximation, each against a plain fit in the same run."""

import warnings
from argparse import Namespace
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import mle_reference as mle
from benchmarks.common import TVSFP, Job, in_turns, outside, paired, spread
from benchmarks.coverage.likelihoods import clustered, model_of, respond
from mle_reference.errors import muted

COLUMNS = ["work", "time", "against", "its time", "ratio"]


def jobs(options: Namespace) -> list[Job]:
    return [tvsfp, line, tables]


def tvsfp() -> Iterator[list[str]]:
    data = pd.read_csv(outside("tvsfp"))

    def fresh(**options: Any) -> mle.Fit:
        return mle.OrdinalMixed(TVSFP, data, link="probit").fit(**options)

    laplace, ten = in_turns([partial(fresh, nodes=1), partial(fresh, nodes=10)], 200)
    yield _row("TVSFP by Laplace", laplace, "10 nodes", ten)
    yield _replicates("a parametric replicate of TVSFP", fresh, 200)
    profiles, default = in_turns([partial(fresh().conf_int, method="profile"), fresh], 15)
    yield _row("all of TVSFP's profile intervals", profiles, "a fresh fit", default)


def tables() -> Iterator[list[str]]:
    """The default intervals. Each time is for ten simulated tables, since an end on a boundary takes fewer steps."""
    for name, kind, terms, sizes in [
        ("ratings in 15 clusters", 5, "1", [20] * 15),
        ("counts in 15 clusters", "counts", "1", [20] * 15),
        ("ratings in 15 clusters, with a slope", 5, "1 + x", [20] * 15),
        ("ratings in 2,000 clusters", 5, "1", [10] * 2000),
    ]:
        made = []
        for rng in map(np.random.default_rng, range(10)):
            rows = clustered(rng, sizes)
            effects = rng.normal(size=(len(sizes), 2))[rows["g"]]
            made.append(
                respond(rng, kind, rows, 0.7 * effects[:, 0] + 0.5 * ("x" in terms) * effects[:, 1] * rows["x"])
            )
        fresh = [partial(model_of, kind, f"arm + x + ({terms} | g)", rows) for rows in made]
        works = [
            lambda models=fresh: [model().fit().table() for model in models],
            lambda models=fresh: [model().fit() for model in models],
        ]
        with muted():
            both, alone = np.array(in_turns(works, 5)) / len(made)
        yield _row(f"a fit and its table: {name}", list(both), "a fresh fit", list(alone))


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
