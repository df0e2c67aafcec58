"""What a survey's design costs, in unweighted fits, and its replicate weights, in weighted ones."""

import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import hadamard

import mle_reference as mle
from benchmarks.common import Job, paired, simulated

COLUMNS = ["model, 10,000 rows", "weighted fit / unweighted", "80 replicates / weighted fit"]
REPLICATES = [f"r{r}" for r in range(80)]
MODELS = {
    "ratings": (mle.OrdinalMixed, "y ~ x1 + x2 + x3"),
    "yes or no": (mle.Binomial, "yes ~ x1 + x2 + x3"),
    "counts": (mle.NegativeBinomial, "count ~ x1 + x2 + x3"),
}


def jobs(options: Any) -> list[Job]:
    return [partial(costs, name, mixed, options.repeats) for mixed in (False, True) for name in MODELS]


def survey() -> pd.DataFrame:
    """1,000 clusters in 160 sampling units and 80 strata, with Fay's replicates."""
    rng, data = np.random.default_rng(1), simulated(10_000)
    unit = data["id"].to_numpy() % 160
    data = data.assign(unit=unit, stratum=unit // 2, yes=data["y"] > 2, by_row=rng.uniform(1, 4, len(data)))
    data["by_cluster"] = rng.uniform(10, 40, 1_000)[data["id"]]
    factors = 1 + 0.5 * hadamard(128)[1:81, 1:81][unit // 2] * (2 * (unit % 2) - 1)[:, None]
    return data.join(pd.DataFrame(factors, columns=REPLICATES).mul(data["by_row"] * data["by_cluster"], axis=0))


def costs(name: str, mixed: bool, repeats: int) -> Iterator[list[str]]:
    (family, formula), data, weights = MODELS[name], survey(), {"sampling_weights": ["by_row", "by_cluster"]}
    designs = {}, {**weights, "groups": "unit", "strata": "stratum"}
    replicated = {**weights, "replicate_weights": REPLICATES, "replicate_scale": "fay"}
    works = [partial(fit, family, formula + " + (1 | id)" * mixed, data, each) for each in (*designs, replicated)]
    plain, weighted, refitted = np.array([[seconds(work) for work in works] for _ in range(repeats + 1)])[1:].T
    yield [name + ", random intercept" * mixed, paired(weighted, plain), paired(refitted, weighted)]


def fit(family: Any, formula: str, data: pd.DataFrame, design: dict[str, Any]) -> None:
    family(formula, data, **design).fit()


def seconds(work: Callable[[], Any]) -> float:
    start = time.process_time()
    work()
    return time.process_time() - start
