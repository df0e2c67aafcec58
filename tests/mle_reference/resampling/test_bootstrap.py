import numpy as np
import pandas as pd
import pytest

import mle_reference as mle
from mle_reference.resampling.schemes import scheme

HERE = {"seed": 1, "workers": 1, "progress": False}


@pytest.fixture(scope="module")
def line():
    rng = np.random.default_rng(1)
    true = rng.normal(size=300)
    data = pd.DataFrame({"x": true + 0.4 * rng.normal(size=300), "y": 1 + 2 * true + rng.normal(size=300)})
    return mle.ErrorsInVariables("y ~ x", data, error_var={"x": 0.16})


def wine(formula, **options):
    return mle.OrdinalMixed(formula, mle.datasets.load("wine"), **options).fit()


@pytest.mark.parametrize(("method", "cov"), [("parametric", "normal"), ("rows", "robust")])
def test_standard_errors_and_intervals_match_large_sample_theory(line, method, cov):
    """Identity: with 300 rows, within four Monte Carlo errors of the formula that makes the same assumptions."""
    fit, count = line.fit(cov=cov), 200
    result = mle.bootstrap(fit, count, method=method, **HERE)
    np.testing.assert_allclose(result.bse, fit.bse, rtol=4 / np.sqrt(2 * count))
    # The error of a 10% quantile of a normal is √(0.09 / count) / 0.1755 standard deviations.
    for interval in ("percentile", "bias-corrected", "studentized", "basic", "normal"):
        gaps = (result.conf_int(level=0.8, method=interval) - fit.conf_int(level=0.8)).loc["x"] / fit.bse["x"]
        assert gaps.abs().max() < 4 * np.sqrt(0.09 / count) / 0.1755 * (2 if interval == "bias-corrected" else 1)


def test_intervals_are_the_textbook_order_statistics(line):
    """Identity: of 39 draws, the 90% interval runs from the second smallest to the second largest."""
    fit = line.fit()
    result = mle.bootstrap(fit, 39, **HERE)
    ends = np.sort(result.draws["x"])[[1, -2]]
    np.testing.assert_array_equal(result.conf_int(level=0.9).loc["x"], ends)
    np.testing.assert_allclose(result.conf_int(level=0.9, method="basic").loc["x"], 2 * fit.params["x"] - ends[::-1])
    doubled = mle.bootstrap(fit, 39, statistic=lambda fit: {"twice": 2 * fit.params["x"]}, **HERE)
    np.testing.assert_array_equal(doubled.conf_int(level=0.9).loc["twice"], 2 * ends)
    assert "rough" in result.summary()


def test_clusters_give_the_sandwich():
    """Identity: resampling 111 patients gives GEE's robust standard errors, within four Monte Carlo errors."""
    data = mle.datasets.load("respiratory")
    fit = mle.OrdinalGEE("status ~ treated + visit", data, groups="patient", correlation="independent").fit()
    result = mle.bootstrap(fit, 150, **HERE)
    assert result.method == "clusters"
    np.testing.assert_allclose(result.bse, fit.bse, rtol=4 / np.sqrt(300))


