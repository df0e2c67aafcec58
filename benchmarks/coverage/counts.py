"""Negative binomial counts with few clusters and with zeros, simulated by the model itself.

``arm`` differs between clusters and ``x`` within them. A weak inflation is one that the data can hardly tell from τ.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

import mle_reference as mle
from benchmarks.coverage.likelihoods import clustered
from benchmarks.coverage.study import Scores, Study, covers

LABELS = {"y[arm]": "arm", "y[x]": "x", "tau": "τ", "zero[Intercept]": "zeros' logit", "sd[Intercept|g]": "sd"}


def simulated(
    rng: np.random.Generator, sizes: Sequence[int], formula: str, truth: Sequence[float], **options: Any
) -> Scores:
    table = clustered(rng, sizes)
    model = mle.NegativeBinomial(formula, table.assign(y=table.index % 5, y2=table.index % 3), **options)
    fit, params = model.with_data(model.simulate(truth, rng)).fit(), np.array(truth, float)
    rows = zip(fit.conf_int().iterrows(), truth, strict=True)
    scores = {LABELS[name]: covers(row, value) for (name, row), value in rows if name in LABELS}
    if model.spec.levels:
        scores["ICC"] = covers(fit.icc().iloc[0], model.spec.intraclass().function(params)[0])
    if "zero[Intercept]" in model.param_names:
        chance = 1 / (1 + np.exp(-params[model.param_names.index("zero[Intercept]")]))
        scores["chance of a zero"] = covers(fit.means("arm", scale="zero").iloc[0], chance)
    return scores


ALONE, MIXED = "y ~ arm + x", "y ~ arm + x + (1 | g)"
STUDIES = [
    Study(design, partial(simulated, sizes=sizes, formula=formula, truth=truth, **options))
    for design, sizes, formula, truth, options in [
        ("weak inflation of 8%, 100 rows", [1] * 100, ALONE, [0.7, 0.5, 0.4, 0.5, -2.44], {"inflation": "1"}),
        ("weak inflation of 25%, 100 rows", [1] * 100, ALONE, [0.0, 0.5, 0.4, 0.5, -1.1], {"inflation": "1"}),
        ("weak inflation of 12%, 8 clusters of 15", [15] * 8, MIXED, [0.7, 0.5, 0.4, 0.5, -2, 0.5], {"inflation": "1"}),
        ("hurdle, 8 clusters of 15", [15] * 8, MIXED, [1.0, 0.5, 0.4, 0.5, -1, 0.5], {"hurdle": "1"}),
        ("linear variance, 8 clusters of 15", [15] * 8, MIXED, [1.0, 0.5, 0.4, 2, 0.5], {"variance": "linear"}),
        ("two counts, 8 clusters of 10", [10] * 8, "y + y2 ~ arm + x + (1 | g)", [0.7, 0.5, 0.4] * 2 + [0.3, 0.5], {}),
    ]
]
