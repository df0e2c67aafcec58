"""Ordinal GEE: the time of local odds ratios.

Run it with ``python -m benchmarks.gee``. All its tables but ``arthritis.csv`` are simulated.
"""

import sys
import time
import warnings

import numpy as np
import pandas as pd

import mle_reference as mle
from benchmarks.common import Skipped, figure, outside, simulated, spread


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


if __name__ == "__main__":
    warnings.simplefilter("ignore", mle.FitWarning)
    times()
