"""Time against rows, and the peak memory of the whole process, for each kind of model's default fit."""

import json
import resource
import sys
from argparse import Namespace
from collections.abc import Iterator
from functools import partial
from itertools import pairwise

import numpy as np
import pandas as pd

import mle_reference as mle
from benchmarks.common import Job, figure, run, simulated, spread, timed

SIZES = (10_000, 100_000, 1_000_000)
COLUMNS = ["model", *(f"{rows:,} rows" for rows in SIZES), "growth for ten times the rows", "peak memory"]
SLOPES, READ = "x1 + x2 + x3", "w + x2 + x3"
KNOWN = {"error_var": {"w": 0.25}}
Ratings, Gee, Counts, Line = mle.OrdinalMixed, mle.OrdinalGEE, mle.PoissonInverseGaussian, mle.ErrorsInVariables
MODELS = {
    "ratings with a random intercept": partial(Ratings, f"y ~ {SLOPES} + (1 | id)"),
    "censored times with a random intercept": partial(
        Ratings, f"wave ~ {SLOPES} + (1 | id)", link="cloglog", censored="left"
    ),
    "ratings with a mismeasured covariate": partial(Ratings, f"y ~ {READ}", **KNOWN),
    "GEE, exchangeable": partial(Gee, f"y ~ {SLOPES}", groups="id"),
    "GEE, uniform local odds ratios": partial(Gee, f"y ~ {SLOPES}", groups="id", correlation="uniform"),
    "GEE, a survey": partial(Gee, f"y ~ {SLOPES}", groups="id", strata="stratum", sampling_weights="weight"),
    "one count": partial(Counts, f"count ~ {SLOPES}"),
    "a count with extra zeros": partial(Counts, f"thinned ~ {SLOPES}", inflation="x1"),
    "a count with a hurdle": partial(Counts, f"thinned ~ {SLOPES}", hurdle="x1"),
    "two counts with their own dispersions": partial(Counts, f"first + second ~ {SLOPES}", own_dispersion=True),
    "a count with a random intercept": partial(Counts, f"clustered ~ {SLOPES} + (1 | id)"),
    "a count with a mismeasured covariate": partial(Counts, f"count ~ {READ}", **KNOWN),
    "errors in variables": partial(Line, f"score ~ {READ}", **KNOWN),
    "York's line": partial(Line, "new ~ old", error_sd={"old": "sd", "new": "sd"}, scatter=False),
    "weighted Deming regression": partial(Line, "new ~ old", variance_ratio=1, proportional=True),
}


def table(rows: int) -> pd.DataFrame:
    """`simulated`, with a response for each of the other models too."""
    data, rng = simulated(rows), np.random.default_rng(rows + 1)
    mean, effect = np.exp(0.5 + 0.5 * data["x1"] - 0.3 * data["x2"]), 0.5 * rng.normal(size=rows // 10)[data["id"]]
    wave = np.digitize(np.log(mean) + effect - rng.gumbel(size=rows), [-1, 0, 1])
    end, shared, level = rng.integers(1, 4, rows), rng.wald(1, 3, rows), rng.uniform(10, 100, rows)
    return data.assign(
        wave=np.minimum(wave, end),
        left=wave > end,
        stratum=data["id"] % 20,
        weight=rng.uniform(1, 3, rows),
        thinned=data["count"] * (rng.random(rows) > 0.25),
        **{name: rng.poisson(mean * shared * rng.wald(1, 3, rows)) for name in ("first", "second")},
        clustered=rng.poisson(mean * shared * np.exp(effect)),
        sd=0.05 * level,
        **{name: level * (1 + 0.05 * rng.normal(size=rows)) for name in ("old", "new")},
    )


def jobs(options: Namespace) -> list[Job]:
    return [partial(grow, model, options.repeats) for model in MODELS]


def grow(model: str, repeats: int) -> Iterator[list[str]]:
    *seconds, peak = json.loads(run([sys.executable, "-m", "benchmarks.scaling", model, repeats]))
    growth = ", ".join(figure(float(np.median(large) / np.median(small))) for small, large in pairwise(seconds))
    yield [model, *(spread([float(np.median(times))], " s") for times in seconds), growth, f"{peak / 1e9:.2f} GB"]


def measure(model: str, repeats: int) -> None:
    seconds = []
    for rows in SIZES:
        work, largest = partial(lambda data: MODELS[model](data).fit(), table(rows)), rows == SIZES[-1]
        times, fit = timed(work, 1 if largest else repeats, warm=not largest)
        assert fit.converged
        seconds.append(times)
    unit = 1 if sys.platform == "darwin" else 1024
    print(json.dumps([*seconds, unit * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss]))


if __name__ == "__main__":
    measure(sys.argv[1], int(sys.argv[2]))
