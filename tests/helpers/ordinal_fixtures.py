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


def rated(people=30, items=12, sds=(1.0, 0.7), slope_sd=0.0, share=1.0, cuts=(-1.0, 0.2, 1.3), seed=0):
    """Simulated logit ratings y by people of items, with a number x and a 0/1 column w that belongs to the item."""
    rng = np.random.default_rng(seed)
    person, item = np.divmod(np.flatnonzero(rng.random(people * items) < share), items)
    x, w, own = rng.normal(size=len(item)), item % 2, rng.normal(size=(2, people))[:, person]
    latent = 0.7 * x - 0.5 * w + sds[0] * own[0] + slope_sd * own[1] * x + sds[1] * rng.normal(size=items)[item]
    y = 1 + np.digitize(latent + rng.logistic(size=len(x)), cuts)
    return pd.DataFrame({"y": y, "x": x, "w": w, "person": person, "item": item})


def followed(clusters=30, size=10, waves=4, seed=0):
    """Simulated waves of an event under proportional hazards, with loss to follow-up at random."""
    rng = np.random.default_rng(seed)
    g, rows = np.repeat(np.arange(clusters), size), clusters * size
    x, w = rng.normal(size=rows), rng.integers(0, 2, rows)
    time = rng.exponential(4 * np.exp(0.4 * x - 0.6 * w + 0.6 * rng.normal(size=clusters)[g]))
    event, end = np.ceil(time).astype(int), np.minimum(rng.geometric(0.2, rows), waves)
    return pd.DataFrame({"wave": np.minimum(event, end), "lost": (event > end).astype(int), "x": x, "w": w, "g": g})


@pytest.fixture(scope="session")
def crossed_fit():
    return mle.OrdinalMixed("y ~ x + w + (1 | person) + (1 | item)", rated()).fit()


@pytest.fixture(scope="session")
def survival_fit():
    return mle.OrdinalMixed("wave ~ x + w + (1 | g)", followed(), link="cloglog", censored="lost").fit()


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


VARIANTS = {
    "adjacent": {"odds": "adjacent"},
    "sequential": {"odds": "sequential", "link": "cloglog"},
    "cauchit": {"link": "cauchit"},
}


def stepped(rows=200):
    """Simulated: ratings from 0 to 3 that are reached step by step and seldom stop at 1, in g crossed with h."""
    rng, row = np.random.default_rng(5), np.arange(rows)
    x, w = rng.normal(size=rows), row // 3 % 2
    eta = 0.7 * x + 0.4 * w + rng.normal(0, 0.8, 20)[row // 10 % 20] + rng.normal(0, 0.6, 5)[row % 5]
    y = (rng.logistic(size=(rows, 3)) + eta[:, None] > [-0.3, -1.5, 0.6]).cumprod(axis=1).sum(axis=1)
    lost = 1 * ((y < 2) & (rng.random(rows) < 0.15))
    return pd.DataFrame({"y": y, "x": x, "w": w, "g": row // 10, "h": row % 5, "times": 1 + row % 2, "lost": lost})
