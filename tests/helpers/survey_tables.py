"""A simulated survey of pupils in classes in schools, with a weight at each stage and replicate weights."""

from functools import cache

import numpy as np
import pandas as pd
from scipy.linalg import hadamard

FAY, JACKKNIFE = [f"fay{r}" for r in range(16)], [f"jk{r}" for r in range(24)]


@cache
def _pupils():
    """12 strata of 2 districts of 2 schools, each with 2 classes of 3 to 7 pupils."""
    rng = np.random.default_rng(35)
    room = np.repeat(np.arange(96), rng.integers(3, 8, 96))
    school, district, n = room // 2, room // 4, len(room)
    d = pd.DataFrame({"stratum": district // 2, "district": district, "school": school, "room": room})
    d["x"], d["arm"] = rng.normal(size=n).round(3), school % 2
    eta = 0.5 * d.x + 0.4 * d.arm + 0.7 * rng.normal(size=48)[school] + 0.6 * rng.normal(size=96)[room]
    d["y"] = np.digitize(eta + rng.logistic(size=n), [-0.8, 0.3, 1.4])
    d["yes"], d["count"] = 1 * (d.y > 1), rng.poisson(np.exp(0.5 + 0.6 * eta) * rng.gamma(4, 1 / 4, n))
    d["w1"], d["w2"], d["w3"] = rng.integers(1, 4, n), rng.integers(1, 3, 96)[room], rng.integers(1, 4, 48)[school]
    d["w"] = 1.0 * d.w1 * d.w2 * d.w3
    signs = hadamard(16)[:, 1:13].T[d.stratum] * (2 * (district % 2) - 1)[:, None]
    kept = (district[:, None] != np.arange(24)) * 24 / 23
    factors = pd.DataFrame(np.hstack([1 + 0.7 * signs, kept]), columns=FAY + JACKKNIFE)
    return d.assign(districts=10).join(factors.mul(d.w, axis=0))


def pupils():
    return _pupils().copy()
