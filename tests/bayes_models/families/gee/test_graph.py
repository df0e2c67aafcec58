"""The quasi-posterior, and its cross-check with the reference engine."""

from dataclasses import replace

import numpy as np
import pytest
from gee_cases import LINKS, STRUCTURES, assert_engines_agree, awkward, awkward_model, clustered, poverty, respiratory
from support import case_model, table

import bayes_models as bm
import mle_reference as mle
from mle_reference.families.gee import correlation

pytestmark = [pytest.mark.sampling, pytest.mark.filterwarnings("ignore:With 120 clusters:mle_reference.FitWarning")]


@pytest.mark.parametrize("structure", STRUCTURES)
def test_respiratory_agrees(structure):
    """Identity between the engines, with clean chains."""
    check = bm.crosscheck(respiratory(correlation=structure), seed=1, progress=False)
    assert check.verdict == "agree" and check.max_gap < 1e-3


def test_tvsfp_spread_is_the_robust_one():
    """Identity: the posterior's spread is within 15% of the robust standard errors."""
    model = case_model("tvsfp-exchangeable")
    assert bm.crosscheck(model, seed=1, progress=False).verdict == "agree"
    post = bm.sample(model, seed=1, progress=False)
    np.testing.assert_allclose(post.table()["sd"], model.fit().bse, rtol=0.15)
    assert "quasi-posterior" in post.summary()
    np.testing.assert_allclose(post.predict(model.data.head()), model.fit().predict(model.data.head()), atol=0.01)
    with pytest.raises(mle.InputError, match="no likelihood"):
        post.loo()


@pytest.mark.parametrize("structure", STRUCTURES[1:])
def test_a_planted_error_in_the_correlation_is_caught(structure, monkeypatch):
    """Behaviour: the reference's blocks are made a fifth too small."""
    honest = correlation.Moments.blocks

    def planted(self, rows):
        blocks = honest(self, rows)
        return replace(blocks, between=0.8 * blocks.between)

    monkeypatch.setattr(correlation.Moments, "blocks", planted)
    assert bm.crosscheck(awkward_model(correlation=structure), draws=0).verdict == "disagree"


@pytest.mark.parametrize(("structure", "link"), list(zip(STRUCTURES, LINKS, strict=True)))
def test_weights_offsets_holes_and_the_repair(structure, link):
    """Identity between the engines, in odd units."""
    data = awkward(slope=1.5).assign(x=lambda d: 1e6 * d["x"], z=lambda d: d["z"] + 2020)
    assert_engines_agree(awkward_model(data, correlation=structure, link=link))


@pytest.mark.parametrize("matrix", [0.7 * np.eye(4) + 0.3, 0.1 * np.eye(3), np.kron(0.8 * np.eye(4) + 0.2, np.eye(3))])
def test_fixed_matrices(matrix):
    """Identity between the engines."""
    assert_engines_agree(awkward_model(correlation=matrix))


def test_other_options():
    """Identity between the engines: blocks that are never updated, no covariate, and two categories."""
    assert_engines_agree(awkward_model(), update_every=0)
    assert_engines_agree(respiratory(formula="status ~ 1"))
    assert_engines_agree(respiratory(table("respiratory").assign(status=lambda d: d["status"] // 3)))


@pytest.mark.parametrize("slope", [0.2, 2.0])
def test_large_exchangeable_clusters(slope):
    """Identity: Woodbury's identity on this side against the innovations recursion on the other."""
    assert_engines_agree(mle.OrdinalGEE("y ~ x + z", clustered(2, [300] * 9 + [3, 70], 0.1, slope), groups="g"))


@pytest.mark.parametrize("link", LINKS)
def test_predictors_of_forty(link):
    """Identity between the engines."""
    data = table("respiratory").assign(o=0.0)
    data.loc[[data["status"].idxmin(), data["status"].idxmax()], "o"] = [-40, 40]
    assert_engines_agree(respiratory(data, "status ~ treated + visit + offset(o)", link=link))


@pytest.mark.parametrize("clusters", [40, 4])
def test_curvature_is_the_covariance(clusters):
    """Numerical derivative: the default covariance, or the model-based one where W is singular."""
    from bayes_models.graphs.base import graph_of

    model = mle.OrdinalGEE("y ~ x + z", clustered(1, [20] * clusters), groups="g")
    graph = graph_of(model)
    mode = graph.find_mode()
    np.testing.assert_allclose(mode.spread, model.fit(cov=None if clusters > 5 else "model").bse, rtol=2e-3)
    assert any(note.code == "weighted_by_information" for note in graph.quasi.notes) == (clusters < 5)


def test_priors_can_be_replaced():
    """Behaviour."""
    post = bm.sample(respiratory(), priors={"treated": "Normal(0, 0.01)"}, seed=1, progress=False)
    assert abs(post.table().loc["treated", "mean"]) < 0.01


def test_the_posterior_is_offered_under_separation():
    """Behaviour: the prior keeps the level's effect finite, and the other parameters keep their spread."""
    data = table("respiratory").assign(site="a")
    data.loc[data.index[data["status"] == 1][[0, 20, 40]], "site"] = "b"
    with pytest.warns(mle.FitWarning, match="Separation"):
        check = bm.crosscheck(respiratory(data, "status ~ treated + visit + site"), seed=1, progress=False)
    assert check.verdict == "inconclusive" and check.table.loc["site[T.b]", "mean"] < -2
    np.testing.assert_allclose(check.table["sd"].iloc[:4], check.table["se"].iloc[:4], rtol=0.25)


@pytest.mark.slow
def test_informative_priors_carry_the_papers_design():
    """Behaviour: clean chains with 9 clusters for 25 parameters, and both substitutions are named."""
    model = poverty()
    with pytest.warns(mle.FitWarning, match="covariance is singular"):
        post = bm.sample(model, priors=dict.fromkeys(model.param_names[2:], "Normal(0, 1)"), seed=1, progress=False)
    assert post.converged and "Under separation" in " ".join(post.notes)
