"""Coverage of the slope in small samples, and how often data from the model meet a warning or a refusal.

python -m benchmarks.lines --rows 8 20 --samples 1000
"""

import argparse
import warnings
from typing import Any

import numpy as np
import pandas as pd

import mle_reference as mle

SLOPE, ERROR = 1.2, 0.2  # the true values have a standard deviation of 1

# Each way's formula, its keywords of the model, and those of the fit.
WAYS: dict[str, tuple[str, dict[str, Any], dict[str, Any]]] = {
    "variance_ratio": ("y ~ x", {"variance_ratio": 1}, {}),
    "error_var": ("scattered ~ x", {"error_var": {"x": ERROR**2}}, {}),
    "both variances": ("y ~ x", {"error_var": {"x": ERROR**2, "y": ERROR**2}}, {}),
    "reliability": ("scattered ~ x", {"reliability": {"x": 1 / (1 + ERROR**2)}}, {}),
    "replicates": ("scattered ~ r", {"replicates": {"r": ["x", "again"]}}, {}),
    "instruments": ("scattered ~ x", {"instruments": {"x": "again"}}, {}),
    "error_sd": ("scattered ~ x_row", {"error_sd": {"x_row": "x_sd"}}, {}),
    "both error_sd": ("y_row ~ x_row", {"error_sd": {"x_row": "x_sd", "y_row": "y_sd"}}, {}),
}
NEW_WARNINGS = ("is uneven", "differ in their means")


def sample(rows: int, rng: np.random.Generator) -> pd.DataFrame:
    """Readings of normal true values, in every way at once."""
    true, (x_sd, y_sd) = rng.normal(10, 1, rows), ERROR * rng.uniform(0.5, 1.5, (2, rows))
    line = SLOPE * true
    centres = {"x": true, "again": true, "x_row": true, "y": line, "y_row": line, "scattered": line}
    spreads = {"x_row": x_sd, "y_row": y_sd, "scattered": 0.6}
    readings = {name: rng.normal(centre, spreads.get(name, ERROR)) for name, centre in centres.items()}
    return pd.DataFrame(readings | {"x_sd": x_sd, "y_sd": y_sd})


def study(way: str, rows: int, samples: int) -> dict[str, float]:
    """The percentages of samples that were refused, and of the others that had each outcome."""
    (formula, stated, options), rng, outcomes = WAYS[way], np.random.default_rng(rows), []
    for _ in range(samples):
        try:
            fit = mle.ErrorsInVariables(formula, sample(rows, rng), **stated).fit(**options)
        except mle.InputError:
            continue
        found = fit.estimate
        covered = abs(found.values[1] - SLOPE) < found.critical(0.95) * found.errors[1]
        warned = any(text in note for note in fit.notes for text in NEW_WARNINGS)
        outcomes.append((covered, bool(fit.status), warned, not fit.converged))
    shares = dict(zip(("covered", "boundary", "warned", "unconverged"), 100 * np.mean(outcomes, axis=0), strict=True))
    return shares | {"refused": 100 * (1 - len(outcomes) / samples)}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.lines", description=__doc__)
    parser.add_argument("--rows", type=int, nargs="+", default=[8, 20])
    parser.add_argument("--samples", type=int, default=1000)
    parser.add_argument("--ways", nargs="+", choices=WAYS, default=list(WAYS))
    options = parser.parse_args()
    warnings.simplefilter("ignore", mle.FitWarning)
    results = {(way, n): study(way, n, options.samples) for way in options.ways for n in options.rows}
    print(pd.DataFrame(results).T.round(1).to_string())


if __name__ == "__main__":
    main()
