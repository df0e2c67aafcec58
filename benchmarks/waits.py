"""Work that repeats a fit or needs many nodes, each against a plain fit in the same run."""

import warnings
from argparse import Namespace
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import mle_reference as mle
from benchmarks.common import TVSFP, Job, in_turns, outside, ratio, spread

COLUMNS = ["work", "time", "against", "its time", "ratio"]


def jobs(options: Namespace) -> list[Job]:
    return [tvsfp, line, partial(six_effects, options.repeats)]


def tvsfp() -> Iterator[list[str]]:
    data = pd.read_csv(outside("tvsfp"))

    def fresh(**options: Any) -> mle.Fit:
        return mle.OrdinalMixed(TVSFP, data, link="probit").fit(**options)

    laplace, ten = in_turns([partial(fresh, nodes=1), partial(fresh, nodes=10)], 40)
    yield _row("TVSFP by Laplace", laplace, "10 nodes", ten)
    yield _replicates("a parametric replicate of TVSFP", fresh, 20)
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


def six_effects(repeats: int) -> Iterator[list[str]]:
    rng, cluster = np.random.default_rng(6), np.arange(40 * 36) // 36
    x = pd.DataFrame(rng.normal(size=(len(cluster), 5))).add_prefix("x")
    effects = rng.multivariate_normal(np.zeros(6), 0.3 * (np.eye(6) + 0.3), 40)[cluster]
    latent = effects[:, 0] + (x * (0.3 + effects[:, 1:])).sum(axis=1) + rng.logistic(size=len(cluster))
    data, terms = x.assign(y=np.digitize(latent, [-1, 0.2, 1.4]), id=cluster), " + ".join(x.columns)
    model = mle.OrdinalMixed(f"y ~ {terms} + (1 + {terms} | id)", data)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mle.FitWarning)  # 40 clusters may put 21 parameters on a boundary
        laplace, default = in_turns([partial(model.fit, nodes=1), model.fit], repeats)
    yield _row("six correlated effects, 40 simulated clusters of 36", default, "the same by Laplace", laplace)


def _replicates(work: str, fresh: Callable[[], mle.Fit], count: int) -> list[str]:
    """A whole call of `bootstrap` over its number of replicates."""
    whole, single = in_turns([partial(mle.bootstrap, fresh(), count, seed=1, workers=1, progress=False), fresh], 15)
    return _row(work, [seconds / count for seconds in whole], "a fresh fit", single)


def _row(work: str, seconds: list[float], yardstick: str, its: list[float]) -> list[str]:
    return [work, spread(seconds, " s"), yardstick, spread(its, " s"), ratio(seconds, its)]
