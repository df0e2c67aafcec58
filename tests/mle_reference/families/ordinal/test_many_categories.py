"""A measured response, with a category for each of its values. The tables are simulated, but for flchain."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from scipy import special
from support import table

import mle_reference as mle
from mle_reference.families.ordinal import arrays

NEW = {"x": [-2.0, 0.0, 2.0], "z": [0, 1, 1]}


def measured(rows, size=10, seed=0):
    rng = np.random.default_rng(seed)
    x, z, g = rng.normal(size=rows), rng.integers(0, 2, rows), np.arange(rows) // size
    inner, other = np.arange(rows) // (size // 2), rng.integers(0, 6, rows)
    a, b, c, d = rng.normal(size=(4, rows))
    latent = 0.5 * x + 0.7 * z + a[g] + 0.8 * b[g] * x + c[inner] + d[other] + rng.logistic(size=rows)
    columns = {"y": np.exp(latent / 3), "x": x, "z": z, "g": g, "inner": inner, "other": other}
    return pd.DataFrame(columns | {"w": rng.integers(1, 4, rows), "lost": 1 * (rng.random(rows) < 0.2)})


@pytest.fixture(scope="module")
def fit():
    return mle.OrdinalMixed("y ~ x + z", measured(400)).fit()


def test_a_serum_assay_matches_orm():
    """Outside figures: R's rms 6.5.0, on 926 distinct values."""
    fit = mle.OrdinalMixed("kappa ~ age + male", table("flchain")).fit()
    assert fit.converged and fit.llf == pytest.approx(-45953.2646649, abs=0.005)
    np.testing.assert_allclose(fit.params[["age", "male"]], [0.0592723, 0.4711803], atol=2e-5)
    np.testing.assert_allclose(fit.bse[["age", "male"]], [0.0019896, 0.0397651], atol=2e-6)


def test_without_covariates_the_fit_is_the_empirical_distribution():
    """Identity: its shares with their binomial errors, its mean with s/√n, and its median."""
    y = measured(501)["y"]
    fit, below = mle.OrdinalMixed("y ~ 1", y.to_frame()).fit(), np.arange(1, 501) / 501
    np.testing.assert_allclose(fit.params, special.logit(below), atol=1e-5)
    np.testing.assert_allclose(fit.bse, (501 * below * (1 - below)) ** -0.5, rtol=1e-4)
    mean, median = (fit.predict(y.to_frame().head(1), scale=scale, interval=True) for scale in ("mean", "median"))
    assert mean["estimate"].item() == pytest.approx(y.mean(), rel=1e-5)
    assert mean["se"].item() == pytest.approx(y.std(ddof=0) / np.sqrt(501), rel=0.01)
    assert median["estimate"].item() == y.median()
    ranks = np.searchsorted(np.sort(y), median[["lower", "upper"]].to_numpy()[0])
    np.testing.assert_allclose(ranks, 250 + 1.96 * np.sqrt(501) / 2 * np.array([-1, 1]), atol=1.5)


@pytest.mark.parametrize(
    ("random", "model", "options"),
    [
        ("", {"link": "cloglog", "censored": "lost", "weights": "w"}, {}),
        ("", {"link": "probit", "scale": "z"}, {}),
        ("+ (1 | g)", {}, {}),
        ("+ (1 | g)", {}, {"nodes": 1}),
        ("+ (1 + x | g)", {}, {"nodes": 7}),
        pytest.param("+ (1 | g / inner)", {}, {"nodes": 7}, marks=pytest.mark.slow),
        pytest.param("+ (1 | g) + (1 | other)", {}, {"nodes": 1}, marks=pytest.mark.slow),
    ],
)
def test_eliminating_the_thresholds_changes_no_number(monkeypatch, random, model, options):
    """Identity: against the dense algebra that a few categories have."""
    data = measured(200).assign(y=lambda own: pd.qcut(own["y"], 70, labels=False) ** 2 / 100)

    def numbers():
        fit = mle.OrdinalMixed(f"y ~ x + z {random}", data, **model).fit(inference="asymptotic", **options)
        scales = ("probability", "above", "score")
        tables = [fit.predict(NEW, scale=scale, interval=True)[["estimate", "se"]] for scale in scales]
        assert fit.converged
        return fit.spec.arrays.many, [fit.llf, fit.params, fit.bse, fit.cov_params(), *tables]

    many, ours = numbers()
    monkeypatch.setattr(arrays, "FEW_CUTS", 1000)
    still, dense = numbers()
    assert many and not still
    for one, other in zip(ours, dense, strict=True):
        np.testing.assert_allclose(one, other, rtol=1e-3, atol=1e-5)


