import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayes_models as bm
import mle_reference as mle
from bayes_models.calibration.ranks import uniformity

HERE = {"draws": 100, "seed": 1, "workers": 1, "progress": False}


def counts():
    model = mle.PoissonInverseGaussian("y ~ 1", pd.DataFrame({"y": [0, 1, 5, 2, 9]}))
    return model, {"y": "Normal(1.5, 0.3)", "tau": "LogNormal(-2, 1.3)"}


def ratings():
    thresholds = {"threshold[1|2]": "Normal(-1, 0.3)", "threshold[2|3]": "Normal(1, 0.3)"}
    data = pd.DataFrame({"y": np.arange(32) % 3 + 1, "g": np.arange(32) // 4})
    return mle.OrdinalMixed("y ~ 1 + (1 | g)", data), {**thresholds, "sd": "HalfNormal(1)"}


def readings():
    return mle.ErrorsInVariables("corn_yield ~ nitrogen", mle.datasets.load("corn"), error_var={"nitrogen": 57}), None


def margins():
    model = mle.OrdinalGEE("status ~ treated", mle.datasets.load("respiratory"), groups="patient")
    return model, {"threshold[1|2]": "Normal(-1, 0.2)", "threshold[2|3]": "Normal(1, 0.2)", "treated": "Normal(0, 0.5)"}


def test_the_test_of_uniformity_has_its_size_and_power():
    """Identity: 5% of uniform samples fall under 0.05. Bias and too little spread are both found."""
    rng = np.random.default_rng(1)
    assert (uniformity(rng.integers(100, size=(50, 2000))) < 0.05).mean() == pytest.approx(0.05, abs=4 * 0.0052)
    truth = rng.normal(size=(200, 2)) * [1, 1.6] + [0.5, 0]
    assert (uniformity(rng.binomial(99, stats.norm.cdf(truth))) < 0.001).all()


@pytest.mark.sampling
@pytest.mark.slow
@pytest.mark.parametrize("case", [counts, ratings, readings, margins])
def test_each_familys_sampler_is_calibrated(case):
    """Identity: the ranks of the true values are uniform."""
    model, priors = case()
    result = bm.sbc(model, 24, priors=priors, **HERE)
    assert result.verdict == "calibrated", result.summary()
    assert len(result.plot().axes) == result.ranks.shape[1]


@pytest.mark.sampling
@pytest.mark.slow
def test_a_planted_error_in_a_jacobian_is_caught(monkeypatch):
    """Behaviour: the run that passes above fails once the Jacobian of log τ is left out."""
    from pymc.logprob.transforms import LogTransform

    monkeypatch.setattr(LogTransform, "log_jac_det", lambda self, value, *inputs: 0 * value)
    model, priors = counts()
    result = bm.sbc(model, 24, priors=priors, **HERE)
    assert result.verdict == "miscalibrated"
    assert "tau" in result.reason
