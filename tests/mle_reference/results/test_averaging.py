"""Averages by interpolation, held to the average of every row's own prediction. The table is simulated."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import mle_reference as mle
from mle_reference.contract.rowwise import Linear, Rowwise, at_each
from mle_reference.numerics import chebyshev
from mle_reference.results import averaging, effects


@pytest.fixture(scope="module")
def data():
    rng, g = np.random.default_rng(3), np.arange(3_000) // 10
    table = pd.DataFrame({"g": g, "x": rng.normal(size=len(g)), "w": rng.normal(size=len(g)), "arm": g % 2})
    effects = rng.normal(size=(300, 2))[g]
    eta = (
        0.6 * table["x"]
        + 0.4 * table["arm"]
        - 0.3 * table["w"]
        + 0.8 * effects[:, 0]
        + 0.5 * effects[:, 1] * table["x"]
    )
    return table.assign(y=np.digitize(eta + rng.logistic(size=len(g)), [-1, 0.5]), n=rng.poisson(np.exp(eta / 2)))


MODELS = {
    "slope": lambda data: mle.OrdinalMixed("y ~ x + w + arm + (1 + x | g)", data),
    "strata": lambda data: mle.OrdinalMixed("y ~ x + w + (1 | g)", data, link="cloglog", nominal="arm", scale="arm"),
    "hurdle": lambda data: mle.PoissonInverseGaussian("n ~ x + w + arm", data, hurdle="arm"),
}


@pytest.mark.filterwarnings("ignore::mle_reference.FitWarning")
@pytest.mark.parametrize("name", MODELS)
def test_averages_are_those_of_the_rows(data, name, monkeypatch):
    """Identity, and a numerical derivative."""
    fit, calls = MODELS[name](data).fit(inference="asymptotic"), []
    moments = chebyshev.moments
    monkeypatch.setattr(chebyshev, "moments", lambda *arguments: calls.append(1) or moments(*arguments))

    def mean(**setting):
        return fit.predict(data.assign(**setting), kind="population").mean().to_numpy()

    effects = fit.marginal_effects(["arm", "x"])
    assert calls
    assert effects.loc["arm", "estimate"].to_numpy() == pytest.approx(mean(arm=1) - mean(arm=0), abs=1e-9)
    slopes = (mean(x=data["x"] + 1e-4) - mean(x=data["x"] - 1e-4)) / 2e-4
    assert effects.loc["x", "estimate"].to_numpy() == pytest.approx(slopes, abs=1e-7)
    quick = fit.contrast({"arm": 1}, {"arm": 0})
    monkeypatch.setattr(averaging, "_FEW_ROWS", np.inf)
    monkeypatch.setattr(averaging, "DESIGN_CELLS", 8_000)
    pd.testing.assert_frame_equal(fit.contrast({"arm": 1}, {"arm": 0}), quick, rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize("response", [np.tanh, np.abs, lambda eta: np.exp(12 * eta)], ids=["smooth", "kink", "steep"])
def test_each_group_keeps_its_digits_in_every_draw(response):
    """Identity, also where no polynomial serves, and for a group whose average is tiny beside the other's."""
    x, draws = np.linspace(-3, 3, 2_000)[:, None], np.linspace(0.5, 1.5, 7)[:, None]
    rowwise = Rowwise.of(lambda eta, variance: response(eta), [Linear.of(x, lambda params: params)], len(x))
    shares = np.array([x[:, 0] < -2, x[:, 0] > -2]) / 1_000
    expected = np.array([shares @ response(x * slope) for slope in draws])
    average = averaging.Average(rowwise, sparse.csc_array(shares))
    np.testing.assert_allclose(at_each(average, draws), expected, rtol=1e-6)
    np.testing.assert_allclose(average(draws[3]), expected[3], rtol=1e-9)


def test_a_fit_predicts_in_pieces(data, monkeypatch):
    """Identity, for fitted rows that are measured by default."""
    fit = mle.OrdinalMixed("y ~ x + arm", data.head(200), error_var={"x": 0.1}).fit()
    whole = fit.predict(interval=True)
    monkeypatch.setattr(effects, "MOST_VALUES", 2_000)
    pd.testing.assert_frame_equal(fit.predict(interval=True), whole, rtol=1e-7)
