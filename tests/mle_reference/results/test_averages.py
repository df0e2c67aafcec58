"""Marginal effects, contrasts and predictions, held to identities and to differences of predictions."""

import numpy as np
import pandas as pd
import pytest
from studies import MODELS, simulated

import mle_reference as mle

each_family = pytest.mark.parametrize("family", MODELS)
DATA = simulated()


def mean_prediction(fit, rows, **setting):
    return np.ravel(fit.predict(rows.assign(**setting), **fit.spec.averaging).mean())


@each_family
def test_a_marginal_effect_is_the_numerical_derivative(family):
    more = {"scale": "x", "nominal": "f"} if family == "ordinal" else {}
    fit = MODELS[family]("f * x + I(x^2) + offset(0.1 * x)", DATA, **more).fit()
    up, down = (mean_prediction(fit, DATA, x=DATA["x"] + step) for step in (1e-5, -1e-5))
    np.testing.assert_allclose(fit.marginal_effects("x")["estimate"], (up - down) / 2e-5, atol=1e-7)


def test_a_random_slope_enters_the_derivative():
    data = simulated(2, size=12)
    fit = mle.OrdinalMixed("rating ~ x + (1 + x | g)", data).fit(nodes=5)
    up, down = (mean_prediction(fit, data, x=data["x"] + step) for step in (1e-5, -1e-5))
    np.testing.assert_allclose(fit.marginal_effects()["estimate"], (up - down) / 2e-5, atol=1e-7)


@each_family
def test_a_cubic_in_years_has_the_errors_of_the_centred_model(family):
    def results(data):
        fit = MODELS[family]("year + I(year^2) + I(year^3)", data).fit()
        predicted = fit.predict(data.head(9), interval=True, **fit.spec.averaging)
        joint = fit.wald_test([name for name in fit.params.index if "year" in name and "~" not in name]).statistic
        return np.ravel(predicted["se"]), fit.marginal_effects("year")["se"], joint

    for raw, centred in zip(results(DATA), results(DATA.assign(year=DATA["year"] - 2019)), strict=True):
        np.testing.assert_allclose(raw, centred, rtol=1e-3)


def test_a_line_s_marginal_effect_is_its_slope_whatever_the_origin():
    fit = MODELS["eiv"]("x", DATA.assign(x=DATA["x"] + 1.7e9, m=DATA["m"] + 1.7e9)).fit()
    effects = fit.marginal_effects().droplevel(1)
    np.testing.assert_allclose(effects[["estimate", "se"]], fit.table().loc[["x", "m"], ["estimate", "se"]], rtol=1e-6)


@each_family
@pytest.mark.parametrize("term", ["I(week > 2)", "I(week > 1.5)", "sqrt(week)", "floor(week / 2)"])
def test_a_step_or_a_pole_gives_a_labelled_discrete_change(family, term):
    fit = MODELS[family](term, DATA).fit()
    effects = fit.marginal_effects("week")
    assert list(effects.index.unique(0)) == ["week: 1 vs 0", "week: 2 vs 0", "week: 3 vs 0"]
    np.testing.assert_allclose(
        effects.loc["week: 3 vs 0"], fit.contrast({"week": 3}, {"week": 0}).drop(columns="p"), atol=1e-8
    )


def test_a_step_in_a_number_with_many_values_points_to_contrast():
    fit = MODELS["pig"]("x + I(x > 1)", DATA).fit()
    with pytest.raises(mle.InputError, match=r"step in I\(x > 1\).*contrast"):
        fit.marginal_effects()


@each_family
def test_at_sets_the_rows_and_by_splits_them(family):
    fit = MODELS[family]("f * x + week", DATA).fit()
    effects = fit.marginal_effects("f", at={"x": [-1, 1]}, by="week")["estimate"]
    rows = DATA[DATA["week"] == 2]
    expected = mean_prediction(fit, rows, x=1, f="r") - mean_prediction(fit, rows, x=1, f="p")
    np.testing.assert_allclose(effects.xs((1, 2, "f: r vs p")), expected, atol=1e-12)
    assert effects.index.names[:3] == ["x", "week", "covariate"]
    assert fit.marginal_effects("f", at={"x": 1}).index.nlevels == 2


@pytest.mark.parametrize("family", ["ordinal", "gee"])
def test_scores_and_chances_above_follow_from_the_probabilities(family):
    fit, new = MODELS[family]("x + f", DATA).fit(), DATA.head(8)
    cells, above = fit.predict(new, interval=True), fit.predict(new, interval=True, scale="above")
    np.testing.assert_allclose(fit.predict(new, scale="score"), cells["estimate"] @ np.arange(1, 5))
    assert list(above["estimate"].columns) == ["above 1", "above 2", "above 3"]
    np.testing.assert_allclose(above["estimate", "above 1"], 1 - cells["estimate", 1])
    np.testing.assert_allclose(above["se"][["above 1", "above 3"]], cells["se"][[1, 4]], rtol=1e-5)
    by_category = fit.marginal_effects("x")["estimate"].to_numpy()
    assert fit.marginal_effects("x", scale="score")["estimate"].item() == pytest.approx(by_category @ np.arange(1, 5))


@pytest.mark.filterwarnings("ignore::mle_reference.FitWarning")
@pytest.mark.parametrize("family", ["ordinal", "gee", "pig"])
def test_a_contrast_beside_separation_needs_no_other_reference(family):
    lowest = DATA["week"] == 0
    data = DATA.assign(rating=DATA["rating"].mask(lowest, 1), count=DATA["count"].mask(lowest, 0))
    first, other = (MODELS[family]("x + C(week)", data, reference={"week": level}).fit() for level in (0, 1))
    name = "count[C(week)[T.{}]]" if family == "pig" else "C(week)[T.{}]"
    test = first.wald_test(f"{name.format(2)} = {name.format(1)}")
    assert test.statistic == pytest.approx(other.tvalues[name.format(2)] ** 2, rel=1e-3)
    for ask in (
        lambda fit: fit.contrast({"week": 2}, {"week": 1}),
        lambda fit: fit.predict(data[~lowest].head(), interval=True, **fit.spec.averaging),
        lambda fit: fit.pairwise("week", against=1).loc[[(2, 1), (3, 1)]].select_dtypes("number"),
        lambda fit: fit.marginal_effects("x"),
    ):
        assert ask(first).notna().all(axis=None)
        np.testing.assert_allclose(ask(first), ask(other), rtol=2e-3, atol=1e-5)
    with pytest.raises(mle.InputError, match="not estimable"):
        first.wald_test(name.format(2))
    assert first.predict(data[lowest].head(), interval=True)["se"].isna().all(axis=None)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.predict(interval="yes"), "interval"),
        (lambda fit: fit.predict(scale="score"), "is for ratings"),
        (lambda fit: fit.contrast({"f": "s"}, {"f": "p"}), "not seen"),
        (lambda fit: fit.contrast({"x": [1, 2]}, {"x": 0}), "one value"),
        (lambda fit: fit.contrast({"x": np.nan}, {"x": 0}), "missing"),
        (lambda fit: fit.marginal_effects(at={"f": "p"}, by="f"), "both"),
        (lambda fit: fit.marginal_effects(at=pd.DataFrame({"x": [1]})), "by column"),
    ],
)
def test_what_cannot_be_computed_is_refused(call, message):
    with pytest.raises(mle.InputError, match=message):
        call(MODELS["pig"]("x + f", DATA).fit())
