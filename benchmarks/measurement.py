"""Measurement error in ratings and counts: bias, coverage and cost, on simulated data.

python -m benchmarks.measurement responses --samples 400
python -m benchmarks.measurement designs --samples 400
python -m benchmarks.measurement cost --rows 1000 10000 100000
python -m benchmarks.measurement design-cost --rows 1000 10000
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
BASELINE = {"error_var": {"base": ERROR_VAR}}
# Each has its formula, the coefficient that is followed, its design, and its statement of the error.
DESIGNS: dict[str, tuple[str, str, dict[str, Any], dict[str, Any]]] = {
    "an interaction": ("modified ~ x * arm + w", "x:arm", {}, KNOWN),
    "a fifth validated": ("rating ~ x + w", "x", {}, {"validation": {"x": "gold"}}),
    "a baseline in clusters of 5": ("followed ~ base + week + (1 | g)", "base", {}, BASELINE),
    "a baseline by time": ("diverging ~ base * week + (1 | g)", "base:week", {}, BASELINE),
    "nested": ("nested ~ x + w + (1 | site / g)", "x", {}, KNOWN),
    "crossed": ("crossed ~ x + w + (1 | g) + (1 | item)", "x", {}, KNOWN),
    "nominal, scale and censoring": ("cut ~ x", "x", {"nominal": "w", "scale": "arm", "censored": "lost"}, KNOWN),
    "a count with inflated zeros": ("counted ~ x + w", "counted[x]", {"inflation": "arm"}, KNOWN),
    "an informative survey": ("yes ~ x + w", "x", {"sampling_weights": "weight", "groups": "g"}, KNOWN),
}


def designs(rows: int, rng: np.random.Generator) -> pd.DataFrame:
    """A response for each of the `DESIGNS`. The survey takes a third of the rows with no, and all with yes."""
    (w, own, other), group, arm = rng.normal(size=(3, rows)), np.arange(rows) // 5, rng.integers(0, 2, rows)
    true, base, week = 0.5 * w + own, other[group], (np.arange(rows) % 5 - 2) / 2
    item, site = np.arange(rows) % 25, group // 5
    eta, noise, effects = SLOPE * true + 0.4 * w, rng.logistic(size=rows), rng.normal(size=(3, rows))
    latent = {
        "rating": eta + noise,
        "modified": eta + (SLOPE * arm - 0.6) * true + noise,
        "followed": SLOPE * base + 0.3 * week + effects[0, group] + noise,
        "diverging": (0.5 + SLOPE * week) * base + effects[0, group] + noise,
        "nested": eta + 0.8 * effects[0, group] + 0.6 * effects[1, site] + noise,
        "crossed": eta + 0.8 * effects[0, group] + 0.6 * effects[2, item] + noise,
        "cut": eta + np.exp(0.4 * arm) * noise,
    }
    table = pd.DataFrame({name: np.digitize(values, [-1, 0, 1]) for name, values in latent.items()})
    lost, yes, errors = (rng.random(rows) < 0.2) & (table["cut"] > 1), eta + noise > 0, rng.normal(size=(2, rows))
    counted = rng.poisson(np.exp(0.5 + eta) * rng.wald(1, 2, rows)) * (rng.random(rows) > 0.2 + 0.1 * arm)
    return table.assign(
        cut=table["cut"].mask(lost, 1),
        lost=lost,
        counted=counted,
        yes=1 * yes,
        weight=np.where(yes, 1, 3 * (rng.random(rows) < 1 / 3)),
        x=true + ERROR_VAR**0.5 * errors[0],
        base=base + ERROR_VAR**0.5 * errors[1, group],
        gold=np.where(rng.random(rows) < 0.2, true, np.nan),
        w=w,
        arm=arm,
        week=week,
        g=group,
        site=site,
        item=item,
    )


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
        if fit.converged:
            naive, (lower, upper) = fit.naive().loc[name], fit.conf_int(names=name).iloc[0]
            covered = 100 * np.array([naive.lower < SLOPE < naive.upper, lower < SLOPE < upper])
            found.append([naive.estimate, covered[0], fit.params[name], covered[1]])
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
                models = [partial(model_of, formula, table, {"link": link, **options}) for formula, options in both]
                yield (f"{link}, {way}", rows), timed(models, max(2, min(10, 300_000 // rows)))


def design_costs(sizes: list[int]) -> Iterator[tuple[tuple[str, int], dict[str, float]]]:
    """As `costs`, for the `DESIGNS`."""
    for name, (formula, _, design, stated) in DESIGNS.items():
        for rows in sizes:
            table = designs(rows, np.random.default_rng(rows))
            yield (
                (name, rows),
                timed([partial(model_of, formula, table, each) for each in (design, design | stated)], 2),
            )


def timed(models: list[Callable[[], Any]], repeats: int) -> dict[str, float]:
    """The least CPU time of making and fitting a naive model, and the corrected one."""
    seconds = np.full(2, np.inf)
    for _ in range(repeats):
        for i, model in enumerate(models):
            start = time.process_time()
            model().fit()
            seconds[i] = min(seconds[i], time.process_time() - start)
    return {"naive, ms": 1e3 * seconds[0], "ms": 1e3 * seconds[1], "ratio": seconds[1] / seconds[0]}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.measurement", description=__doc__)
    parser.add_argument("part", choices=["responses", "designs", "cost", "design-cost"])
    parser.add_argument("--only", nargs="+", default=list(DESIGNS), help="some of the designs")
    parser.add_argument("--rows", type=int, nargs="+")
    parser.add_argument("--samples", type=int, default=400)
    options = parser.parse_args()
    warnings.simplefilter("ignore", mle.FitWarning)

    def response_fit(name: str, rows: int, rng: np.random.Generator) -> Any:
        return model_of(RESPONSES[name][0], responses(rows, rng), RESPONSES[name][1]).fit()

    def design_fit(name: str, rows: int, rng: np.random.Generator) -> Any:
        formula, _, design, stated = DESIGNS[name]
        return model_of(formula, designs(rows, rng), design | stated).fit()

    if options.part == "design-cost":
        results = dict(design_costs(options.rows or [1_000, 10_000]))
    elif options.part == "designs":
        results = {
            (name, rows): study(partial(design_fit, name, rows), DESIGNS[name][1], options.samples)
            for name in options.only
            for rows in options.rows or [500]
        }
    elif options.part == "cost":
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
