"""A simulated, balanced table for linear models with groupings, censoring and measurement error."""

import numpy as np
import pandas as pd


def clinics(seed=0, clusters=12, size=8, unit=1.0):
    """y has the slope 0.8 on a true value that x reads with the variance 0.25, and b reads one of each cluster.

    ``limited`` is y between the limits 1.8 and 4.5, and ``side`` marks the rows beyond them.
    """
    rng, (g, visit) = np.random.default_rng(seed), np.divmod(np.arange(clusters * size), size)
    rows, arm, week = len(g), g % 2, visit - (size - 1) / 2
    true, base = rng.normal(2, 1, rows), rng.normal(size=clusters)[g]
    effects = rng.normal(0, 0.8, clusters)[g] + week * rng.normal(0, 0.4, clusters)[g] + rng.normal(0, 0.4, size)[visit]
    y = 1 + 0.8 * true + 0.5 * arm + 0.6 * base + effects + rng.normal(0, 0.7, rows)
    table = {"g": g, "visit": visit, "arm": arm, "week": week, "stratum": g % 3, "weight": rng.uniform(1, 3, rows)}
    table |= {"y": y * unit, "limited": y.clip(1.8, 4.5) * unit, "side": 1 * (y > 4.5) - (y < 1.8)}
    table |= {"x": rng.normal(true, 0.5), "again": rng.normal(true, 0.5), "b": base + rng.normal(0, 0.5, clusters)[g]}
    table |= {"x_sd": rng.uniform(0.3, 0.7, rows), "y_sd": rng.uniform(0.1, 0.5, rows) * unit}
    return pd.DataFrame(table | {"gold": np.where(rng.random(rows) < 0.3, true, np.nan)})
