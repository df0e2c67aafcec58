"""Frequency weights that are really a survey's are warned of, and tables of counts are not."""

import itertools

import numpy as np
import pandas as pd
import pytest
from support import table

import mle_reference as mle

pytestmark = pytest.mark.filterwarnings("ignore::mle_reference.FitWarning")  # the notes say the same

MODELS = {
    "ordinal": lambda formula, data: mle.OrdinalMixed(formula, data, weights="w"),
    "pig": lambda formula, data: mle.PoissonInverseGaussian(formula, data, weights="w"),
    "gee": lambda formula, data: mle.OrdinalGEE(formula, data, groups="id", group_weights="w"),
}


def doubts(model):
    return [note for note in model.notes if isinstance(note, mle.errors.Doubt)]


def respondents(count):
    rng = np.random.default_rng(count)
    columns = {name: rng.integers(top, size=count) for name, top in {"y": 4, "a": 2, "b": 3, "age": 50}.items()}
    return pd.DataFrame(
        {**columns, "x": rng.normal(size=count), "id": range(count), "w": np.round(rng.lognormal(6, 0.8, count))}
    )


@pytest.mark.parametrize("family", MODELS)
@pytest.mark.parametrize("formula", ["y ~ a", "y ~ a + b", "y ~ a + age", "y ~ x"])
@pytest.mark.parametrize("count", [60, 300, 3_000])
def test_large_whole_survey_weights_are_doubted(family, formula, count):
    (note,) = doubts(MODELS[family](formula, respondents(count)))
    assert "looks like a survey's" in note and "sampling_weights=" in note


@pytest.mark.parametrize("family", MODELS)
@pytest.mark.parametrize("formula", ["y ~ 1", "y ~ a", "y ~ a + b + c"])
def test_a_census_table_of_large_counts_is_not(family, formula):
    data = pd.DataFrame(itertools.product(range(4), range(2), range(5), range(6)), columns=list("yabc"))
    data = data.assign(id=data.index, w=np.random.default_rng(0).integers(200, 90_000, len(data)))
    assert not doubts(MODELS[family](formula, data))


def test_published_tables_of_counts_are_not():
    norcag, insomnia = table("norcag"), table("insomnia")
    assert not doubts(mle.OrdinalMixed("SexItems ~ Item2vs1 + Item3vs1 + (1 | ID)", norcag, group_weights="freq"))
    counts = insomnia.value_counts(["treat", "occasion", "response"]).reset_index()
    assert not doubts(mle.OrdinalMixed("response ~ treat * occasion", counts, weights="count"))


def test_one_rounded_weight_for_a_whole_cluster_sample_is():
    schools = table("apiclus1")
    assert doubts(mle.OrdinalMixed("band ~ meals", schools.assign(w=schools["pw"].round()), weights="w"))


def test_a_few_long_clusters_with_large_weights_are():
    """Behaviour."""
    assert doubts(MODELS["gee"]("y ~ x", respondents(180).assign(id=lambda d: d["id"] // 12, w=34)))
