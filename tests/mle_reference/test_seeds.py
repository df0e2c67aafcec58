"""Identities: numbers that must be independent of the data are so, even if the data were drawn with the same seed."""

import numpy as np
import pandas as pd
import pytest

import bayes_models as bm
import mle_reference as mle

ROWS = 2_000


@pytest.mark.filterwarnings("ignore:The scatter")  # a count's is uneven
@pytest.mark.parametrize("family", [mle.OrdinalMixed, mle.PoissonInverseGaussian, mle.ErrorsInVariables])
def test_simulated_true_values_do_not_repeat_a_covariate(family):
    rng = np.random.default_rng(1)
    age = rng.normal(size=ROWS)
    true = 0.5 * age + rng.normal(size=ROWS)
    data = pd.DataFrame({"age": age, "x": rng.normal(true, 0.5), "y": rng.poisson(np.exp(0.4 * true))})
    model = family("y ~ x + age", data.clip(upper=4) if family is mle.OrdinalMixed else data, error_var={"x": 0.25})
    fit = model.fit()
    again = model.with_data(model.simulate(fit.params, seed=1)).fit()
    assert not ((again.params - fit.params).abs() > 4 * again.bse).any()
    assert len(model.simulate(fit.params, seed=np.random.default_rng(1))) == ROWS


@pytest.fixture(scope="module")
def ratings():
    model = mle.OrdinalMixed("y ~ a", pd.DataFrame({"a": np.arange(ROWS) % 2, "y": np.arange(ROWS) % 3}))
    return model.with_data(model.simulate([-1, 1, 0.5], seed=0)).fit()


def test_residuals_are_normal_with_the_seed_that_drew_the_ratings(ratings):
    assert ratings.quantile_residuals(seed=0).std() == pytest.approx(1, abs=3 / np.sqrt(2 * ROWS))


def test_the_clouds_of_residuals_do_not_lean(ratings):
    x, residuals = bm.plots.quantile_residuals(ratings, against="a").axes[2].collections[0].get_offsets().T
    assert abs(np.corrcoef(x - np.rint(x), residuals)[0, 1]) < 3 / np.sqrt(ROWS)
