"""Posteriors of imputed tables, against sums over each table's own draws."""

import numpy as np
import pytest

import bayes_models as bm
import mle_reference as mle

pytestmark = pytest.mark.sampling


@pytest.fixture(scope="module")
def each():
    wine = mle.datasets.load("wine")
    tables = [wine, wine.assign(contact=wine["contact"].mask(wine.index < 30, 1))]
    models = [mle.OrdinalMixed("rating ~ warm + contact + (1 | judge)", table) for table in tables]
    return [bm.sample(model, 500 * (k + 2), chains=2, seed=k, progress=False) for k, model in enumerate(models)]


def test_tables_count_equally_and_their_chains_are_judged_apart(each):
    pooled = mle.pool(each)
    assert pooled.converged and pooled.table()["r_hat"].max() == max(own.table()["r_hat"].max() for own in each)
    half = len(pooled.draws) // 2
    assert (
        np.array_equal(pooled.draws[:half], each[0].draws)
        and pooled.draws["warm"][half:].isin(each[1].draws["warm"]).all()
    )
    assert "2 imputed tables" in pooled.summary() and len(pooled.random_effects()) == 9
    cell = "{:.2f} ({:.2f} to {:.2f})".format(*pooled.ratios().loc["warm", ["estimate", "lower", "upper"]])
    assert "(95% CrI)" in (text := mle.export(pooled, style="paper")) and cell in text
    with pytest.raises(mle.InputError, match="one table"):
        pooled.loo()


def test_each_draw_is_averaged_over_its_own_tables_rows(each):
    pooled, values = mle.pool(each), []
    for own, draws in zip(each, np.split(pooled.draws.to_numpy(), 2), strict=True):
        top = [own.spec.predictor(own.model.data.assign(warm=k), kind="population").function for k in (1, 0)]
        values += [(top[0](params) - top[1](params))[:, -1].mean() for params in draws]
    found = pooled.contrast({"warm": 1}, {"warm": 0}).iloc[-1]
    np.testing.assert_allclose(found[["lower", "upper"]], np.quantile(values, [0.025, 0.975]), rtol=1e-6)
    assert found["p_positive"] == np.mean(np.array(values) > 0)
