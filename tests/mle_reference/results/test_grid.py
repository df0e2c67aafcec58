"""Means over factors that a formula makes or nests, and slopes by group: figures from R's emmeans, and identities."""

import itertools

import numpy as np
import pandas as pd
import pytest
from studies import MODELS, simulated

import bayes_models as bm
import mle_reference as mle
from mle_reference.errors import muted

DATA = simulated()
DATA = DATA.assign(high=DATA["week"] > 0, whole=DATA["x"].clip(-1, 1).round())
NUMBERS = ["estimate", "se", "lower", "upper"]


def linear_scale(family):
    return "latent" if family in ("ordinal", "gee") else "link"


@pytest.mark.parametrize("family", MODELS)
@pytest.mark.parametrize(
    ("terms", "made", "column"),
    [
        ("f * {}", "C(week > 0)", "high"),
        ("f + week * {}", "I(week > 0)", "high"),
        ("f + x + {}", "C(round(pmin(pmax(x, -1), 1)))", "C(whole)"),
    ],
)
def test_a_factor_made_by_an_expression_counts_as_a_column(family, terms, made, column):
    data = DATA.assign(week=DATA["week"] - DATA["g"] % 2)
    with muted():
        one, other = (
            MODELS[family](terms.format(each), data.assign(high=data["week"] > 0)).fit() for each in (made, column)
        )
    curved = "score" if family in ("ordinal", "gee") else "response"
    for scale, weights in itertools.product((linear_scale(family), curved), ("equal", "proportional")):
        means = [fit.means("f", scale=scale, weights=weights)[NUMBERS] for fit in (one, other)]
        np.testing.assert_allclose(*means, rtol=1e-5, atol=1e-7)


def test_such_a_factor_can_be_shown_or_set():
    fit = MODELS["pig"]("f + C(week > 0)", DATA).fit()
    assert "Averaged over C(week > 0), equally" in fit.means("f").attrs["notes"][0]
    assert "week =" not in fit.means("f").attrs["notes"][0]
    np.testing.assert_allclose(fit.means("C(week > 0)"), fit.means("week", at={"week": [0, 2]}))
    assert fit.pairwise("C(week > 0)", scale="link")["estimate"].item() == pytest.approx(-fit.params.iloc[3])


def trial():
    data = pd.DataFrame(itertools.product(["N1", "N2", "N3", "S1", "S2"], "ab", range(3)), columns=["block", "a", "r"])
    data = data.assign(place=data["block"].str[0], number=data["block"].str[1].map("b{}".format))
    return data.assign(y=(data.index + 1) * 7 % 11 + 2 * (data["place"] == "S")).drop(index=[0, 7])


@pytest.mark.parametrize("terms", ["place / block", "place + block", "block + place", "place / number"])
def test_blocks_are_averaged_and_tested_within_their_places_as_in_emmeans(terms):
    with muted():
        fit = mle.PoissonInverseGaussian(f"y ~ {terms} + place * a", trial(), tau=0).fit(inference="asymptotic")
    np.testing.assert_allclose(
        fit.means("a", scale="link")[["estimate", "se"]], [[1.9065499, 0.1076212], [1.6969141, 0.1118722]], rtol=1e-4
    )
    np.testing.assert_allclose(
        fit.means("place", scale="link")[["estimate", "se"]],
        [[1.7170386, 0.1072751], [1.8864254, 0.1130005]],
        rtol=1e-4,
    )
    tests = fit.wald_test_terms()
    (blocks,) = (name for name in tests.index if "block" in name or "number" in name)
    assert tests.loc[blocks, "df"] == 3
    np.testing.assert_allclose(tests.loc[["a", blocks, "place:a"], "statistic"], [1.837, 1.947, 0.147], atol=2e-3)
    if "place" in tests.index:
        assert tests.loc["place", "statistic"] == pytest.approx(fit.pairwise("place", scale="link")["z"].item() ** 2)


