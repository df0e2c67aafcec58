"""Ordinal GEE: the time of local odds ratios, and a survey's coverage of a finite population's values.

Run it with ``python -m benchmarks.gee [time] [survey]``. All its tables but ``arthritis.csv`` are simulated.
"""

import sys
import time
import warnings

import numpy as np
import pandas as pd

import mle_reference as mle
from benchmarks.common import Skipped, figure, outside, simulated, spread

REPLICATES = 1_000


def times() -> None:
    """CPU seconds to describe and fit a model with each structure, in turns, after a run that is not counted."""
    print("| data | exchangeable | uniform | ratio |\n|---|---|---|---|")
    tables = {"20,000 rows in clusters of 10": ("y ~ x1 + x2 + x3", simulated(20_000), None)}
    tables["2 clusters of 666 rows"] = ("y ~ x1", simulated(1_332).assign(id=np.arange(1_332) % 2), None)
    try:
        tables["arthritis"] = ("y ~ C(time) + C(trt) + C(baseline)", pd.read_csv(outside("arthritis")), "time")
    except Skipped as reason:
        print(f"Skipped: {reason}", file=sys.stderr)
    for title, (formula, data, visits) in tables.items():
        seconds: dict[str, list[float]] = {"exchangeable": [], "uniform": []}
        for _ in range(8):
            for name, runs in seconds.items():
                start = time.process_time()
                mle.OrdinalGEE(formula, data, groups="id", time=visits, correlation=name).fit()
                runs.append(time.process_time() - start)
        plain, uniform = (runs[1:] for runs in seconds.values())
        ratio = figure(float(np.median(uniform) / np.median(plain)))
        print(f"| {title} | {spread(plain, ' s')} | {spread(uniform, ' s')} | {ratio} |")


def survey_coverage() -> None:
    """Samples of 6 of the 30 units in each of 10 strata, in which higher ratings are sampled more often."""
    rng = np.random.default_rng(0)
    unit = np.arange(300 * 60) // 60
    x, arm = rng.normal(size=len(unit)), unit % 2
    latent = 0.8 * x + 0.5 * arm + 0.1 * (unit // 30 - 4.5) + 0.7 * rng.normal(size=300)[unit]
    y = np.digitize(latent + rng.logistic(size=len(unit)), [-1, 0, 1.2])
    people = pd.DataFrame({"stratum": unit // 30, "unit": unit, "x": x, "arm": arm, "y": y, "units": 30})
    people["weight"] = 5 / (0.3 + 0.15 * y)
    census = mle.OrdinalGEE("y ~ x + arm", people, groups="unit", correlation="independent").fit().params.to_numpy()
    design = {"groups": "unit", "strata": "stratum", "sampling_weights": "weight"}
    ways = {
        "no weights": {"groups": "unit", "correlation": "independent"},
        "weights and strata": design,
        "with the population": {**design, "population": "units"},
    }
    rows = []
    for _ in range(REPLICATES):
        drawn = rng.permuted(np.arange(300).reshape(10, 30), axis=1)[:, :6]
        sample = people[np.isin(unit, drawn) & (rng.random(len(unit)) < 5 / people["weight"])]
        for name, options in ways.items():
            rows.append({"design": name, **covered(mle.OrdinalGEE("y ~ x + arm", sample, **options).fit(), census)})
    show(rows, "design")


def covered(fit: mle.Fit, truth: np.ndarray) -> pd.Series:
    limits = fit.conf_int()
    return (limits["lower"] < truth) & (limits["upper"] > truth)


def show(rows: list[dict], by: str) -> None:
    print(pd.DataFrame(rows).groupby(by, sort=False).mean().mul(100).round(1).to_string())


if __name__ == "__main__":
    warnings.simplefilter("ignore", mle.FitWarning)
    parts = {"time": times, "survey": survey_coverage}
    for part in sys.argv[1:] or parts:
        parts[part]()
