"""With a scale effect, a quadrature's standard errors settle later than its estimates."""

import numpy as np
import pandas as pd
import pytest

import bayes_models as bm
import mle_reference as mle
from bayes_models.graphs.latent import integrated


def three_levels(seed, schools=8, classes=3, pupils=6):
    """Simulated ratings whose latent spread falls steeply with w."""
    rng = np.random.default_rng(seed)
    group = np.arange(schools * classes * pupils) // pupils
    school, (x, w) = group // classes, rng.normal(size=(2, len(group)))
    latent = 0.5 * x + rng.normal(size=schools)[school] + rng.normal(size=group.max() + 1)[group]
    y = np.digitize(latent + np.exp(-w) * rng.logistic(size=len(x)), [-0.5, 1])
    data = pd.DataFrame({"y": y, "x": x, "w": w, "school": school, "group": group})
    return mle.OrdinalMixed("y ~ x + (1 | school/group)", data, scale="w")


def test_the_default_has_the_standard_errors_of_many_nodes():
    """Identity. These estimates stand still at 31 nodes, where a standard error is still 1% off."""
    model = three_levels(33)
    fit = model.fit()
    early, many = (model.fit(nodes=nodes, start=fit.params) for nodes in (31, 101))
    assert ((early.params - many.params).abs() < 1e-3 * many.bse).all() and (
        early.bse / many.bse - 1
    ).abs().max() > 0.01
    np.testing.assert_allclose(fit.bse, many.bse, rtol=2e-3)


@pytest.mark.slow
@pytest.mark.sampling
def test_both_engines_settle_their_standard_errors():
    """Identity, on a table where they once stopped early and disagreed."""
    check = bm.crosscheck(three_levels(33), draws=0, progress=False)
    assert check.verdict == "agree" and check.parts.loc["standard errors", "gap"] < 0.003


@pytest.mark.sampling
def test_a_graph_that_runs_out_of_nodes_cannot_disagree_slightly(monkeypatch):
    """Behaviour: a gap that its own rule can explain is inconclusive, and a large one still disagrees."""
    monkeypatch.setitem(integrated._NODE_COUNTS, 2, (7, 13, 21))
    fit = three_levels(33).fit()
    check = bm.crosscheck(fit.model, fit, draws=0, progress=False)
    assert check.verdict == "inconclusive" and "ran out of nodes" in check.reason
    wrong = {"x": 1.5 * fit.bse["x"]}
    assert bm.crosscheck(fit.model, fit, standard_errors=wrong, draws=0, progress=False).verdict == "disagree"
