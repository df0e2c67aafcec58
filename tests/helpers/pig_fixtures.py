"""Simulated counts, the thesis's model, and log-probabilities in 80 digits."""

import functools
import warnings

import mpmath as mp
import numpy as np
import pandas as pd
import pytest
from support import case_model

import mle_reference as mle


@pytest.fixture(scope="session")
def hiv():
    return case_model("hiv-aids").fit()


@pytest.fixture(scope="session")
def thesis(hiv):
    """The estimates that Wijaya (2017) prints."""
    values = [-35.229, 6.025, -0.117, 0.214, -6.227, 0.149, -27.935, 5.208, -0.116, 0.264, -5.961, 0.106, 0.009]
    return dict(zip(hiv.model.param_names, values, strict=True))


@pytest.fixture(scope="session")
def counts():
    """Simulated by NumPy's own Wald and Poisson samplers."""

    def make(n=200, tau=0.6, scale=2.0, seed=0):
        rng = np.random.default_rng(seed)
        x, z, exposure = rng.normal(size=n), rng.normal(size=n), rng.uniform(0.5, 2, n)
        v = scale * (rng.wald(1, 1 / tau, n) if tau else 1)
        rates = {"a": v * np.exp(0.4 * x), "b": v * np.exp(0.3 - 0.3 * x), "c": v * exposure * np.exp(0.2 * z)}
        others = {"x": x, "z": z, "exposure": exposure, "g": rng.choice(list("pqr"), n), "w": rng.integers(1, 4, n)}
        return pd.DataFrame({name: rng.poisson(rate) for name, rate in rates.items()} | others)

    return make


@pytest.fixture
def exact():
    """log P from the published Bessel form. Past a total of 300, K is its integral over cosh."""

    def log_k(order, z):
        if order < 300:
            n = int(abs(order))
            terms = (mp.binomial(n + k, k) * mp.ff(n, k) / (2 * z) ** k for k in range(n + 1))
            return mp.log(mp.pi / (2 * z)) / 2 - z + mp.log(mp.fsum(terms))
        peak, size = mp.asinh(order / z), mp.hypot(order, z)
        step = 1 / (3 * mp.sqrt(size))
        nodes = (peak + k * step for k in range(-70, 71))
        area = step * mp.fsum(mp.exp(order * (t - peak) - z * mp.cosh(t) + size) for t in nodes)
        return order * peak - size + mp.log(area / 2)

    def log_p(ys, means, tau):
        means, tau, s = [mp.mpf(m) for m in means], mp.mpf(tau), int(sum(ys))
        value = mp.fsum(int(y) * mp.log(m) - mp.loggamma(int(y) + 1) for y, m in zip(ys, means, strict=True))
        if tau == 0:
            return value - mp.fsum(means)
        r = mp.sqrt(1 + 2 * tau * mp.fsum(means))
        return value + mp.log(2 * r / tau / mp.pi) / 2 + 1 / tau + log_k(s - mp.mpf(0.5), r / tau) - s * mp.log(r)

    with mp.workdps(80):
        yield log_p


@pytest.fixture(
    params=[
        ([0, 0], [1, 2], 0.5, -2),
        ([3, 1], [1, 2], 0.5, -4.570498580123),
        ([80, 80], [1, 1], 2, -29.58423440497),
        ([5000, 3], [4000, 5], 0.1, -11.18788646641),
        ([100000, 100000], [90000, 120000], 0.05, -2079.884159363),
        ([4, 7], [5, 6], 1e-12, -3.723147257086),
        ([300], [2], 50, -12.55663478623),
    ],
    ids=str,
)
def tabulated(request):
    """Counts, means, τ and log P, computed independently from the published formula."""
    return request.param


@pytest.fixture(scope="session")
def varied():
    """Simulated counts that need the variants: own factors, extra zeros, and effects of the crossed k and item."""

    def make(n=300, seed=0):
        rng = np.random.default_rng(seed)
        x, z, k, item = rng.normal(size=n), rng.normal(size=n), np.arange(n) % 30, rng.integers(12, size=n)
        shared = rng.wald(1, 1 / 0.4, n)
        effects = 0.6 * rng.normal(size=30)[k] + 0.3 * rng.normal(size=30)[k] * x + 0.4 * rng.normal(size=12)[item]
        rates = {
            "a": shared * rng.wald(1, 1 / 0.5, n) * np.exp(1 + 0.4 * x),
            "b": shared * rng.wald(1, 1 / 0.8, n) * np.exp(1.3 - 0.3 * x),
            "y": rng.wald(1, np.exp(1 - 0.5 * z)) * np.exp(1.5 + 0.4 * x) * (rng.logistic(size=n) > z - 1),
            "m": rng.wald(1, 1 / 0.2, n) * np.exp(1 + 0.4 * x + effects),
        }
        others = {"x": x, "z": z, "k": k, "item": item, "g": rng.choice(list("pqr"), n), "w": rng.integers(1, 4, n)}
        return pd.DataFrame({name: rng.poisson(rate) for name, rate in rates.items()} | others)

    return make


VARIANTS = {
    "own": ("a + b ~ x", {"own_dispersion": True}),
    "separate": ("a + b ~ x", {"own_dispersion": True, "tau": 0}),
    "dispersion": ("a + b ~ x", {"dispersion": "z"}),
    "inflation": ("y ~ x", {"inflation": "z"}),
    "inflated Poisson": ("y ~ x", {"inflation": "x + z", "tau": 0}),
    "hurdle": ("y ~ x + g", {"hurdle": "x + z", "dispersion": "x + z"}),
    "mixed": ("m ~ x + (1 + x | k)", {}),
    "mixed dispersion": ("m ~ x + (1 | k)", {"dispersion": "z"}),
    "nested Poisson": ("m ~ x + (1 | k/g)", {"tau": 0}),
    "crossed": ("m ~ x + (1 | k) + (1 | item)", {}),
}


@pytest.fixture(scope="session")
def variant_fit(varied):
    """The fit of one of `VARIANTS`, by name."""

    @functools.cache
    def fit(name):
        formula, options = VARIANTS[name]
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*do not share one factor")
            return mle.PoissonInverseGaussian(formula, varied(), **options).fit()

    return fit


@pytest.fixture(params=VARIANTS)
def variant(request, variant_fit):
    return variant_fit(request.param)
