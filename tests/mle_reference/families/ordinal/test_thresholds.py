"""Equidistant and symmetric thresholds."""

import numpy as np
import pytest

import mle_reference as mle

WINE = "rating ~ warm + contact + (1 | judge)"


@pytest.mark.parametrize("structure", ["equidistant", "symmetric"])
@pytest.mark.parametrize("categories", [5, 6])
def test_a_structure_is_the_flexible_model_at_the_implied_thresholds(make, structure, categories):
    """Identity, with an even and an odd number of thresholds."""
    data, formula = make(cuts=np.linspace(-1.5, 1.5, categories - 1)), "y ~ x + (1 | g)"
    fit = mle.OrdinalMixed(formula, data, thresholds=structure).fit()
    implied, gaps = fit.thresholds()["estimate"], fit.thresholds(gaps=True)["estimate"].to_numpy()
    np.testing.assert_allclose(gaps, gaps[0] if structure == "equidistant" else gaps[::-1])
    assert len(fit.params) - 2 == (2 if structure == "equidistant" else 3)
    assert mle.OrdinalMixed(formula, data).loglike({**fit.params, **implied}) == pytest.approx(fit.llf, abs=1e-4)


def test_the_implied_errors(wine, wine_fit):
    """Identity: the third of equidistant thresholds is 2γ₂ − γ₁. Flexible ones are the parameters themselves."""
    fit, weights = mle.OrdinalMixed(WINE, wine, thresholds="equidistant").fit(), np.array([-1, 2])
    assert fit.thresholds()["se"].iloc[2] ** 2 == pytest.approx(weights @ fit.cov_params().iloc[:2, :2] @ weights)
    np.testing.assert_allclose(
        wine_fit.thresholds(), wine_fit.table().iloc[:4][["estimate", "se", "lower", "upper", "df"]]
    )


def test_the_structures_are_nested(wine, wine_fit):
    """Outside figure: clmm's log-likelihoods."""
    even, mirrored = (mle.OrdinalMixed(WINE, wine, thresholds=name).fit() for name in ("equidistant", "symmetric"))
    first, second = mle.lr_test(even, mirrored), mle.lr_test(even, wine_fit.model.fit(inference="asymptotic"))
    assert (first.df, second.df) == (1, 2)
    assert first.statistic == pytest.approx(2 * (83.02294 - 82.98393), abs=1e-3)
    assert second.pvalue == pytest.approx(np.exp(81.53246 - 83.02294), abs=1e-3)
    with pytest.raises(mle.InputError, match="not nested"):
        larger = mle.OrdinalMixed(f"{WINE} + warm:contact", wine, thresholds="equidistant").fit()
        mle.lr_test(mle.OrdinalMixed("rating ~ warm", wine).fit(), larger)


def test_nominal_effects_have_the_structure_too(make):
    """Identity: each group's own thresholds are equidistant, so it could have been fitted alone."""
    data = make(cuts=(-1.5, -0.5, 0.5, 1.5))
    both = mle.OrdinalMixed("y ~ 1", data, nominal="w", thresholds="equidistant").fit()
    alone = [mle.OrdinalMixed("y ~ 1", part, thresholds="equidistant").fit().llf for _, part in data.groupby("w")]
    assert both.llf == pytest.approx(sum(alone))


def test_an_empty_category_keeps_its_place(wine):
    """Behaviour: it is told, and has a probability. A skipped number that is not declared is doubted."""
    data = wine[wine.rating != 4]
    fit = mle.OrdinalMixed("rating ~ warm", data, levels=[1, 2, 3, 4, 5], thresholds="equidistant").fit()
    assert (fit.predict()[4] > 0).all() and "stays a category" in fit.notes[0]
    with pytest.warns(mle.FitWarning, match="skip a number"):
        mle.OrdinalMixed("rating ~ warm", data, thresholds="equidistant")


@pytest.mark.parametrize("cuts", [[0.0], [-0.5, 1.0]])
def test_few_categories_have_every_structure(make, cuts):
    """Identity."""
    fits = [mle.OrdinalMixed("y ~ x", make(cuts=cuts), thresholds=name).fit() for name in ("flexible", "symmetric")]
    np.testing.assert_allclose(fits[0].params, fits[1].params, atol=1e-6)
    assert "x" in fits[1].summary()


def test_the_defaults_are_no_options(wine):
    """Behaviour: old checkpoints keep their fingerprint, and a misspelt structure gets the nearest."""
    assert not {"thresholds", "censored"} & set(mle.OrdinalMixed(WINE, wine, thresholds="flexible").options)
    with pytest.raises(mle.InputError, match="Did you mean 'symmetric'"):
        mle.OrdinalMixed(WINE, wine, thresholds="symetric")
