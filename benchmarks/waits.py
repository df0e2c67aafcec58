"""Work that repeats a fit or needs many nodes, each against a plain fit in the same run."""

import warnings
from argparse import Namespace
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import mle_reference as mle
from benchmarks.common import TVSFP, Job, outside, ratio, spread, timed

COLUMNS = ["work", "time", "against", "its time", "ratio"]
REPLICATES = 40


def jobs(options: Namespace) -> list[Job]:
    return [tvsfp, line, partial(six_effects, options.repeats)]


def tvsfp() -> Iterator[list[str]]:
    data = pd.read_csv(outside("tvsfp"))

    def fresh(**options: Any) -> mle.Fit:
        return mle.OrdinalMixed(TVSFP, data, link="probit").fit(**options)

    laplace, ten = _seconds(partial(fresh, nodes=1)), _seconds(partial(fresh, nodes=10))
    yield _row("TVSFP by Laplace", laplace, "10 nodes", ten)
    default, fit = _seconds(fresh), fresh()
    yield _row("a parametric replicate of TVSFP", _replicate(fit), "a fresh fit", default)
    profiles = _seconds(partial(fit.conf_int, method="profile"), 5)
    yield _row("all of TVSFP's profile intervals", profiles, "a fresh fit", default)


def line() -> Iterator[list[str]]:
    data = pd.read_csv(outside("ferritin"))

    def fresh() -> mle.Fit:
        return mle.ErrorsInVariables("`new.lot` ~ `old.lot`", data, variance_ratio=1).fit()

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mle.FitWarning)  # its scatter is uneven
        row = _row("a replicate of Deming's line, 162 rows", _replicate(fresh()), "a fresh fit", _seconds(fresh))
    yield row


def six_effects(repeats: int) -> Iterator[list[str]]:
    rng, cluster = np.random.default_rng(6), np.arange(40 * 36) // 36
    x = pd.DataFrame(rng.normal(size=(len(cluster), 5))).add_prefix("x")
    effects = rng.multivariate_normal(np.zeros(6), 0.3 * (np.eye(6) + 0.3), 40)[cluster]
    latent = effects[:, 0] + (x * (0.3 + effects[:, 1:])).sum(axis=1) + rng.logistic(size=len(cluster))
    data, terms = x.assign(y=np.digitize(latent, [-1, 0.2, 1.4]), id=cluster), " + ".join(x.columns)
    model = mle.OrdinalMixed(f"y ~ {terms} + (1 + {terms} | id)", data)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mle.FitWarning)  # 40 clusters may put 21 parameters on a boundary
        laplace, default = _seconds(partial(model.fit, nodes=1), repeats), _seconds(model.fit, repeats)
    yield _row("six correlated effects, 40 simulated clusters of 36", default, "the same by Laplace", laplace)


def _seconds(work: Callable[[], Any], repeats: int = 15) -> list[float]:
    return timed(work, repeats)[0]


def _replicate(fit: mle.Fit) -> list[float]:
    whole = _seconds(partial(mle.bootstrap, fit, REPLICATES, seed=1, workers=1, progress=False), 3)
    return [seconds / REPLICATES for seconds in whole]


def _row(work: str, seconds: list[float], yardstick: str, its: list[float]) -> list[str]:
    return [work, spread(seconds, " s"), yardstick, spread(its, " s"), ratio(seconds, its)]
