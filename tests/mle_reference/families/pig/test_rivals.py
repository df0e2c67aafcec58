"""`compare` is like for like: figures from R's glmmTMB, and numerical derivatives."""

import numpy as np
import pytest
from scipy import stats
from studies import simulated
from support import table

import mle_reference as mle
from mle_reference.families.pig.negative_binomial import derivatives

pytestmark = pytest.mark.filterwarnings("ignore::mle_reference.FitWarning")


@pytest.mark.parametrize(
    ("random", "options", "name", "llf", "parameters"),
    [
        ("+ (1 | site)", {}, "negative binomial with random effects", -869.166148, 4),
        ("+ (1 | site)", {"tau": 0}, "negative binomial with random effects", -869.166148, 4),
        ("+ (1 | site) + (1 | spp)", {}, "negative binomial with random effects", -838.896206, 5),
        (
            "+ (1 | site)",
            {"dispersion": "mined"},
            "negative binomial with modelled dispersion and random effects",
            -865.266845,
            5,
        ),
        ("", {"dispersion": "mined"}, "negative binomial with modelled dispersion", -868.661355, 4),
        ("", {"inflation": "mined"}, "zero-inflated negative binomial", -867.396528, 5),
        ("", {"hurdle": "mined"}, "hurdle negative binomial", -867.396528, 5),
    ],
)
def test_the_negative_binomial_is_glmmtmb_s(random, options, name, llf, parameters):
    model = mle.PoissonInverseGaussian(f"count ~ mined {random}", table("salamanders"), **options)
    compared = model.fit(**({"nodes": 1} if random else {})).compare()
    assert compared.loc[name, ["llf", "parameters"]].tolist() == pytest.approx([llf, parameters], abs=1e-4)
    assert compared.index.str.contains("random effects").tolist() == [bool(random)] * len(compared)


def test_without_overdispersion_every_mixed_rival_is_the_poisson():
    data = simulated()
    data["count"] = np.random.default_rng(0).binomial(6, 1 / (1 + np.exp(1 - data["g"] % 3)))
    compared = mle.PoissonInverseGaussian("count ~ x + (1 | g)", data).fit().compare()
    assert len(compared) == 3 and np.ptp(compared["llf"]) < 1e-5


@pytest.mark.parametrize("tau", [0.0, 1e-3, 0.7, 40.0])
def test_the_derivatives_against_differences(tau):
    y, mean, step = np.array([0.0, 1, 7, 300]), np.array([0.2, 3, 5, 250]), 1e-5
    d = derivatives(y, mean, np.array(tau))
    expected = stats.nbinom.logpmf(y, 1 / tau, 1 / (1 + tau * mean)) if tau else stats.poisson.logpmf(y, mean)
    np.testing.assert_allclose(d.value, expected, rtol=1e-9)
    up, down = (derivatives(y, mean * np.exp(h), np.array(tau)) for h in (step, -step))
    for name, of in {"a": "value", "aa": "a", "aaa": "aa"}.items():
        np.testing.assert_allclose(
            getattr(d, name), (getattr(up, of) - getattr(down, of)) / 2 / step, rtol=1e-5, atol=1e-8
        )
    h = 1e-4 * (tau + 1e-3)
    ahead = derivatives(y, mean, np.array(tau + h))
    for name, of in {"t": "value", "at": "a", "aat": "aa"}.items():
        mean_slope = (getattr(d, name) + getattr(ahead, name)) / 2
        np.testing.assert_allclose(mean_slope, (getattr(ahead, of) - getattr(d, of)) / h, rtol=1e-4)
