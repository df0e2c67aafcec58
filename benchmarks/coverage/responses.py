"""Successes, ratings with other odds or the cauchit link, and questionnaires. The model itself simulates each."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import pandas as pd

import mle_reference as mle
from benchmarks.coverage.likelihoods import ARM, CUTS, SLOPE, clustered, intervals
from benchmarks.coverage.study import Scores, Study, covers


def successes(rng: np.random.Generator, sizes: Sequence[int], trials: int, sd: float, link: str = "logit") -> Scores:
    """With one row a cluster, the effects are overdispersion. Otherwise there is none, and a warning of it is false."""
    table = clustered(rng, sizes)
    table = table.assign(k=1, n=rng.integers(trials // 2, trials * 3 // 2, len(table)))
    model = mle.Binomial("cbind(k, n - k) ~ arm + x + (1 | g)", table, link=link)
    fit = model.with_data(model.simulate([-0.7, ARM, SLOPE, sd], rng)).fit()
    warned = {"overdispersion test": any(note.code == "overdispersion" for note in fit.notes)}
    return intervals(fit, sd=("sd[Intercept|g]", sd)) | (warned if max(sizes) > 1 else {})


def ratings(rng: np.random.Generator, **options: str) -> Scores:
    table = clustered(rng, [25] * 8).assign(y=np.arange(200) % 5)
    model = mle.OrdinalMixed("y ~ arm + x + (1 | g)", table, **options)
    cuts = np.array(CUTS[5]) * (0.3 if options.get("odds") == "adjacent" else 1)
    return intervals(model.with_data(model.simulate([*cuts, ARM, SLOPE, 0.7], rng)).fit(), sd=("sd[Intercept|g]", 0.7))


def questionnaire(rng: np.random.Generator, people: int, odds: str) -> Scores:
    """The last of six items with three categories."""
    slopes, cuts = np.linspace(0.9, 1.9, 6), np.linspace(-0.4, 0.4, 6)[:, None] + [-0.6, 0.6]
    person, item = np.divmod(np.arange(6 * people), 6)
    bounds = slopes[item, None] * (cuts[item] - rng.normal(size=people)[person, None])
    if odds == "cumulative":
        y = (rng.logistic(size=len(item))[:, None] > bounds).sum(axis=1)
    else:
        y = np.argmax(np.pad(-bounds.cumsum(axis=1), ((0, 0), (1, 0))) + rng.gumbel(size=(len(item), 3)), axis=1)
    table = pd.DataFrame({"y": y, "person": person, "item": np.array(list("abcdef"))[item]})
    items = mle.OrdinalMixed("y ~ (1 | person)", table, odds=odds, nominal="item", scale="item").fit().items().loc["f"]
    return {"discrimination": covers(items.iloc[0], slopes[-1]), "threshold": covers(items.iloc[-1], cuts[-1, -1])}


STUDIES = [
    Study(design, partial(study, **settings))
    for design, study, settings in [
        ("successes, 8 clusters of 5 rows of 20 trials", successes, {"sizes": [5] * 8, "trials": 20, "sd": 0.6}),
        ("successes, an effect for each of 16 rows", successes, {"sizes": [1] * 16, "trials": 50, "sd": 0.5}),
        ("successes, cauchit, 12 clusters", successes, {"sizes": [4] * 12, "trials": 8, "sd": 0.6, "link": "cauchit"}),
        ("sequential odds, 8 clusters of 25", ratings, {"odds": "sequential"}),
        ("adjacent odds, 8 clusters of 25", ratings, {"odds": "adjacent"}),
        ("cauchit ratings, 8 clusters of 25", ratings, {"link": "cauchit"}),
        ("graded responses, 6 items by 150 people", questionnaire, {"people": 150, "odds": "cumulative"}),
        ("partial credit, 6 items by 150 people", questionnaire, {"people": 150, "odds": "adjacent"}),
    ]
]
