"""A user's own number of adaptive nodes, where it is too small. All tables are simulated."""

import re

import numpy as np
import pandas as pd
import pytest

import mle_reference as mle


def clustered(clusters, size, sd):
    rng, g = np.random.default_rng(1), np.repeat(np.arange(clusters), size)
    x = rng.normal(size=len(g))
    eta = 0.5 * x + sd * rng.normal(size=clusters)[g]
    rating = np.digitize(eta + rng.logistic(size=len(g)), [-1, 0.2, 1.4])
    return pd.DataFrame({"g": g, "x": x, "rating": rating, "count": rng.poisson(np.exp(np.minimum(eta - 2, 6)))})


def mismeasured():
    rng = np.random.default_rng(1)
    truth = rng.normal(size=4000)
    data = {"y": (3 * truth + rng.logistic(size=4000) > 0) * 1, "x": truth + 0.8 * rng.normal(size=4000)}
    return mle.OrdinalMixed("y ~ x", data, error_var={"x": 0.64})


@pytest.mark.parametrize(
    ("make", "nodes"),
    [
        (lambda: mle.OrdinalMixed("rating ~ x + (1 | g)", clustered(500, 4, 4)), 3),
        (lambda: mle.PoissonInverseGaussian("count ~ x + (1 | g)", clustered(1000, 2, 2), tau=0), 3),
        (mismeasured, 5),
    ],
    ids=["ratings", "counts", "mismeasured"],
)
def test_too_few_nodes_say_how_far_the_estimates_are_off(make, nodes):
    """Identity: the stated move is within a factor of two of the way to the settled fit, which has no such warning."""
    model = make()
    with pytest.warns(mle.FitWarning, match="nodes are too few") as told:
        rough = model.fit(nodes=nodes)
    name, move = re.search(r"move (\S+) by about (\S+) standard", str(told[0].message)).groups()
    settled = model.fit()
    assert 0.5 < float(move) / abs((settled.params - rough.params) / rough.bse)[name] < 2
    assert not model.fit(nodes=31).notes


def test_nodes_that_spoil_only_the_standard_errors():
    """Behaviour: with 10 nodes and a huge variance, the estimates are near and a standard error is not."""
    model = mle.OrdinalMixed("rating ~ x + (1 | g)", clustered(30, 4, 6))
    with pytest.warns(mle.FitWarning, match="would change the standard error"):
        rough = model.fit(nodes=10)
    assert np.abs(rough.bse / model.fit().bse - 1).max() > 0.1
