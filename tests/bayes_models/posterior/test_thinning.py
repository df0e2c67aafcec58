"""A posterior whose latent variables are too many to keep in every draw."""

import numpy as np
import pandas as pd
import pytest

import bayes_models as bm
import mle_reference as mle
from bayes_models.posterior.draws import spaced
from bayes_models.sampling import run

pytestmark = pytest.mark.filterwarnings("ignore::mle_reference.FitWarning")


@pytest.fixture(scope="module")
def both():
    model = mle.OrdinalMixed("rating ~ warm + (1 | judge)", mle.datasets.load("wine"))
    settings = {"draws": 150, "chains": 2, "seed": 1, "progress": False, "retry": False}
    whole = bm.sample(model, **settings)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(run, "MOST_LATENT", 9 * 120)
        return whole, bm.sample(model, **settings)


def test_the_kept_draws_are_those_of_the_whole_run(both):
    """Identity."""
    whole, thinned = both
    pd.testing.assert_frame_equal(thinned.draws, whole.draws, rtol=1e-12)
    kept, every = (each.record.latent["effect[judge]"].values for each in (thinned, whole))
    np.testing.assert_allclose(kept, every[:, spaced(150, 60)], atol=1e-12)
    assert "latent_thinned" in {note.code for note in thinned.notes} - {note.code for note in whole.notes}


@pytest.mark.slow
def test_each_effect_stays_with_its_own_parameters(both, tmp_path):
    """Identity, after saving too."""
    whole, thinned = both
    thinned.save(tmp_path / "post.nc")
    opened, at = bm.load(tmp_path / "post.nc"), spaced(150, 60)
    np.testing.assert_allclose(opened.predict(draws=True), whole.predict(draws=True)[:, at], atol=1e-12)
    np.testing.assert_allclose(opened.idata["log_likelihood"]["rating"], whole.idata["log_likelihood"]["rating"][:, at])
    pd.testing.assert_frame_equal(opened.marginal_effects(), whole.marginal_effects(), rtol=1e-9)
    pd.testing.assert_frame_equal(opened.prior_sensitivity(), whole.prior_sensitivity(), rtol=1e-9)
    assert len(opened.predictive(200, new=whole.model.data.head(3), seed=1)) == 600