@pytest.mark.parametrize(("random", "link"), [("", "logit"), ("+ (1 | g)", "cloglog")])
def test_the_mean_and_the_median_are_those_of_the_predicted_distribution(random, link):
    """Identity, also for `means` and `contrast`, which average the rows' own."""
    data = measured(300)
    fit, values = mle.OrdinalMixed(f"y ~ x + z {random}", data, link=link).fit(), np.sort(data["y"])

    def by_hand(rows):
        chances = fit.predict(rows).to_numpy()
        return {"mean": chances @ values, "median": values[(chances.cumsum(axis=1) < 0.5).sum(axis=1)]}

    rows = data[["x"]].head(20)
    first, second = (by_hand(rows.assign(z=z)) for z in (1, 0))
    for scale, expected in by_hand(NEW).items():
        np.testing.assert_allclose(fit.predict(NEW, scale=scale), expected, rtol=1e-5)
        means = fit.means("z", at={"x": 2.0}, scale=scale)
        assert means["estimate"].iloc[1] == pytest.approx(expected[2], rel=1e-5)
        contrast = fit.contrast({"z": 1}, {"z": 0}, scale=scale, data=rows).iloc[0]
        assert contrast["estimate"] == pytest.approx(np.mean(first[scale] - second[scale]), rel=1e-4)
        assert contrast["lower"] < contrast["estimate"] < contrast["upper"]


def test_words_have_no_mean():
    """Behaviour."""
    wine = mle.datasets.load("wine").assign(rating=lambda own: own["rating"].map(dict(enumerate("_abcde"))))
    with pytest.raises(mle.InputError, match="scale"):
        mle.OrdinalMixed("rating ~ warm", wine, levels=list("abcde")).fit().predict(scale="mean")


def test_a_separation_is_named_among_many_thresholds():
    """Behaviour: the three highest values are a level's only rows."""
    data = measured(300).assign(top=lambda own: 1 * (own["y"].rank() > 297))
    with pytest.warns(mle.FitWarning):
        fit = mle.OrdinalMixed("y ~ x + top", data).fit()
    assert not fit.converged and fit.status["top"] == "unbounded" and np.isfinite(fit.bse["x"])


def test_the_summary_is_short_and_saving_keeps_the_covariance(fit, tmp_path):
    """Behaviour, and an identity."""
    text = str(fit.summary())
    assert len(text.splitlines()) < 60 and "Exceedance" in text
    fit.save(tmp_path / "fit.json")
    loaded = mle.load(tmp_path / "fit.json")
    assert str(loaded.summary()) == text
    np.testing.assert_allclose(loaded.cov_params(), fit.cov_params(), rtol=1e-12)


@pytest.mark.slow
def test_nothing_dense_in_the_thresholds_is_formed(tmp_path):
    """Behaviour: one matrix of 8,000 thresholds, or of rows by thresholds, would take 512 MB."""
    data = measured(8000)
    tracemalloc.start()
    try:
        fit = mle.OrdinalMixed("y ~ x + z", data).fit()
        fit.summary(), fit.predict(scale="median"), fit.means("z", scale="mean")
        fit.contrast({"z": 1}, {"z": 0}, scale="mean")
        fit.save(tmp_path / "fit.json")
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert fit.converged and peak < 150e6


@pytest.mark.parametrize("random", ["", "+ (1 | inner)"])
def test_a_sandwich_along_the_knots_gives_the_coefficients_own_errors(monkeypatch, random):
    """Identity for the plain sandwich. The corrected one adds a little, though one cluster may decide a threshold."""
    data, formula = measured(200), f"y ~ x + z {random}"
    model = mle.OrdinalMixed(formula, data, groups="g")
    plain, corrected = (model.fit(cov=kind).bse[["x", "z"]] for kind in ("robust", "kauermann-carroll"))
    assert (corrected / plain).between(1, 1.15).all()
    monkeypatch.setattr(arrays, "FEW_CUTS", 1000)
    with pytest.warns(mle.FitWarning, match="singular"):
        dense = mle.OrdinalMixed(formula, data, groups="g").fit(inference="asymptotic")
    np.testing.assert_allclose(plain, dense.bse[["x", "z"]], rtol=1e-5)
