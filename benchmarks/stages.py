"""Where a fresh fit of TVSFP and a parametric replicate of it spend their time."""

import time
from argparse import Namespace
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from typing import Any
from unittest import mock

import pandas as pd

import mle_reference as mle
from benchmarks.common import TVSFP, Job, outside
from mle_reference.families.ordinal import predict, problem, spec

COLUMNS = ["stage", "a fresh fit, ms", "a replicate, ms"]
PASSES = "passes over the data, with the Hessian"
STAGES = {
    "describing the model, or drawing the responses": [(spec.OrdinalSpec, "__init__"), (predict.Simulator, "draw")],
    "collapsing and standardising the rows": [
        (problem.RatingProblem, "__init__"),
        (problem.RatingProblem, "with_codes"),
    ],
    "the start": [(problem, "pilot"), (problem.RatingProblem, "with_effects")],
    PASSES: [(problem.RatingProblem, "integral")],
}
REPLICATES = 100


def jobs(options: Namespace) -> list[Job]:
    return [tvsfp]


def tvsfp() -> Iterator[list[str]]:
    data = pd.read_csv(outside("tvsfp"))

    def fresh() -> mle.Fit:
        return mle.OrdinalMixed(TVSFP, data, link="probit").fit()

    def replicates() -> None:
        mle.bootstrap(fit, REPLICATES, seed=1, workers=1, progress=False)

    fit = fresh()
    rounds = [(_by_stage(fresh), _by_stage(replicates) / REPLICATES) for _ in range(20)]
    medians = [pd.DataFrame(own).median() for own in zip(*rounds, strict=True)]
    for name in medians[0].index:
        yield [name, *(f"{own[name]:.2f}" for own in medians)]


def _by_stage(work: Callable[[], Any]) -> pd.Series:
    spent: dict[str, float] = dict.fromkeys(STAGES, 0.0)
    calls: Counter[str] = Counter()

    def watched(name: str, function: Callable[..., Any]) -> Callable[..., Any]:
        def call(*args: Any, **keywords: Any) -> Any:
            start = time.perf_counter()
            result = function(*args, **keywords)
            spent[name] += 1_000 * (time.perf_counter() - start)
            calls[name] += 1
            return result

        return call

    with ExitStack() as patches:
        for name, places in STAGES.items():
            for owner, attribute in places:
                patches.enter_context(mock.patch.object(owner, attribute, watched(name, getattr(owner, attribute))))
        start = time.perf_counter()
        work()
        whole = 1_000 * (time.perf_counter() - start)
    spent["steps, checks and the covariance"] = whole - sum(spent.values())
    return pd.Series({**spent, "all": whole, "the number of passes": calls[PASSES]})
