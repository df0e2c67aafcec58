"""`compare` is like for like: figures from R's glmmTMB."""

import numpy as np
import pandas as pd
import pytest
from studies import simulated
from support import table

import mle_reference as mle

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
    assert len(compared) == 8 and np.ptp(compared["llf"]) < 1e-5


def test_a_survey_is_ranked_by_its_own_aic_without_a_doubt():
    """Identity, on a simulated table."""
    rng = np.random.default_rng(1)
    data = {"y": rng.negative_binomial(2, 0.4, 200), "w": rng.uniform(1, 5, 200), "unit": np.arange(200) // 10}
    fit = mle.NegativeBinomial("y ~ 1", data, sampling_weights="w", groups="unit").fit()
    ranked = fit.compare()
    assert ranked.loc["negative binomial", "aic"] == fit.aic and not ranked.attrs["notes"]
    with pd.option_context("display.max_colwidth", 20):
        assert all(name in repr(ranked) for name in ranked.index)
