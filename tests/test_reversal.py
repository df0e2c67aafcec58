"""Reversing a rating scale inverts every ratio, whatever the thresholds' structure. Identities, and figures from R."""

import numpy as np
import pytest
from studies import simulated

import mle_reference as mle

pytestmark = pytest.mark.filterwarnings("ignore:The effect of f is nominal")

NUMBERS = ["estimate", "se"]


@pytest.mark.parametrize(
    ("thresholds", "difference", "se"), [("equidistant", 1.53255877, 0.47723145), ("symmetric", 1.53572204, 0.47826591)]
)
def test_a_nominal_effect_is_averaged_over_all_thresholds_as_in_emmeans(thresholds, difference, se):
    """clm's fit, with emmeans(mode="linear.predictor"), whose sign is the reverse."""
    fit = mle.OrdinalMixed("rating ~ warm", mle.datasets.load("wine"), nominal="contact", thresholds=thresholds).fit()
    np.testing.assert_allclose(fit.pairwise("contact").loc[(0, 1), NUMBERS], [-difference, se], atol=1e-5)


@pytest.mark.parametrize(
    ("family", "random", "options"),
    [
        (mle.OrdinalMixed, "", {"nominal": "f"}),
        (mle.OrdinalMixed, "", {"nominal": "f", "thresholds": "equidistant"}),
        (mle.OrdinalMixed, "", {"nominal": "f + x", "thresholds": "symmetric"}),
        (mle.OrdinalMixed, "+ (1 | g)", {"nominal": "f", "thresholds": "equidistant"}),
        (mle.OrdinalMixed, "", {"scale": "f", "thresholds": "symmetric", "link": "probit"}),
        (mle.OrdinalMixed, "", {"error_var": {"x": 0.1}, "thresholds": "equidistant"}),
        (mle.OrdinalGEE, "", {"groups": "g", "nominal": "f", "correlation": "independent"}),
    ],
)
@pytest.mark.parametrize("categories", [5, 6])
def test_reversing_the_scale_reverses_every_result(family, random, options, categories):
    data = simulated()
    data["y"] = np.digitize(data["score"] * np.where(data["f"] == "r", 1.4, 1), np.linspace(-1, 1.4, categories - 1))
    up, down = (
        family(f"y ~ f + x {random}", data, levels=levels, **options).fit()
        for levels in (range(categories), range(categories)[::-1])
    )

    def both(call):
        return [call(fit)[NUMBERS].to_numpy() for fit in (up, down)]

    for call in (
        lambda fit: fit.means("f"),
        lambda fit: fit.pairwise("f"),
        lambda fit: fit.pairwise("f", scale="score"),
        lambda fit: fit.marginal_effects(scale="latent"),
        lambda fit: fit.marginal_effects(scale="score"),
    ):
        one, other = both(call)
        np.testing.assert_allclose(one, other * [-1, 1], atol=2e-5)
    one, other = both(lambda fit: fit.contrast({"f": "q"}, {"f": "r"}, scale="odds_ratio"))
    np.testing.assert_allclose(one[:, 0] * other[::-1, 0], 1, rtol=1e-4)
    np.testing.assert_allclose(up.wald_test_terms()["p"], down.wald_test_terms()["p"], atol=1e-4)
    if "link" not in options:
        one, other = both(lambda fit: fit.pairwise("f", scale="odds_ratio"))
        np.testing.assert_allclose(one[:, 0] * other[:, 0], 1, rtol=1e-4)
