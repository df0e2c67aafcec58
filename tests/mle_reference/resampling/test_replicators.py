"""A replicate on the arrays against the long way: the drawn table, a new model, and a fit from the default start."""

import warnings
from functools import partial

import eiv_cases
import gee_cases
import line_tables
import numpy as np
import pandas as pd
import pytest
from ordinal_fixtures import rated, simulated
from pig_fixtures import VARIANTS
from support import case_model

import mle_reference as mle
from mle_reference.contract.replicator import Replicator
from mle_reference.resampling import bootstrap as module
from mle_reference.resampling.schemes import replicator_of, scheme

HERE = {"seed": 3, "workers": 1, "progress": False}


def ratings(formula, **options):
    data = simulated(inner_sd=0.6, slope_sd=0.5).assign(f=lambda d: 1 + d.c % 2, n=lambda d: 1 + d.g % 2)
    return mle.OrdinalMixed(formula, data.assign(room=4 * data.g + data.c, o=data.c / 5), **options)


def deming(ratio, origin=0.0, slope=1.0, noise=0.5):
    rng = np.random.default_rng(0)
    true, errors = rng.normal(size=50), noise * rng.normal(size=(2, 50))
    data = pd.DataFrame({"x": origin + true + errors[0], "y": slope * (true + errors[1]) - origin})
    return mle.ErrorsInVariables("y ~ x", data, variance_ratio=ratio)


def assert_both_ways_agree(fit, method, monkeypatch, replicates=6, within=2e-5):
    """Returns how many replicates stayed on the arrays."""
    short, tables, refit = mle.bootstrap(fit, replicates, method=method, **HERE), [], module.refit
    with monkeypatch.context() as patch:
        patch.setattr(module, "refit", lambda *args, **keywords: tables.append(1) or refit(*args, **keywords))
        pd.testing.assert_frame_equal(mle.bootstrap(fit, replicates, method=method, **HERE).draws, short.draws)
    with monkeypatch.context() as patch:
        patch.setattr(module, "replicator_of", lambda fit: Replicator())
        long = mle.bootstrap(fit, replicates, method=method, **HERE)
    assert list(short.status) == list(long.status) and short.notes == long.notes
    unit = np.nan_to_num(fit.bse.to_numpy(), nan=1.0)
    for key in ("estimate", "se"):
        ours, theirs = (each._run.values(key, len(unit)) / unit for each in (short, long))
        np.testing.assert_allclose(ours, theirs, rtol=1e-12, atol=within if key == "estimate" else 10 * within)
    return replicates - len(tables)


@pytest.fixture(autouse=True)
def unwarned():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mle.FitWarning)
        yield


RATINGS = {
    "plain": ("y ~ x + w + offset(o)", {"link": "cloglog"}, {}),
    "intercept": ("y ~ x + w + (1 | g)", {"link": "probit"}, {}),
    "slopes": ("y ~ x + (1 + x | g)", {}, {"nodes": 7}),
    "nested": ("y ~ x + (1 | g) + (1 | room)", {}, {"nodes": 1}),
    "nominal and scale": ("y ~ x + (1 | g)", {"nominal": "w", "scale": "x"}, {"cov": "robust"}),
    "weights": ("y ~ x + (1 | g/c)", {"weights": "f", "group_weights": "n"}, {"nodes": 3}),
    "mixor": ("y ~ x + (1 | g)", {"thresholds": "equidistant"}, {"adaptive": False, "nodes": 10, "cov": "opg"}),
}


@pytest.mark.parametrize("resampled", [False, True])
@pytest.mark.parametrize("name", RATINGS)
def test_ratings(name, resampled, monkeypatch):
    """Identity: the two ways give one result, to the searches' tolerance."""
    formula, options, estimator = RATINGS[name]
    method = "parametric" if not resampled else "clusters" if "|" in formula else "rows"
    assert assert_both_ways_agree(ratings(formula, **options).fit(**estimator), method, monkeypatch) == 6


def test_crossed_ratings(monkeypatch):
    """Identity, as above."""
    fit = mle.OrdinalMixed("y ~ x + (1 | person) + (1 | item)", rated()).fit()
    assert assert_both_ways_agree(fit, "parametric", monkeypatch, 3) == 3


@pytest.mark.parametrize("structure", [*gee_cases.STRUCTURES, *gee_cases.LOCAL_ODDS])
def test_estimating_equations(structure, monkeypatch):
    """Identity, with missing visits, an offset and both kinds of weight."""
    fit = gee_cases.awkward_model(gee_cases.awkward(clusters=150), correlation=structure).fit()
    assert assert_both_ways_agree(fit, "clusters", monkeypatch, 4) >= 3


@pytest.mark.parametrize("resampled", [False, True])
@pytest.mark.parametrize("name", ["plain", "weights", "groups", *VARIANTS])
def test_counts(name, resampled, varied, monkeypatch):
    """Identity, with some counts missing in the plain model."""
    others = {"plain": {}, "weights": {"weights": "w"}, "groups": {"groups": "k"}}
    formula, options = VARIANTS.get(name) or ("a + b ~ x + g", others[name])
    data = varied().assign(b=lambda d: d.b.mask(d.k % 7 == 0)) if name == "plain" else varied()
    fit = mle.PoissonInverseGaussian(formula, data, **options).fit(**({"nodes": 1} if "|" in formula else {}))
    method = "parametric" if not resampled or fit.spec.crossed else "clusters" if fit.spec.group_columns else "rows"
    assert assert_both_ways_agree(fit, method, monkeypatch, 3) >= 2


