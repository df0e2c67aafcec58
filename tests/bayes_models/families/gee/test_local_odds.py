"""Local odds ratios on the Bayesian side."""

from dataclasses import replace

import numpy as np
import pytest
from gee_cases import LINKS, LOCAL_ODDS, assert_engines_agree, awkward_model, clustered, respiratory
from support import case_model, table

import bayes_models as bm
import mle_reference as mle
from bayes_models.families.gee.odds import fit_odds_ratios
from mle_reference.families.gee import local_odds

pytestmark = pytest.mark.sampling


@pytest.mark.parametrize("structure", ["uniform", *(pytest.param(s, marks=pytest.mark.slow) for s in LOCAL_ODDS[1:])])
def test_arthritis_agrees(structure):
    """Identity between the engines, with clean chains whose intervals are near the fit's."""
    check = bm.crosscheck(case_model(f"arthritis-{structure}"), seed=1, progress=False)
    assert check.verdict == "agree" and check.max_gap < 1e-3
    posterior, fit = check.posterior.table(), check.fit.conf_int()
    np.testing.assert_allclose(posterior.upper - posterior.lower, fit.upper - fit.lower, rtol=0.15)


@pytest.mark.parametrize("time", ["t", None])
@pytest.mark.parametrize(("structure", "link"), list(zip(LOCAL_ODDS, list(LINKS)[1:], strict=True)))
def test_weights_offsets_and_holes(structure, link, time):
    """Identity between the engines: the odds ratios themselves, and all that follows from them."""
    model = awkward_model(correlation=structure, link=link, time=time)
    fit, ours = assert_engines_agree(model, cov="mancl-derouen").fit, fit_odds_ratios(model.spec.arrays)
    steps = np.diff(ours.scores)
    expected = np.log(fit.local_odds_ratios().iloc[:3, 3:6])
    np.testing.assert_allclose(ours.strength[0, 1 % len(ours.strength)] * np.outer(steps, steps), expected, atol=1e-6)


@pytest.mark.parametrize("structure", LOCAL_ODDS)
def test_a_planted_error_in_the_odds_ratios_is_caught(structure, monkeypatch):
    """Behaviour: the reference's log odds ratios are made a fifth too small."""
    honest = local_odds.fit_association

    def planted(*arguments):
        found, notes = honest(*arguments)
        return replace(found, strength=0.8 * found.strength), notes

    monkeypatch.setattr(local_odds, "fit_association", planted)
    assert bm.crosscheck(awkward_model(correlation=structure), draws=0).verdict == "disagree"


@pytest.mark.parametrize("structure", LOCAL_ODDS)
def test_infinite_odds_ratios(structure):
    """Identity between the engines: each patient keeps the first status."""
    data = table("respiratory").assign(status=lambda d: d.groupby("patient")["status"].transform("first"))
    fit = assert_engines_agree(respiratory(data, "status ~ treated", correlation=structure)).fit
    assert any("were added" in note for note in fit.notes)


def test_the_repair_of_one_cluster():
    """Identity between the engines."""
    data = clustered(1, [2] * 80 + [12], rho=0, slope=0.3)
    data["y"] = data["y"].mask((data["t"] == 1) & (data["g"] < 45), 3 - data["y"].shift(fill_value=0))
    fit = assert_engines_agree(mle.OrdinalGEE("y ~ x", data, groups="g", correlation="uniform")).fit
    assert fit.details["repaired_clusters"] == 1
