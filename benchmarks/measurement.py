"""Measurement error in ratings and counts: bias, coverage and cost, on simulated data.

python -m benchmarks.measurement responses --samples 400
python -m benchmarks.measurement cost --rows 1000 10000 100000
"""

import argparse
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import mle_reference as mle

SLOPE, ERROR_VAR = 0.8, 0.5  # the true values' variance is 1.25, of which an exact covariate explains 0.25
KNOWN, REPEATED = {"error_var": {"x": ERROR_VAR}}, {"replicates": {"r": ["x", "again"]}}
RESPONSES: dict[str, tuple[str, dict[str, Any]]] = {
    "logistic, error_var": ("yes ~ x + w", KNOWN),
    "probit, reliability": ("normal ~ x + w", {"link": "probit", "reliability": {"x": 1.25 / (1.25 + ERROR_VAR)}}),
    "ratings, replicates": ("rating ~ r + w", REPEATED),
    "ratings, error_sd": ("rating ~ s + w", {"error_sd": {"s": "s_sd"}}),
    "ratings in clusters, error_var": ("clustered ~ x + w + (1 | g)", KNOWN),
    "count, replicates": ("count ~ r + w", REPEATED),
}


def responses(rows: int, rng: np.random.Generator) -> pd.DataFrame:
    """Every kind of response on one true covariate, which is read in every way. Half the rows are read twice."""
    w, group = rng.normal(size=rows), np.arange(rows) // 5
    true = 0.5 * w + rng.normal(size=rows)
    eta, noise, s_sd = SLOPE * true + 0.4 * w, rng.logistic(size=rows), rng.uniform(0.3, 1.05, rows)
    x, again = rng.normal(true, ERROR_VAR**0.5, (2, rows))
    columns = {
        "yes": (eta + noise > 0).astype(int),
        "normal": np.digitize(eta + rng.normal(size=rows), [-0.6, 0.6]),
        "rating": np.digitize(eta + noise, [-1, 0, 1]),
        "clustered": np.digitize(eta + noise + rng.normal(size=rows)[group], [-1, 0, 1]),
        "count": rng.poisson(np.exp(0.5 + eta) * rng.wald(1, 2, rows)),
    }
    readings = {"x": x, "again": np.where(np.arange(rows) % 2, again, np.nan), "s": rng.normal(true, s_sd)}
    return pd.DataFrame({**columns, **readings, "s_sd": s_sd, "w": w, "g": group})


def model_of(formula: str, table: pd.DataFrame, stated: dict[str, Any]) -> Any:
    return (mle.PoissonInverseGaussian if formula.startswith("count") else mle.OrdinalMixed)(formula, table, **stated)


def study(fit_of: Callable[[np.random.Generator], Any], column: str, samples: int) -> dict[str, float]:
    """The mean slope and the coverage of its 95% interval, with and without the correction."""
    rng, found = np.random.default_rng(1), []
    for _ in range(samples):
        try:
            fit = fit_of(rng)
        except mle.InputError:
            continue
        name = column if column in fit.params else f"count[{column}]"
        rows = [table.loc[name] for table in (fit.naive(), fit.table())]
        if fit.converged:
            found.append([value for row in rows for value in (row.estimate, 100 * (row.lower < SLOPE < row.upper))])
    means = dict(zip(["naive", "naive covers", "corrected", "covers"], np.mean(found, axis=0), strict=True))
    return means | {"Monte Carlo se": np.std(found, axis=0)[2] / len(found) ** 0.5, "failed": samples - len(found)}


def costs(sizes: list[int]) -> Iterator[tuple[tuple[str, int], dict[str, float]]]:
    """The least CPU time of making and fitting each model, beside that of its naive one."""
    ways = {"error_var": ("x", KNOWN), "error_sd": ("s", {"error_sd": {"s": "s_sd"}}), "replicates": ("r", REPEATED)}
    for link, response in (("probit", "normal"), ("logit", "rating")):
        for way, (column, stated) in ways.items():
            for rows in sizes:
                table = responses(rows, np.random.default_rng(rows))
                both = [(f"{response} ~ x + w", {}), (f"{response} ~ {column} + w", stated)]
                seconds = np.full(2, np.inf)
                for _ in range(max(2, min(10, 300_000 // rows))):
                    for i, (formula, options) in enumerate(both):
                        start = time.process_time()
                        model_of(formula, table, {"link": link, **options}).fit()
                        seconds[i] = min(seconds[i], time.process_time() - start)
                yield (
                    (f"{link}, {way}", rows),
                    {"naive, ms": 1e3 * seconds[0], "ms": 1e3 * seconds[1], "ratio": seconds[1] / seconds[0]},
                )


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.measurement", description=__doc__)
    parser.add_argument("part", choices=["responses", "cost"])
    parser.add_argument("--rows", type=int, nargs="+")
    parser.add_argument("--samples", type=int, default=400)
    options = parser.parse_args()
    warnings.simplefilter("ignore", mle.FitWarning)

    def response_fit(name: str, rows: int, rng: np.random.Generator) -> Any:
        return model_of(RESPONSES[name][0], responses(rows, rng), RESPONSES[name][1]).fit()

    if options.part == "cost":
        results = dict(costs(options.rows or [1_000, 10_000, 100_000]))
    else:
        results = {
            (name, rows): study(partial(response_fit, name, rows), model[0].split()[2], options.samples)
            for name, model in RESPONSES.items()
            for rows in options.rows or [500]
        }
    print(pd.DataFrame(results).T.round(3).to_string())


if __name__ == "__main__":
    main()