LINES = {way: partial(eiv_cases.model_of, way) for way in eiv_cases.WAYS} | line_tables.MODELS


@pytest.mark.parametrize("method", ["parametric", "rows"])
@pytest.mark.parametrize("name", LINES)
def test_errors_in_variables(name, method, monkeypatch):
    """Identity. Replicated readings and a transformed response are simulated in a table."""
    fit = LINES[name]().fit()
    long = "shifted" in name or (method == "parametric" and ("replicates" in name or name == "logarithm"))
    assert assert_both_ways_agree(fit, method, monkeypatch, 3) == (0 if long else 3)


@pytest.mark.parametrize("ddof", [0, 1])
@pytest.mark.parametrize("method", ["parametric", "rows"])
@pytest.mark.parametrize(
    "line", [(1.0,), (1e6, 0.0, -1e3), (1e-4, 1e4), (1e4, 0.0, 0.01), (2.0, 0.0, 1.0, 1e-3), (2.0, 0.0, 1.0, 1e-6)]
)
def test_the_principal_axes_give_demings_line(line, method, ddof, monkeypatch):
    """Identity: the few sums against the general estimate and its information, in any units and for close lines."""
    fit = deming(*line).fit(ddof=ddof)
    assert replicator_of(fit).is_deming
    assert assert_both_ways_agree(fit, method, monkeypatch, within=1e-7) == 6


def test_a_replicate_whose_model_differs_goes_the_long_way(monkeypatch):
    """Behaviour: lost levels and categories, and separation, end as they do from a table."""
    data = pd.DataFrame({"y": [1, 2, *[1, 2, 3] * 10, 4], "g": ["a", "a", *"bc" * 15, "b"]})
    for model in (mle.OrdinalMixed("y ~ g", data), mle.PoissonInverseGaussian("y ~ g", data.assign(y=data.y - 1))):
        assert 0 < assert_both_ways_agree(model.fit(), "rows", monkeypatch, 30) < 30


def test_boundaries_stay_on_the_arrays(monkeypatch):
    """Behaviour: a variance of 0 needs no table."""
    fit = mle.OrdinalMixed("y ~ x + (1 | g)", simulated(12, 6, sd=0.6)).fit()
    assert not fit.status and mle.bootstrap(fit, 20, **HERE).counts["boundary"] > 2
    assert assert_both_ways_agree(fit, "parametric", monkeypatch, 20, within=1e-3) == 20


def test_plain_nodes_start_afresh(monkeypatch):
    """Identity: with large clusters their likelihood has many peaks, and one near the start would hold it."""
    fit = mle.OrdinalMixed("y ~ x + (1 | g)", simulated(20, 24, sd=2.0)).fit(adaptive=False, nodes=10)
    assert assert_both_ways_agree(fit, "clusters", monkeypatch, 15) > 10


@pytest.mark.parametrize(("size", "sd", "quick"), [(20, 0.5, True), (3, 6.0, False)])
def test_the_fits_nodes_serve_only_where_they_are_as_good_as_exact(size, sd, quick, monkeypatch):
    """Identity: with huge effects in small clusters, each replicate needs a number of nodes of its own."""
    fit = mle.OrdinalMixed("y ~ x + (1 | g)", simulated(80, size, sd=sd, cuts=(-sd, 0, sd))).fit()
    assert (replicator_of(fit).warm_start is not None) == quick
    for method in ("parametric", "clusters"):
        assert assert_both_ways_agree(fit, method, monkeypatch, 20, within=1e-4 / (1 + 19 * quick)) == 20


def test_only_an_estimate_that_is_clear_of_its_boundaries_is_a_start():
    """Behaviour: 40 clusters hold their standard deviation three standard errors from 0, and 8 do not."""
    many, few = (mle.OrdinalMixed("y ~ x + (1 | g)", simulated(clusters)).fit() for clusters in (40, 8))
    assert many.spec.near(many.estimate) is not None and few.spec.near(few.estimate) is None and not few.status


def test_the_places_of_levels_are_counted_again(monkeypatch):
    """Identity: without its middle level, a factor's last one counts 2."""
    data = pd.DataFrame({"f": [*"a" * 15, "b", *"c" * 15], "y": [0, 1, 2, 5, 1] * 3 + [3] + [4, 9, 2, 14, 6] * 3})
    fit = mle.PoissonInverseGaussian("y ~ as.numeric(factor(f))", data).fit()
    assert assert_both_ways_agree(fit, "rows", monkeypatch, 8) == 0


def test_a_learnt_term_is_learnt_again(monkeypatch):
    """Behaviour: resampled rows have their own scale(x), as the manual says, and simulated ones keep the design."""
    fit = ratings("y ~ scale(x)").fit()
    assert [assert_both_ways_agree(fit, method, monkeypatch) for method in ("rows", "parametric")] == [0, 6]


@pytest.mark.parametrize("case", ["diet-probit-replicates", "smokeonset-mixor-class"])
def test_a_table_may_start_from_the_estimate(case, monkeypatch):
    """Identity: mismeasured covariates and censoring need a table, and their start changes nothing."""
    fit = case_model(case).fit()
    assert assert_both_ways_agree(fit, "parametric", monkeypatch, 2, within=1e-3) == 0


def test_a_survey_draws_weights():
    """Behaviour: its replicates are models of their own."""
    fit = case_model("apiclus1-clusters").fit()
    assert scheme(fit, "clusters")[0].refitted(replicator_of(fit), np.random.default_rng(0)) is None
