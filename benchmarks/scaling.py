"""Time against rows, and the peak memory of the whole process, for each family's default fit."""

import json
import resource
import sys
from argparse import Namespace
from collections.abc import Iterator
from functools import partial
from itertools import pairwise

import numpy as np

import mle_reference as mle
from benchmarks.common import Job, figure, run, simulated, spread, timed

SIZES = (10_000, 100_000, 1_000_000)
COLUMNS = ["family", *(f"{rows:,} rows" for rows in SIZES), "growth for ten times the rows", "peak memory"]
MODELS = {
    "ordinal": lambda data: mle.OrdinalMixed("y ~ x1 + x2 + x3 + (1 | id)", data),
    "gee": lambda data: mle.OrdinalGEE("y ~ x1 + x2 + x3", data, groups="id"),
    "pig": lambda data: mle.PoissonInverseGaussian("count ~ x1 + x2 + x3", data),
    "eiv": lambda data: mle.ErrorsInVariables("score ~ w + x2 + x3", data, error_var={"w": 0.25}),
}


def jobs(options: Namespace) -> list[Job]:
    return [partial(grow, family, options.repeats) for family in MODELS]


def grow(family: str, repeats: int) -> Iterator[list[str]]:
    *seconds, peak = json.loads(run([sys.executable, "-m", "benchmarks.scaling", family, repeats]))
    growth = ", ".join(figure(float(np.median(large) / np.median(small))) for small, large in pairwise(seconds))
    yield [family, *(spread([float(np.median(times))], " s") for times in seconds), growth, f"{peak / 1e9:.2f} GB"]


def measure(family: str, repeats: int) -> None:
    seconds = []
    for rows in SIZES:
        times, fit = timed(partial(lambda data: MODELS[family](data).fit(), simulated(rows)), repeats, rows < SIZES[-1])
        assert fit.converged
        seconds.append(times)
    unit = 1 if sys.platform == "darwin" else 1024
    print(json.dumps([*seconds, unit * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss]))


if __name__ == "__main__":
    measure(sys.argv[1], int(sys.argv[2]))