def test_nested_blocks_are_shown_and_compared_within_their_places():
    with muted():
        fit = mle.PoissonInverseGaussian("y ~ place / block + a", trial(), tau=0).fit()
    means, pairs = fit.means("block", by="place"), fit.pairwise("block", by="place")
    assert means.index.tolist() == [("N", "N1"), ("N", "N2"), ("N", "N3"), ("S", "S1"), ("S", "S2")]
    np.testing.assert_allclose(means, fit.means("block"))
    np.testing.assert_allclose(means["estimate"].groupby("place").mean(), fit.means("place")["estimate"])
    assert len(pairs) == 4 and "family of 1 to 3 comparisons" in " ".join(pairs.attrs["notes"])
    shares = trial()["block"].value_counts().sort_index().to_numpy()[:3]
    each = fit.means("block", weights="proportional")["estimate"][:3]
    assert fit.means("place", weights="proportional").loc["N", "estimate"] == pytest.approx(
        each @ shares / shares.sum()
    )
    assert np.isfinite(bm.plots.means(fit, "block", by="place").axes[0].lines[1].get_ydata()).sum() == 2
    with pytest.raises(mle.InputError, match="never occur together"):
        fit.means("a", at={"place": "S", "block": "N1"})


@pytest.mark.parametrize(
    ("adjust", "against", "size"), [("tukey", None, 10), ("holm", None, 10), ("tukey", "p, 0", 10), ("holm", "p, 0", 4)]
)
def test_the_note_counts_the_comparisons_that_are_adjusted_for(adjust, against, size):
    data = DATA.assign(high=DATA["high"].astype(int)).query("f != 'r' or high == 0")
    with muted():
        table = MODELS["pig"]("f * high", data).fit().pairwise(["f", "high"], adjust=adjust, against=against)
    assert f"family of {size} comparisons" in " ".join(table.attrs["notes"])


@pytest.mark.parametrize("family", MODELS)
def test_slopes_by_group_on_the_link_scale_are_sums_of_coefficients(family):
    with muted():
        fit = MODELS[family]("f * x", DATA).fit()
    x, q, r = (name for name in fit.params.index if name.rstrip("]").endswith("x") and "~" not in name)
    expected = fit.wald_test(pd.DataFrame({x: 1, q: [0, 1, 0], r: [0, 0, 1]})).table
    for scale in {"link", linear_scale(family)}:
        slopes = fit.marginal_effects("x", by="f", scale=scale)
        np.testing.assert_allclose(slopes[["estimate", "se"]], expected[["estimate", "se"]], rtol=1e-6)
    changes = fit.marginal_effects("f", scale="link")["estimate"]
    np.testing.assert_allclose(changes, fit.pairwise("f", scale="link", against="p")["estimate"])


def test_a_slope_that_a_group_cannot_show_is_warned_of():
    with muted():
        fit = MODELS["pig"]("f * x", DATA.assign(x=DATA["x"].mask(DATA["f"] == "r", 1.0))).fit()
    with pytest.warns(mle.FitWarning, match="say nothing"):
        fit.marginal_effects("x", by="f", scale="link")


@pytest.mark.parametrize("family", MODELS)
def test_effects_are_split_by_a_series_as_by_a_column(family):
    with muted():
        fit = MODELS[family]("f + x", DATA.assign(x=DATA["x"].mask(DATA.index < 5))).fit()
    by_column = fit.marginal_effects("x", by="f")
    np.testing.assert_allclose(fit.marginal_effects("x", by=DATA["f"].str.upper()[::-1]), by_column)
    coarse = fit.marginal_effects("x", by=DATA["f"] == "p")  # it has the name of a covariate, and other values
    np.testing.assert_allclose(coarse.loc[True], by_column.loc["p"])
    assert fit.marginal_effects("x", by=["f", DATA["high"]]).index.names[:2] == ["f", "high"]
    with pytest.raises(mle.InputError, match="not a Series"):
        fit.means("f", by=DATA["high"])
