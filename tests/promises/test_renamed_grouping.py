"""``(1 | cluster:time)`` keeps its whole name. Release 13c5cfe called it ``time``, and its files still open.

Those in saved/interaction/ are of a simulated table, and are never rewritten.
"""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import bayes_models as bm
import mle_reference as mle

pytestmark = pytest.mark.filterwarnings("ignore::mle_reference.FitWarning")

SAVED = Path(__file__).parent / "saved" / "interaction"
RUN = {"workers": 1, "progress": False}


@pytest.fixture(scope="module")
def fit():
    return mle.load(SAVED / "fit-v2.json")


@pytest.mark.parametrize("family", [mle.OrdinalMixed, mle.PoissonInverseGaussian])
@pytest.mark.parametrize(
    ("random", "name"),
    [
        ("(1 | cluster) + (1 | cluster:time)", "cluster:time"),
        ("(1 | time:cluster) + (1 | cluster)", "time:cluster"),
        ("(1 | cluster) + (1 | time) + (1 | cluster:time)", "cluster:time"),
        ("(1 | cluster/time)", "time"),
    ],
)
def test_a_grouping_is_named_as_it_is_written(fit, family, random, name):
    assert family(f"y ~ time + {random}", fit.model.data).param_names[-1] == f"sd[Intercept|{name}]"


def test_a_saved_fit_opens_under_the_new_names(fit, tmp_path):
    """The release's own figures."""
    fit.save(tmp_path / "again.json")
    for opened in (fit, mle.load(tmp_path / "again.json")):
        assert opened.params[["time", "sd[Intercept|cluster:time]"]].tolist() == pytest.approx(
            [0.958127, 0.757644], abs=1e-6
        )
        assert opened.status == {"cor[Intercept,x|cluster:time]": "boundary"}
        assert "cor[Intercept,x|cluster:time] is +1" in opened.notes[0]
    assert fit.influence("cluster:time", only=[(0, 1)]).index.tolist() == [(0, 1)]


@pytest.mark.sampling
def test_a_saved_posterior_keeps_its_effects_and_priors(tmp_path):
    """The release's own figures."""
    bm.load(SAVED / "posterior-v1.nc").save(tmp_path / "again.nc")
    for post in (bm.load(SAVED / "posterior-v1.nc"), bm.load(tmp_path / "again.nc")):
        upper = post.predict(post.model.data.head(1), interval=True)["upper"].iloc[0]
        np.testing.assert_allclose(upper, [0.95495362, 0.44204051, 0.24494093])
        np.testing.assert_allclose(post.random_effects("cluster:time")["upper"].iloc[0], [1.35756123, 0.63043691])
        assert list(post.priors) == list(post.draws) == list(post.fit.params.index)
    assert post.idata.posterior["effect[cluster:time]"].dims[2:] == ("cluster:time", "term[cluster:time]")


def test_saved_checkpoints_resume(fit, tmp_path):
    """Identity: the kept replicates come back exactly."""
    path = Path(shutil.copy(SAVED / "bootstrap-v1.jsonl", tmp_path))
    kept = [json.loads(line)[1]["estimate"] for line in path.read_text().splitlines()[1:]]
    np.testing.assert_array_equal(mle.bootstrap(fit, 4, checkpoint=path, **RUN).draws[:3], kept)
    path = Path(shutil.copy(SAVED / "calibrate-v1.jsonl", tmp_path))
    assert len(bm.calibrate(fit, 3, checkpoint=path, **RUN).status) == 3
