"""What a row's trials cost a binomial fit, and a long questionnaire. The data are simulated."""

from argparse import Namespace
from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd
from scipy import special

import mle_reference as mle
from benchmarks.common import Job, in_turns, paired, processor_seconds, spread

COLUMNS = ["work", "processor time", "against", "its time", "ratio"]


def jobs(options: Namespace) -> list[Job]:
    return [partial(trials, 5 * options.repeats), partial(questionnaire, options.repeats)]


def trials(rounds: int) -> Iterator[list[str]]:
    rng, g = np.random.default_rng(1), np.arange(10_000) // 10
    table = pd.DataFrame({"x": rng.normal(size=len(g)), "g": g})
    chance = special.expit(0.5 * table["x"] + rng.normal(0, 0.7, 1_000)[g])

    def fit(data: pd.DataFrame) -> mle.Fit:
        return mle.Binomial("cbind(k, n - k) ~ x + (1 | g)", data).fit()

    works = [partial(fit, table.assign(k=rng.binomial(n, chance), n=n)) for n in (1_000, 1)]
    many, one = in_turns(works, rounds, processor_seconds)
    work = "mixed binomial, 10,000 rows of 1,000 trials"
    yield [work, spread(many, " s"), "of one trial", spread(one, " s"), paired(many, one)]


def questionnaire(rounds: int) -> Iterator[list[str]]:
    rng, (person, item) = np.random.default_rng(1), np.divmod(np.arange(200_000), 40)
    latent = rng.uniform(0.8, 2.2, 40)[item] * (rng.normal(size=5_000)[person] + rng.normal(0, 0.3, 40)[item])
    y = np.digitize(latent + rng.logistic(size=len(item)), [-2.2, -0.7, 0.7, 2.2])
    table = pd.DataFrame({"y": y, "person": person, "item": pd.Categorical(item)})

    def fit(odds: str, **options: str) -> mle.Fit:
        return mle.OrdinalMixed("y ~ 1 + (1 | person)", table, nominal="item", odds=odds, **options).fit()

    for name, work in (
        ("graded responses", partial(fit, "cumulative", scale="item")),
        ("partial credit", partial(fit, "adjacent")),
    ):
        seconds = [processor_seconds(work) for _ in range(rounds)]
        yield [f"{name}, 40 items of five categories by 5,000 people", spread(seconds, " s"), "", "", ""]
