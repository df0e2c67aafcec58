"""Tables that the tests of shared results use."""

import numpy as np
import pandas as pd

import mle_reference as mle


def unbalanced():
    """The respiratory trial less some rows, with a made-up age. The figures from R's emmeans 1.8.4 are for this."""
    data = mle.datasets.load("respiratory")
    data = data.assign(age=20 + data["patient"] * 7 % 41)
    gone = ((data["patient"] * 3 + data["visit"] ** 2) % 7 == 0) | ((data["treated"] == 1) & (data["patient"] % 4 == 0))
    return data[~gone]


def simulated(seed=0, clusters=60, size=6, bend=0.0):
    """A rating, a count and a measurement that depend on x, on the factor f and, if it bends, on x²."""
    rng = np.random.default_rng(seed)
    g = np.repeat(np.arange(clusters), size)
    x, f = rng.normal(size=len(g)), rng.choice(["p", "q", "r"], len(g))
    eta = 0.6 * x + bend * x**2 + 0.5 * (f == "q")
    latent = eta + rng.normal(0, 0.8, clusters)[g] + rng.logistic(size=len(g))
    columns = {"g": g, "x": x, "f": f, "year": rng.integers(2015, 2024, len(g)), "week": rng.integers(0, 4, len(g))}
    columns |= {
        "rating": 1 + np.digitize(latent, [-1, 0.3, 1.5]),
        "count": rng.poisson(np.exp(eta) * rng.wald(1, 2, len(g))),
    }
    return pd.DataFrame(columns | {"score": eta + rng.normal(size=len(g)), "m": rng.normal(size=len(g))})


# Each family's model of some terms.
MODELS = {
    "ordinal": lambda terms, data, **more: mle.OrdinalMixed(f"rating ~ {terms} + (1 | g)", data, **more),
    "gee": lambda terms, data, **more: mle.OrdinalGEE(f"rating ~ {terms}", data, groups="g", **more),
    "pig": lambda terms, data, **more: mle.PoissonInverseGaussian(f"count ~ {terms}", data, **more),
    "eiv": lambda terms, data, **more: mle.ErrorsInVariables(
        f"score ~ {terms} + m", data, error_var={"m": 0.1}, **more
    ),
}
