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
    assert "looks like a survey's" in note and "weight_type='sampling'" in note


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


def dishes(treatments, seed=1):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"x": treatments, "n": rng.integers(20, 30, len(treatments))})
    return data.assign(k=rng.binomial(data["n"], 1 / (1 + np.exp(0.8 - 0.7 * data["x"]))), id=data.index)


def as_rows(data):
    return pd.concat([data.assign(y=1, w=data["k"]), data.assign(y=0, w=data["n"] - data["k"])], ignore_index=True)


def test_successes_and_failures_with_unequal_numbers_of_dishes_are_no_survey():
    assert not doubts(MODELS["ordinal"]("y ~ x", as_rows(dishes(np.tile([0, 0, 1, 2], 8)))))


@pytest.mark.parametrize(
    "share",
    [
        lambda d: d["k"] / d["n"],
        lambda d: (d["k"] / d["n"]).round(2),
        lambda d: 100 * d["k"] / d["n"],
        lambda d: (100 * d["k"] / d["n"]).round(),
    ],
)
@pytest.mark.parametrize("family", ["ordinal", "gee"])
def test_a_proportion_with_its_trials_as_weights_is_refused(family, share):
    with pytest.raises(mle.InputError, match=r"proportion.*successes"):
        MODELS[family]("y ~ x", dishes(np.tile([0, 1], 20)).assign(y=share, w=lambda d: d["n"]))


def test_the_call_that_the_refusal_advises_is_the_binomial_fit():
    """Identity: with two groups, the slope is the difference of their pooled logits."""
    data = dishes(np.tile([0, 1], 20))
    totals = data.groupby("x").sum()
    logits = np.log(totals["k"] / (totals["n"] - totals["k"]))
    assert MODELS["ordinal"]("y ~ x", as_rows(data)).fit().params["x"] == pytest.approx(logits[1] - logits[0], abs=1e-6)


@pytest.mark.parametrize("scale", [[0, 0.25, 0.5, 0.75, 1], [0, 0.33, 0.67, 1], [0, 25, 50, 75, 100], [1, 2, 3, 4, 5]])
def test_a_table_of_counts_of_a_rating_is_no_proportion(scale):
    data = pd.DataFrame(itertools.product(scale, range(3)), columns=["y", "x"])
    data["w"] = np.random.default_rng(0).integers(5, 300, len(data))
    assert len(MODELS["ordinal"]("y ~ x", data).param_names) == len(scale)


@pytest.mark.parametrize("barren", [[0], [0, 2, 4], slice(0, None, 2)])
def test_nor_are_they_where_some_dishes_have_no_success(barren):
    data = dishes(np.tile([0, 1], 16))
    data.loc[data.index[barren], "k"] = 0
    assert not doubts(MODELS["ordinal"]("y ~ x", as_rows(data)))
