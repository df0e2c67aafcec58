"""The two ways to a profile interval's end."""

import numpy as np
import pytest
from support import case_model

from mle_reference.numerics import profile


@pytest.mark.parametrize("case", ["wine-logit", "wine-laplace", "wine-no-groups", "hiv-aids-null", "corn-ml"])
def test_newton_s_ends_are_those_of_the_walk(case, monkeypatch):
    """Identity. Where Newton's method gives up, as near a boundary, the walk is used anyway."""
    fit, direct, found = case_model(case).fit(), profile._direct_end, []
    monkeypatch.setattr(profile, "_direct_end", lambda *given: found.append(direct(*given)) or found[-1])
    quick = fit.conf_int(method="profile")
    monkeypatch.setattr(profile, "_direct_end", lambda *_: np.nan)
    walked = fit.conf_int(method="profile")
    assert np.isfinite(found).any()
    np.testing.assert_allclose(quick.div(fit.bse, axis=0), walked.div(fit.bse, axis=0), atol=1e-4)