def test_copies_of_a_cluster_are_kept_apart_and_strata_keep_their_size():
    """Behaviour: every draw has as many clusters, inner ones too, as the data, and each is whole."""
    rng = np.random.default_rng(2)
    data = pd.DataFrame({"y": rng.integers(3, size=240), "school": np.arange(240) // 20, "room": np.arange(240) // 10})
    data["y"] += data["room"] % 3 == 0
    data["region"] = np.where(data["school"] < 4, "north", "south")
    nested = mle.OrdinalMixed("y ~ 1 + (1 | school) + (1 | room)", data)
    table = scheme(nested.fit(), "clusters")[0](rng)
    assert table.groupby("school").size().tolist() == [20] * 12
    assert table.groupby("room").size().tolist() == [10] * 24
    fit = mle.OrdinalGEE("y ~ region", data, groups=["region", "room"], correlation="independent").fit(cov="model")
    draw, notes = scheme(fit, "clusters")
    assert all(draw(rng).groupby("region")["room"].nunique().tolist() == [8, 16] for _ in range(5))
    assert "within each region" in notes[0]


def test_weights_count_as_repeated_rows():
    """Identity: the same seed gives the same draws from a table of frequencies and from its rows written out."""
    tally = mle.datasets.load("wine").groupby(["rating", "warm"]).size().reset_index(name="n")
    short = mle.OrdinalMixed("rating ~ warm", tally, weights="n").fit()
    long = mle.OrdinalMixed("rating ~ warm", tally.loc[tally.index.repeat(tally["n"])]).fit()
    draws = [mle.bootstrap(fit, 5, method="rows", **HERE).draws for fit in (short, long)]
    pd.testing.assert_frame_equal(*draws, atol=1e-5)


def test_awkward_replicates_are_all_accounted_for():
    """Behaviour: a lost reference level fails, an unbounded estimate is infinite, and a lost category leaves a hole."""
    y = [1, 2, *[1, 2, 3] * 10, 4]
    fit = mle.OrdinalMixed("y ~ g", pd.DataFrame({"y": y, "g": ["a", "a", *"bc" * 15, "b"]})).fit()
    with pytest.warns(mle.FitWarning, match="failed.*cannot estimate g"):
        result = mle.bootstrap(fit, 50, method="rows", **HERE)
    draws, status = result.draws, result.status
    assert sum(result.counts.values()) == len(draws) == 50
    assert {"ok", "failed", "unbounded", "incomplete"} <= set(status)
    assert draws[status == "failed"].isna().all(axis=None)
    assert np.isinf(draws[status == "unbounded"]).any(axis=1).all()
    assert draws.loc[status == "incomplete", "threshold[3|4]"].isna().all()
    assert result.table().loc["g[T.b]", "used"] == 50 - result.counts["failed"]
    assert result.conf_int().loc["g[T.b]", "upper"] == np.inf


def test_the_test_of_a_variance():
    """Identity: under the null, half or somewhat more of the statistics are 0 (Self and Liang 1987)."""
    smaller, larger = wine("rating ~ warm"), wine("rating ~ warm + (1 | judge)")
    test = mle.bootstrap(larger, 39, null=smaller, **HERE)
    assert test.statistic == mle.lr_test(smaller, larger).statistic
    assert test.pvalue == (1 + (test.draws >= test.statistic).sum()) / 40
    assert 0.5 - 3 * 0.08 < (test.draws == 0).mean() < 0.95
    assert (test.draws[test.status == "boundary"] == 0).all()


def test_the_test_of_a_slope_follows_chi_square():
    """Identity: away from a boundary the statistic has mean 1, within four Monte Carlo errors."""
    test = mle.bootstrap(wine("rating ~ warm + contact"), 80, null=wine("rating ~ warm"), **HERE)
    assert test.draws.mean() == pytest.approx(1, abs=4 * np.sqrt(2 / 80))


def test_the_test_of_tau():
    """Outside figure: the Poisson and PIG log-likelihoods of the HIV data are −82.706 and −81.657."""
    formula = "hiv + aids ~ age_25_29 + low_education + condom_use + counselling + insured"
    fit = mle.PoissonInverseGaussian(formula, mle.datasets.load("hiv_aids")).fit()
    test = mle.bootstrap(fit, 40, null="tau", **HERE)
    assert test.statistic == pytest.approx(2 * (82.706 - 81.657), abs=0.003)
    assert test.asymptotic.pvalue == pytest.approx(0.074, abs=0.001)
    assert test.counts["boundary"] > 20
    assert "tau = 0" in test.summary()


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("rating ~ warm + (1 | judge)", {"method": "rows"}, "not independent"),
        ("rating ~ warm", {"method": "clusters"}, "no clusters"),
        ("rating ~ warm", {"method": "parametrc"}, "Did you mean 'parametric'"),
        ("rating ~ warm", {"null": "warm"}, "fit the model without it"),
        ("rating ~ warm", {"null": "warm", "method": "rows"}, "no other method"),
        ("rating ~ warm", {"statistic": lambda fit: "words"}, "must give a number"),
    ],
)
def test_refusals(formula, options, message):
    """Behaviour: a scheme that does not suit the model is refused."""
    with pytest.raises(mle.InputError, match=message):
        mle.bootstrap(wine(formula), **options)
