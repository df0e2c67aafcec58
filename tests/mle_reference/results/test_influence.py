"""The short ways to leave a cluster out, held to a whole fit without it."""

import numpy as np
import pytest

import mle_reference as mle
from mle_reference.results import influence

WINE = mle.datasets.load("wine").assign(x=np.random.default_rng(0).normal(size=72), times=np.arange(72) // 8 % 2 + 1)
MIXED = "rating ~ warm + x + (1 | judge)"


@pytest.mark.parametrize(
    "options", [{}, {"nominal": "contact", "thresholds": "equidistant"}, {"group_weights": "times"}], ids=str
)
def test_newtons_method_finds_the_refit(options, monkeypatch):
    """Identity. A weighted cluster loses one of its copies."""
    fit, fits = mle.OrdinalMixed(MIXED, WINE, **options).fit(nodes=15), []
    with monkeypatch.context() as patch:
        patch.setattr(influence._LeaveOneOut, "_on_arrays", lambda self, left_out: fits.append(1))
        quick = fit.influence(only=[2, 3])
    assert not fits
    monkeypatch.setattr(fit.spec, "reweighted_estimates", lambda found: lambda factors: None)
    np.testing.assert_allclose(quick, fit.influence(only=[2, 3]), atol=1e-5)


def test_a_cluster_that_alone_bounds_a_coefficient_leaves_none():
    """Behaviour: without judge 1, the marked rows all have the lowest rating."""
    marked = (WINE["rating"] == 1) | (WINE.index == 3)
    fit = mle.OrdinalMixed("rating ~ marked + (1 | judge)", WINE.assign(marked=1 * marked)).fit()
    with pytest.warns(mle.FitWarning, match="no finite estimate"):
        moves = fit.influence(only=[1, 3])["marked"]
    assert moves.isna().tolist() == [True, False]


@pytest.mark.parametrize("options", [{}, {"reliability": {"noise": 0.9}}], ids=["short way", "whole fit"])
def test_a_transform_keeps_the_scale_of_the_fit(options):
    """Identity with a column that was scaled beforehand."""
    data = WINE.assign(noise=np.sin(np.arange(72)), scaled=(WINE["x"] - WINE["x"].mean()) / WINE["x"].std())
    moves = [
        mle.OrdinalMixed(f"rating ~ noise + {term}", data, **options).fit().influence(only=[5]).to_numpy()
        for term in ("scale(x)", "scaled")
    ]
    np.testing.assert_allclose(*moves, atol=1e-6)
