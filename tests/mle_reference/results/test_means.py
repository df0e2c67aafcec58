"""Marginal means and their comparisons: outside figures from R's emmeans 1.8.4, and identities."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from studies import MODELS, simulated, unbalanced
from support import table

import bayes_models as bm
import mle_reference as mle
from mle_reference.numerics.ranges import range_quantile, range_tail

DATA = simulated()


@pytest.fixture(scope="module")
def fit():
    return mle.OrdinalMixed("status ~ treated * C(visit) + treated * age", unbalanced()).fit()


@pytest.mark.parametrize(
    ("scale", "means", "errors", "difference"),
    [
        ("latent", [-0.1235455, 0.2889804], [0.05136371, 0.05290868], [-0.4125259, 0.07367213, 2.149905e-08]),
        ("score", [2.37527, 2.786389], [0.05122621, 0.05162429], [-0.4111189, 0.07246393, 1.399684e-08]),
    ],
)
def test_a_mixed_model_s_means_are_emmeans_s(scale, means, errors, difference):
    fit = mle.OrdinalMixed("thksord ~ thkspre + cc * tv + (1 | class)", table("tvsfp"), link="probit").fit(
        inference="asymptotic"
    )
    found = fit.means("cc", scale=scale, kind="typical")
    np.testing.assert_allclose(found.loc[[0, 1], ["estimate", "se"]].T, [means, errors], atol=1e-4)
    pair = fit.pairwise("cc", scale=scale, kind="typical").loc[(0, 1)]
    np.testing.assert_allclose(pair[["estimate", "se"]], difference[:2], atol=1e-4)
    assert pair["p"] == pytest.approx(difference[2], rel=0.02)


def test_scores_and_probabilities_are_emmeans_s(fit):
    scores = fit.means("visit", scale="score")
    np.testing.assert_allclose(scores["estimate"], [2.2015446, 2.1867925, 2.1615320, 2.1616332], rtol=1e-6)
    np.testing.assert_allclose(scores["se"], [0.074100871, 0.070852445, 0.076103280, 0.076895550], rtol=1e-5)
    top = fit.means("visit", scale="probability", at={"age": 30}).xs(3, level="status")
    np.testing.assert_allclose(top["estimate"], [0.32852386, 0.33874760, 0.31453729, 0.30787565], rtol=1e-6)
    np.testing.assert_allclose(top["se"], [0.051584314, 0.048940955, 0.050764284, 0.051343496], rtol=1e-5)


def test_tukey_s_comparisons_are_emmeans_s(fit):
    pairs = fit.pairwise("visit", by="treated")
    assert pairs.index.names == ["treated", "first", "second"]
    expected = [0.56685002, 0.72857140, 0.92977498, 0.99411388, 0.90273520, 0.97354406]
    np.testing.assert_allclose(pairs.loc[0]["p"], expected, rtol=1e-5)
    first = pairs.loc[(1, 1, 2), ["estimate", "se", "lower", "upper"]]
    np.testing.assert_allclose(first, [-0.444350297, 0.44623991, -1.59075480, 0.70205420], rtol=1e-5)


def test_holm_s_comparisons_with_a_control_are_emmeans_s(fit):
    pairs = fit.pairwise("visit", by="treated", against=1, adjust="holm")
    np.testing.assert_allclose(pairs["p"], [0.58717818, 0.60087896, 0.60087896, 0.95809231, 1, 1], rtol=1e-5)
    np.testing.assert_allclose(pairs.loc[(0, 2, 1), ["lower", "upper"]], [-1.42047459, 0.42375966], rtol=1e-5)
    plain, bonferroni = (fit.pairwise("visit", by="treated", against=1, adjust=way) for way in ("none", "bonferroni"))
    np.testing.assert_allclose(bonferroni["p"], np.minimum(3 * plain["p"], 1))


@pytest.mark.parametrize("scale", ["latent", "score"])
def test_a_mean_over_an_empty_cell_is_nan_as_in_emmeans(scale):
    with pytest.warns(mle.FitWarning, match="Set aside"):
        data = unbalanced().query("treated == 0 or visit < 4")
        fit = mle.OrdinalMixed("status ~ treated * C(visit)", data).fit()
        shifted = mle.OrdinalMixed("status ~ treated * C(visit) + age", data.assign(age=data["age"] + 1.7e9)).fit()
    with pytest.warns(mle.FitWarning, match="Not estimable"):
        means, pairs = fit.means("visit", scale=scale), fit.pairwise("visit", scale=scale, adjust="bonferroni")
        assert shifted.means("visit", scale=scale).isna().all(axis=1).tolist() == [False, False, False, True]
    assert means.isna().all(axis=1).tolist() == [False, False, False, True]
    assert "not_estimable" in [note.code for note in means.attrs["notes"]]
    assert pairs["p"].isna().tolist() == [4 in pair for pair in pairs.index]
    if scale == "latent":
        np.testing.assert_allclose(means["estimate"][:3], [0.56408396, 0.53268686, 0.44936611], rtol=1e-6)


@pytest.mark.parametrize("family", MODELS)
@pytest.mark.parametrize("weights", ["equal", "proportional"])
def test_means_average_the_predictions_of_the_grid(family, weights):
    fit = MODELS[family]("f * C(week) + x", DATA).fit()
    grid = pd.DataFrame({"f": "q", "week": range(4), "x": DATA["x"].mean(), "m": DATA["m"].mean()})
    shares = DATA["week"].value_counts().sort_index() if weights == "proportional" else None
    expected = np.average(fit.predict(grid, **fit.spec.averaging), axis=0, weights=shares)
    means = fit.means("f", scale="probability" if family in ("ordinal", "gee") else "response", weights=weights)
    np.testing.assert_allclose(means.loc["q", "estimate"], expected, rtol=1e-10)


@pytest.mark.parametrize(("family", "scale"), [("ordinal", "odds_ratio"), ("gee", "odds_ratio"), ("pig", "rate_ratio")])
def test_ratios_against_the_reference_are_the_coefficients_ratios(family, scale):
    fit = MODELS[family]("f + x", DATA).fit()
    pairs = fit.pairwise("f", scale=scale, against="p", adjust="none")
    np.testing.assert_allclose(pairs[["estimate", "se", "lower", "upper"]], fit.ratios().iloc[:2, :4], rtol=1e-6)


def test_several_counts_are_compared_one_by_one():
    fit = mle.PoissonInverseGaussian("count + rating ~ f + offset(log(week + 1))", DATA).fit()
    means = fit.means("f", at={"week": 0}, scale="link")["estimate"]
    assert means["p", "rating"] == pytest.approx(fit.params["rating[Intercept]"])
    pairs = fit.pairwise("f", scale="link", adjust="none")
    assert pairs.loc[("p", "r", "count"), "p"] == pytest.approx(fit.pvalues["count[f[T.r]]"])


def test_a_fit_that_uses_t_keeps_its_degrees_of_freedom():
    pairs = MODELS["gee"]("f + x", DATA[DATA["g"] < 12]).fit(cov="mancl-derouen").pairwise("f")
    assert (pairs["df"] == 11).all()
    np.testing.assert_allclose(pairs["p"], stats.studentized_range.sf(np.sqrt(2) * pairs["t"].abs(), 3, 11))


def test_the_population_s_mean_is_drawn_towards_the_middle():
    fit = MODELS["ordinal"]("x + f", DATA, link="probit").fit()
    latent = fit.means("x", at={"x": [2], "f": "p"})["estimate"].item() + fit.params.iloc[:3].mean()
    for kind, spread in (("typical", 1), ("population", np.hypot(1, fit.params.iloc[-1]))):
        above = fit.means("x", at={"x": [2], "f": "p"}, scale="above", kind=kind)["estimate"]
        np.testing.assert_allclose(above, stats.norm.cdf((latent - fit.params.iloc[:3]) / spread))


@pytest.mark.sampling
def test_a_posterior_gives_the_probability_of_each_sign():
    post = bm.sample(MODELS["pig"]("f + x", DATA), 500, seed=1, progress=False)
    difference = post.draws["count[f[T.r]]"]
    pair = post.pairwise("f", scale="rate_ratio", against="p").loc[("r", "p")]
    expected = [np.exp(difference.median()), (difference > 0).mean(), (difference < 0).mean()]
    np.testing.assert_allclose(pair[["estimate", "p_positive", "p_negative"]], expected)
    assert "p" not in pair.index and list(post.means("f").index) == ["p", "q", "r"]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.means("age"), "is a number"),
        (lambda fit: fit.means("vist"), "Did you mean 'visit'"),
        (lambda fit: fit.means("visit", by="visit"), "both"),
        (lambda fit: fit.means("visit", at={"visit": [9]}), "not seen"),
        (lambda fit: fit.means("visit", scale="response"), "'latent'"),
        (lambda fit: fit.means("age", at={"age": range(30_000)}), "limit"),
        (lambda fit: fit.pairwise("visit", against=7), "against"),
        (lambda fit: fit.pairwise("visit", at={"visit": 1}), "nothing to compare"),
        (lambda fit: fit.pairwise("visit", scale="rate_ratio"), "only for counts"),
    ],
)
def test_what_has_no_meaning_is_refused(fit, call, message):
    with pytest.raises(mle.InputError, match=message):
        call(fit)


@pytest.mark.parametrize("fewest", [1.0, 30.0])
def test_tukey_s_quantiles_for_many_degrees_of_freedom(fewest):
    """Identity: each interpolated quantile has its tail."""
    df = np.append(np.geomspace(fewest, 5_000, 100), np.inf)
    np.testing.assert_allclose(range_tail(range_quantile(0.05, 100, df), 100, df), 0.05, rtol=1e-5)
