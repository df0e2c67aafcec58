"""Informative samples from one simulated population. The truth is the fit to the whole of it.

A school with a positive effect is drawn three times as often as another, and a pupil with a high response up to twice.
"""

from functools import cache, partial

import numpy as np
import pandas as pd

import mle_reference as mle
from benchmarks.coverage.study import Scores, Study, covers
from mle_reference.errors import muted

SCHOOLS, PUPILS, STRATA = 2_000, 100, 10
FAMILIES = {"ratings": mle.OrdinalMixed, "yes": mle.Binomial, "counts": mle.NegativeBinomial}


@cache
def population() -> pd.DataFrame:
    rng = np.random.default_rng(0)
    school, rows = np.arange(SCHOOLS * PUPILS) // PUPILS, SCHOOLS * PUPILS
    effects, x = rng.normal(size=SCHOOLS), rng.choice([-1.5, -0.5, 0.5, 1.5], rows)
    eta = 0.5 * x + 0.5 * (school % 2) + 0.8 * effects[school]
    people = pd.DataFrame({"school": school, "stratum": school * STRATA // SCHOOLS, "x": x, "arm": school % 2})
    people["ratings"] = np.digitize(eta + rng.logistic(size=rows), [-1, 0, 1.2])
    people["yes"] = 1 * (people["ratings"] > 1)
    people["counts"] = rng.poisson(np.exp(0.5 + eta / 2) * rng.gamma(2, 1 / 2, rows))
    return people.assign(school_share=np.where(effects > 0, 0.75, 0.25)[school])


def fitted(response: str, mixed: bool, table: pd.DataFrame, **design: object) -> mle.Fit:
    return FAMILIES[response](f"{response} ~ x + arm" + " + (1 | school)" * mixed, table, **design).fit()


@cache
def census(response: str, mixed: bool) -> pd.Series:
    with muted():
        return fitted(response, mixed, population()).params


def sample(rng: np.random.Generator, response: str, schools: int) -> pd.DataFrame:
    """In each stratum, schools are drawn with replacement. About 40 of their pupils answer."""
    people, size = population(), SCHOOLS // STRATA
    shares = people["school_share"].to_numpy()[::PUPILS].reshape(STRATA, size)
    shares = shares / shares.sum(axis=1, keepdims=True)
    drawn = np.concatenate([h * size + rng.choice(size, schools // STRATA, p=own) for h, own in enumerate(shares)])
    rows = people.iloc[(drawn[:, None] * PUPILS + np.arange(PUPILS)).ravel()]
    rows = rows.assign(school=np.arange(len(rows)) // PUPILS, by_school=1 / shares.ravel()[drawn].repeat(PUPILS))
    chance = np.where(rows[response] > people[response].mean(), 0.5, 0.25)
    return rows.assign(by_pupil=1 / chance)[rng.random(len(rows)) < chance]


def informative(rng: np.random.Generator, response: str, mixed: bool, schools: int) -> Scores:
    table, truth = sample(rng, response, schools), census(response, mixed)
    design = {"groups": "school", "strata": "stratum", "sampling_weights": ["by_pupil", "by_school"]}
    weighted = fitted(response, mixed, table, **design).table()
    plain = fitted(response, mixed, table, **({} if mixed else {"groups": "school"})).conf_int(method="wald")
    first, names = truth.index[0], {"x": "x", "arm": "arm", "tau": "τ", "sd[Intercept|school]": "sd"}
    names = {first: "a threshold" if response == "ratings" else "intercept"} | names
    found = {name: names.get(name) or names.get(name.removeprefix("counts[")[:-1]) for name in truth.index}
    scores = {shown: covers(weighted.loc[name], truth[name]) for name, shown in found.items() if shown}
    return {**scores, f"unweighted {names[first].removeprefix('a ')}": covers(plain.loc[first], truth[first])}


STUDIES = [
    Study(
        f"informative survey, {'yes or no' if response == 'yes' else response}, {schools} schools, "
        + ("weights at two levels" if mixed else "one weight"),
        partial(informative, response=response, mixed=mixed, schools=schools),
    )
    for mixed in (False, True)
    for response, schools in (("ratings", 60), ("yes", 30), ("counts", 60))
]
