"""Six correlated effects in 40 simulated clusters of 36 rows. No peer has such a rule."""

import time
from argparse import Namespace
from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd

import mle_reference as mle
from benchmarks.common import Job, spread
from mle_reference.errors import muted

COLUMNS = ["effects", "the default, 5 nodes", "`nodes=1`"]
CLUSTER = np.arange(40 * 36) // 36


def jobs(options: Namespace) -> list[Job]:
    return [partial(six_effects, options.repeats)]


def six_effects(repeats: int) -> Iterator[list[str]]:
    tables = {
        "five slopes, sd 0.6": _slopes(6, 0.3),
        "five slopes, sd 0.45": _slopes(17, 0.15),
        "five slopes, sd 0.5; nearly singular": _slopes(13, 0.2),
        "five slopes, sd 0.35; on a boundary": _slopes(2, 0.1),
        "a factor of six levels; on a boundary": _conditions(),
    }
    for title, (formula, data) in tables.items():
        yield [title, *(spread(_seconds(formula, data, nodes, repeats), " s") for nodes in ("auto", 1))]


def _seconds(formula: str, data: pd.DataFrame, nodes: int | str, repeats: int) -> list[float]:
    """The processor's, after a fit that is not counted."""
    ends = []
    with muted():  # five nodes do not quite settle
        for _ in range(repeats + 1):
            mle.OrdinalMixed(formula, data).fit(nodes=nodes)
            ends.append(time.process_time())
    return np.diff(ends).tolist()


def _slopes(seed: int, variance: float) -> tuple[str, pd.DataFrame]:
    rng = np.random.default_rng(seed)
    x = pd.DataFrame(rng.normal(size=(len(CLUSTER), 5))).add_prefix("x")
    effects = rng.multivariate_normal(np.zeros(6), variance * (np.eye(6) + 0.3), 40)[CLUSTER]
    return _rated(x, effects[:, 0] + (x * (0.3 + effects[:, 1:])).sum(axis=1), rng)


def _conditions() -> tuple[str, pd.DataFrame]:
    rng, condition = np.random.default_rng(1), np.arange(len(CLUSTER)) % 6
    effects = 0.7 * (rng.normal(size=(40, 6)) + rng.normal(size=(40, 1)))
    x = pd.DataFrame({"condition": [f"c{k}" for k in condition]})
    return _rated(x, effects[CLUSTER, condition] + 0.2 * condition, rng)


def _rated(x: pd.DataFrame, predictor: np.ndarray, rng: np.random.Generator) -> tuple[str, pd.DataFrame]:
    terms, y = " + ".join(x.columns), np.digitize(predictor + rng.logistic(size=len(x)), [-1, 0.2, 1.4])
    return f"y ~ {terms} + (1 + {terms} | id)", x.assign(y=y, id=CLUSTER)
