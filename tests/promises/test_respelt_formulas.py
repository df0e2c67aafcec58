"""Formulas hold no ``{...}``. Those of release 13c5cfe could, and its files still open.

Those in saved/formulas/ are of a simulated table, and are never rewritten.
"""

from pathlib import Path

import numpy as np
import pytest

import bayes_models as bm
import mle_reference as mle
from mle_reference.contract.former_names import respelt

pytestmark = pytest.mark.filterwarnings("ignore::mle_reference.FitWarning")

SAVED = Path(__file__).parent / "saved" / "formulas"


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("y ~ log({x + 1}) + standardize(x)", "y ~ log(I(x + 1)) + standardize(x)"),
        ("`{x}` + I(g == '{}')", "`{x}` + I(g == '{}')"),
    ],
)
def test_only_the_old_syntax_is_respelt(old, new):
    assert respelt(old) == new


def test_a_saved_fit_opens_in_todays_syntax(tmp_path):
    """The release's own figures."""
    mle.load(SAVED / "fit-v2.json").save(tmp_path / "again.json")
    for fit in (mle.load(SAVED / "fit-v2.json"), mle.load(tmp_path / "again.json")):
        names = ["standardize(x):I(z / 2)", "scale[standardize(w, rescale=False)]", "sd[I(z / 2)|g]"]
        assert fit.params[names].tolist() == pytest.approx([-0.076574, -0.00728, 0.983801], abs=1e-6)
        np.testing.assert_allclose(fit.predict(fit.model.data.head(1)), [[0.12697791, 0.31466718, 0.55835491]], 1e-6)
    assert fit.model.loglike(fit.params) == pytest.approx(fit.llf, abs=1e-4)


@pytest.mark.sampling
def test_a_saved_posterior_keeps_its_effects_and_priors():
    """The release's own figures."""
    post = bm.load(SAVED / "posterior-v1.nc")
    upper = post.predict(post.model.data.head(1), interval=True)["upper"]
    np.testing.assert_allclose(upper, [[0.45118477, 0.45467654, 0.89380777]], rtol=1e-6)
    assert post.random_effects("g")["upper"]["I(z / 2)"].iloc[0] == pytest.approx(2.799623, abs=1e-6)
    assert list(post.priors) == list(post.draws) == list(post.fit.params.index)


def test_the_old_syntax_is_refused_with_the_new():
    with pytest.raises(mle.InputError, match=r"inside I\(\)"):
        mle.OrdinalMixed("y ~ {x / 2}", {"y": [0, 1, 0, 1], "x": [1, 2, 3, 4]})
