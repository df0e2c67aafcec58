import numpy as np
import pandas as pd
import pytest

import mle_reference as mle


def simulated(clusters=40, size=8, sd=0.9, slope_sd=0.0, inner_sd=0.0, cuts=(-1.0, 0.2, 1.3), seed=0):
    """Simulated logit responses y, with a number x, a 0/1 column w, clusters g and four groups c in each."""
    rng = np.random.default_rng(seed)
    g, rows = np.repeat(np.arange(clusters), size), clusters * size
    c, x, w = np.tile(np.arange(size) % 4, clusters), rng.normal(size=rows), rng.integers(0, 2, rows)
    effects = rng.normal(size=(6, clusters))
    latent = 0.7 * x - 0.5 * w + sd * effects[0, g] + slope_sd * effects[1, g] * x + inner_sd * effects[2 + c, g]
    return pd.DataFrame({"y": 1 + np.digitize(latent + rng.logistic(size=rows), cuts), "x": x, "w": w, "g": g, "c": c})


@pytest.fixture(scope="session")
def make():
    return simulated


@pytest.fixture
def wine():
    return mle.datasets.load("wine")


@pytest.fixture(scope="session")
def wine_fit():
    return mle.OrdinalMixed("rating ~ warm + contact + (1 | judge)", mle.datasets.load("wine")).fit()


@pytest.fixture(scope="session")
def nested_fit():
    return mle.OrdinalMixed("y ~ x + w + (1 | g/c)", simulated(30, 16, inner_sd=0.8)).fit()


@pytest.fixture(scope="session")
def full_fit():
    data = simulated(60, 10, slope_sd=0.7)
    return mle.OrdinalMixed("y ~ x + (1 + x | g)", data, nominal="w", scale="x", link="probit").fit()
