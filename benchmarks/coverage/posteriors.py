"""The posterior of counts under the default priors, where the effects are large enough for a prior to pull at them."""

from functools import partial

import numpy as np
import pandas as pd

import bayes_models as bm
import mle_reference as mle
from benchmarks.coverage.study import Scores, Study, covers

ARM, SLOPE, KINDS, TAU, SD = np.log(10), 1.0, {"a": 0.0, "b": -0.7, "c": 0.5, "d": -1.5}, 0.5, 0.5


def counts(rng: np.random.Generator, clusters: int, size: int) -> Scores:
    """``arm`` differs between clusters, and ``kind`` within them. Its score is the mean over its three contrasts."""
    g, mixed = np.repeat(np.arange(clusters), size), size > 1
    kind = np.array(list(KINDS))[np.arange(len(g)) // (1 if mixed else 2) % len(KINDS)]
    table = pd.DataFrame({"g": g, "arm": g % 2, "kind": kind, "x": rng.normal(size=len(g))})
    eta = ARM * table["arm"] + SLOPE * table["x"] + table["kind"].map(KINDS) + mixed * rng.normal(0, SD, clusters)[g]
    table["y"] = rng.poisson(np.exp(eta - 0.5) * rng.gamma(1 / TAU, TAU, len(g)))
    model = mle.NegativeBinomial("y ~ arm + x + kind" + " + (1 | g)" * mixed, table)
    found = bm.sample(model, 400, chains=2, seed=rng, progress=False, retry=False).table()
    truths = {
        "rate ratio of 10": ("y[arm]", ARM),
        "x": ("y[x]", SLOPE),
        "τ": ("tau", TAU),
        "sd": ("sd[Intercept|g]", SD),
    }
    scores = {label: covers(found.loc[name], truth) for label, (name, truth) in truths.items() if name in found.index}
    return scores | {"factor": np.mean([covers(found.loc[f"y[kind[T.{k}]]"], KINDS[k]) for k in "bcd"])}


STUDIES = [
    Study("posterior of counts, 48 rows", partial(counts, clusters=48, size=1)),
    Study("posterior of counts, 12 clusters of 8", partial(counts, clusters=12, size=8)),
]
