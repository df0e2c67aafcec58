"""Ordinal GEE: the time of local odds ratios, and the coverage of their intervals and of a survey's.

Run it with ``python -m benchmarks.gee [time] [odds] [unstructured] [survey]``.
All its tables but ``arthritis.csv`` are simulated.
"""

import sys
import time
import warnings

import numpy as np
import pandas as pd

import mle_reference as mle
from benchmarks.common import Skipped, figure, outside, simulated, spread

TRUTH = np.array([-1.0, 0.0, 1.2, 1.5, 0.5])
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


def _few_clusters() -> mle.OrdinalGEE:
    """14 clusters of 15 rows, with a strong covariate of the row and one of the cluster."""
    cluster, place = np.divmod(np.arange(14 * 15), 15)
    x = np.random.default_rng(0).normal(size=len(cluster))
    table = pd.DataFrame({"id": cluster, "t": place, "x": x, "arm": cluster % 2, "y": np.arange(len(cluster)) % 4})
    return mle.OrdinalGEE("y ~ x + arm", table, groups="id", time="t")


def odds_coverage() -> None:
    source, rows = _few_clusters(), []
    for seed in range(REPLICATES):
        data = source.simulate(TRUTH, seed, latent_correlation=0.3)
        for name, visits in (("exchangeable", None), ("uniform", None), ("uniform", "t"), ("time-exchangeable", None)):
            model = mle.OrdinalGEE("y ~ x + arm", data, groups="id", time=visits, correlation=name)
            fit = model.fit(cov="mancl-derouen")
            state = {"converged": fit.converged, "repaired": fit.details["repaired_clusters"] > 0}
            rows.append({"structure": name + ", with time" * bool(visits), **state, **covered(fit, TRUTH)})
    show(rows, "structure")


def unstructured_coverage() -> None:
    """The same design, which has far too few clusters for a correlation at each pair of its 15 times."""
    source, rows = _few_clusters(), []
    for seed in range(REPLICATES // 5):
        data = source.simulate(TRUTH, seed, latent_correlation=0.3)
        fit = mle.OrdinalGEE("y ~ x + arm", data, groups="id", time="t", correlation="unstructured").fit(
            cov="mancl-derouen"
        )
        rows.append({"structure": "unstructured", "converged": fit.converged, **covered(fit, TRUTH)})
    show(rows, "structure")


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
    parts = {"time": times, "odds": odds_coverage, "unstructured": unstructured_coverage, "survey": survey_coverage}
    for part in sys.argv[1:] or parts:
        parts[part]()
