"""`ErrorsInVariables` in clusters, surveys and under censoring: bias, coverage and cost, on simulated data.

python -m benchmarks.normal coverage --samples 400
python -m benchmarks.normal cost
"""

import argparse
import warnings
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import mle_reference as mle
from benchmarks.measurement import ERROR_VAR, KNOWN, SLOPE, study, timed

# Each has its formula, its number of clusters of 10 rows, its design, and its statement of the error.
DESIGNS: dict[str, tuple[str, int, dict[str, Any], dict[str, Any]]] = {
    "8 clinics, a random intercept": ("clustered ~ x + w + (1 | g)", 8, {}, KNOWN),
    "30 clinics, groups": ("clustered ~ x + w", 30, {"groups": "g"}, KNOWN),
    "an informative survey": ("y ~ x + w", 40, {"groups": "g", "sampling_weights": "weight"}, KNOWN),
    "a third under the limit": ("limited ~ x + w", 20, {"censored": "side"}, KNOWN),
    "the same in 20 clinics": ("both ~ x + w + (1 | g)", 20, {"censored": "mark"}, KNOWN),
    "a fifth validated": ("y ~ x + w", 20, {}, {"validation": {"x": "gold"}}),
}


def table_of(clusters: int, rng: np.random.Generator) -> pd.DataFrame:
    """The survey takes a third of the rows with a low response, and all the others."""
    g = np.arange(10 * clusters) // 10
    w, own, e = rng.normal(size=(3, len(g)))
    true = 0.5 * w + own
    y = SLOPE * true + 0.3 * w + 0.8 * e
    clustered, weight = y + rng.normal(0, 0.6, clusters)[g], np.where(y < 0, 3.0 * (rng.random(len(g)) < 1 / 3), 1)
    table = {"g": g, "w": w, "x": rng.normal(true, ERROR_VAR**0.5), "y": y, "clustered": clustered, "weight": weight}
    table |= {"limited": y.clip(-0.6), "side": -1 * (y < -0.6), "both": clustered.clip(-0.6)}
    return pd.DataFrame(table | {"mark": -1 * (clustered < -0.6), "gold": np.where(g % 5, np.nan, true)})


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.normal", description=__doc__)
    parser.add_argument("part", choices=["coverage", "cost"])
    parser.add_argument("--samples", type=int, default=400)
    options, results = parser.parse_args(), dict[Any, dict[str, float]]()
    warnings.simplefilter("ignore", mle.FitWarning)

    def fit_of(name: str, rng: np.random.Generator) -> Any:
        formula, clusters, design, stated = DESIGNS[name]
        return mle.ErrorsInVariables(formula, table_of(clusters, rng), **design, **stated).fit()

    for name, (formula, _, design, stated) in DESIGNS.items():
        if options.part == "coverage":
            results[name] = study(partial(fit_of, name), "x", options.samples)
            continue
        for rows in (1_000, 10_000, 100_000):
            model = partial(mle.ErrorsInVariables, formula, table_of(rows // 10, np.random.default_rng(rows)))
            naive = design if design or "|" in formula else {"groups": "g"}  # least squares alone is refused
            results[name, rows] = timed([partial(model, **naive), partial(model, **design, **stated)], 2)
    print(pd.DataFrame(results).T.round(3).to_string())


if __name__ == "__main__":
    main()
