"""Survey designs, and units around random effects, in the graphs of the regressions."""

import numpy as np
import pytest
from survey_tables import FAY, JACKKNIFE, pupils

import bayes_models as bm
import mle_reference as mle
from mle_reference.numerics import replication, sandwich

pytestmark = pytest.mark.sampling
UNITS = {"groups": "district", "strata": "stratum", "population": "districts"}
REPLICATES = {"replicate_weights": FAY, "replicate_scale": "fay"}
MODELS = {
    "rows": (mle.Binomial, "yes ~ x + arm", {"sampling_weights": "w", "strata": "stratum"}),
    "adjust": (mle.OrdinalMixed, "y ~ x + arm", {**UNITS, "sampling_weights": "w", "lonely": "adjust"}),
    "average": (mle.PoissonInverseGaussian, "count ~ x", {**UNITS, "sampling_weights": "w", "lonely": "average"}),
    "fay": (mle.NegativeBinomial, "count ~ x + arm", {"sampling_weights": "w", **REPLICATES}),
    "gee": (mle.OrdinalGEE, "y ~ x", {"sampling_weights": "w", "replicate_weights": JACKKNIFE, "replicate_scale": 0.9}),
    "two levels": (mle.Binomial, "yes ~ x + arm + (1 | school)", {**UNITS, "sampling_weights": ["w1", "w3"]}),
    "three levels": (mle.OrdinalMixed, "y ~ x + (1 | school/room)", {"sampling_weights": ["w1", "w2", "w3"]}),
    "mixed fay": (mle.Binomial, "yes ~ x + (1 | school)", {"sampling_weights": ["w12", "w3"], **REPLICATES}),
    "groups": (mle.NegativeBinomial, "count ~ x + (1 | school)", {"groups": "district"}),
}
SLOW = ("average", "fay", "three levels", "mixed fay", "groups")


def model(name):
    family, formula, design = MODELS[name]
    data = pupils().assign(w12=lambda d: d.w1 * d.w2)
    return family(formula, data[data.district > 2] if "lonely" in design else data, **design)


@pytest.mark.parametrize("name", [pytest.param(name, marks=[pytest.mark.slow] * (name in SLOW)) for name in MODELS])
def test_the_engines_agree(name):
    """Identity between the engines, whose standard errors follow the design by separate code."""
    check = bm.crosscheck(model(name), draws=0)
    assert check.verdict == "agree" and check.parts["result"]["standard errors"] == "agree"


@pytest.mark.parametrize("name", ["adjust", "gee"])
def test_a_planted_error_in_the_design_is_caught(name, monkeypatch):
    """Behaviour: a lonely unit that is centred on itself, and replicates that stop at their first-order step."""
    monkeypatch.setattr(sandwich.Strata, "centred_on", property(lambda self: np.maximum(self.sampled, 2)))
    monkeypatch.setattr(replication, "_is_firm", lambda inverse: False)
    with mle.errors.muted():
        assert bm.crosscheck(model(name), draws=0).parts["result"]["standard errors"] == "disagree"


@pytest.mark.slow
@pytest.mark.parametrize("name", ["fay", "two levels"])
def test_the_posterior_has_the_designs_covariance(name):
    """Identity between the engines. The end of a 95% interval has a Monte Carlo error of about 3% of its reach."""
    post, fit = bm.sample(model(name), seed=1, progress=False), model(name).fit()
    widths = [np.ptp(each.table()[["lower", "upper"]].iloc[:3], axis=1) for each in (post, fit)]
    np.testing.assert_allclose(*widths, rtol=4 * 0.03)
    assert "posterior_widened" in [note.code for note in post.notes]
