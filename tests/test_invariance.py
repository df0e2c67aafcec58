"""Identities: no number that a result gives depends on how the same data were written down.

Every reference case lends its model, which gains a simulated number and a simulated factor. So a new family, option or
method is under test as soon as it exists. The first small case of each family is quick, and the others are slow.
"""

import inspect
import json
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from net import (
    FACTOR,
    LEVELS,
    NUMBER,
    at_old_origin,
    calls,
    differences,
    everything,
    in_old_units,
    members,
    within_range,
)
from support import CASES, case_model

import bayes_models as bm
import mle_reference as mle
from mle_reference.families import FAMILIES

pytestmark = pytest.mark.filterwarnings("ignore::mle_reference.FitWarning")

MOST_ROWS = 280
QUICK = [
    next(case for case in CASES if case["family"] == name and case["data"] in mle.datasets.names())
    for name in FAMILIES.values()
]


def features(case):
    """What a case asks of its family. Cases that differ only in their data, link or search would test the same code."""
    formula, named = str(case["formula"]), ("correlation", "thresholds", "cov")
    options = {**case["model"], "cov": case["fit"].get("cov"), "link": None}
    found = {(key, str(value) if key in named else "") for key, value in options.items()}
    found |= {sign for sign in ("|", "||", "(1 +", "/", ") + (") if sign in formula}
    return {(case["family"], feature) for feature in found}


def with_new_features(cases, seen):
    for case in cases:
        if not features(case) <= seen:
            seen |= features(case)
            yield case


OTHERS = list(with_new_features(CASES, set().union(*map(features, QUICK))))
# By call, or by keyword of a model: the cases, or whole families, that are meant to refuse it.
REFUSALS = json.loads((Path(__file__).parent / "helpers" / "refusals.json").read_bytes())


class Study:
    """A case's model on at most `MOST_ROWS` of its rows, with the two covariates more."""

    def __init__(self, case, seed):
        rng, original = np.random.default_rng(seed), case_model(case)
        self.case, self.options, self.groups = case, original.options, list(original.spec.group_columns)
        table = original.spec.source
        if len(table) < 30:  # too few for three more coefficients
            more = (original.simulate(original.fit().params, rng) for _ in range(4))
            table = pd.concat([table, *more], ignore_index=True)[table.columns]
        # Half of the salamanders' sites have no finite estimate of an inflation.
        if len(table) > MOST_ROWS and case["name"] != "salamanders-inflated":
            whole = self.groups and not self.options.get("strata")  # a stratum needs all its units
            units = table.groupby(self.groups).ngroup().to_numpy() if whole else np.arange(len(table))
            table = table[(rng.permutation(units.max() + 1) < max(12, units.max() * MOST_ROWS / len(table)))[units]]
        added = {NUMBER: rng.integers(-20, 20, len(table)) / 8, FACTOR: rng.permutation(np.resize(LEVELS, len(table)))}
        self.table = table.assign(**added).astype({FACTOR: "category"})
        formula = case["formula"]
        more = f" + {NUMBER} + {FACTOR}"
        self.formula = formula + more if isinstance(formula, str) else [text + more for text in formula]

    def model(self, table=None, **options):
        model_class = getattr(mle, self.case["family"])
        return model_class(self.formula, self.table if table is None else table, **{**self.options, **options})

    def fit(self, table=None, **options):
        return self.model(table, **options).fit(**{key: v for key, v in self.case["fit"].items() if key == "cov"})


def other_dtypes(table, factor_dtype):
    """The same values in other containers."""
    changed = {FACTOR: table[FACTOR].cat.rename_categories(factor_dtype)}
    changed[NUMBER] = table[NUMBER].astype("Float32")  # eighths lose nothing
    whole = [name for name in table.columns if table[name].dtype.kind == "i"]
    return table.assign(
        **changed, **{name: table[name].astype(["Int64", float][i % 2]) for i, name in enumerate(whole)}
    )


def mentions(names):
    return lambda key: any(name in part for part in key for name in names)


def levels_at_zero(fit, column):
    """The parameters that describe the point where a covariate is 0 or at its reference level."""
    kinds = ("threshold", "intercept")
    names = [p.name for p in fit.spec.parameters if p.kind in kinds or p.name.startswith("mean[")]
    implied = fit.thresholds().index if fit.model.options.get("thresholds") else ()
    return [*(name for name in names if f"~{column}" not in name), "Intercept", *implied]


def described(change, found):
    return found and f"{change} changes {len(found)} numbers, such as {list(found.items())[:: len(found) // 6 + 1]}"


def assert_same(change, one, other, **rules):
    assert not (failure := described(change, differences(one, other, **rules))), failure


def assert_no_new_refusal(case, found):
    """A call that is refused gives no number to compare, so each such call must be expected."""
    refused = {f"{key[0]} {key[1]}".strip() for key in found if key[-1] == "refused"}
    new = [call for call in sorted(refused) if not {case["name"], case["family"]} & set(REFUSALS.get(call, ()))]
    assert not new, f"{case['name']} refuses {new}. If it should, say so in helpers/refusals.json"


def changes_of(study, fit, tmp_path, thorough):
    """Each way of writing the data anew: its name, the fit to that, and how to set its numbers beside the first."""
    table = study.table
    fit.save(tmp_path / "fit.json", labels=True)
    yield "Saving", mle.load(tmp_path / "fit.json"), {"rtol": 1e-9}
    for dtype in (str, float)[: 1 + thorough]:
        yield f"The dtype {dtype.__name__}", study.fit(other_dtypes(table, dtype)), {}
    if not any(note.code == "no_time" for note in fit.notes):
        yield "Shuffling", study.fit(table.sample(frac=1, random_state=1)), {"random": False}
    for origin in (1.7e9, 2020)[: 1 + thorough]:
        rules = {"skip": mentions(levels_at_zero(fit, NUMBER)), "back": partial(at_old_origin, origin=origin)}
        yield f"The origin {origin:g}", study.fit(table.assign(**{NUMBER: table[NUMBER] + origin})), rules
    for unit in (1e-6, 1e6, 0.01)[: 2 + thorough]:
        rules = {"unit": unit, "back": partial(in_old_units, unit=unit)}
        yield f"The unit {unit:g}", study.fit(table.assign(**{NUMBER: table[NUMBER] * unit})), rules
    reference = {**(study.options.get("reference") or {}), FACTOR: 10}
    yield (
        "The reference",
        study.fit(reference=reference),
        {"skip": mentions([f"{FACTOR}[", *levels_at_zero(fit, FACTOR)])},
    )


@pytest.mark.parametrize(
    ("case", "thorough"),
    [
        *(pytest.param(case, False, id=case["name"]) for case in QUICK),
        *(pytest.param(case, True, id=f"{case['name']}-thorough", marks=pytest.mark.slow) for case in QUICK),
        *(pytest.param(case, False, id=case["name"], marks=pytest.mark.slow) for case in OTHERS),
    ],
)
def test_nothing_changes_with_how_the_data_are_written(case, thorough, tmp_path):
    study = Study(case, 1 + thorough)
    fit = study.fit()
    assert fit.converged
    expected, failures = everything(fit), []
    assert len({key[0] for key in expected if key[-1] != "refused"}) > 20
    assert_no_new_refusal(case, expected)
    for change, other, rules in changes_of(study, fit, tmp_path, thorough):
        random, back = rules.pop("random", True), rules.pop("back", dict)
        own = {key: value for key, value in expected.items() if random or "seed" not in key[1].split()}
        own = within_range(own, rules.pop("unit", 1))
        failures += filter(None, [described(change, differences(own, back(everything(other, random)), **rules))])
    assert not failures, "\n".join(failures)


def has_to_spare(case, keyword):
    clustered = "|" in str(case["formula"]) or case["model"].get("groups")
    takes = keyword in inspect.signature(getattr(mle, case["family"])).parameters
    return takes and not case["model"].get(keyword) and (keyword == "weights" or clustered)


@pytest.mark.parametrize(
    ("case", "keyword"),
    [
        pytest.param(case, keyword, id=f"{keyword}-{case['name']}", marks=[pytest.mark.slow] * (case not in QUICK))
        for case in (*QUICK, *OTHERS)
        for keyword in ("weights", "group_weights")
        if has_to_spare(case, keyword)
    ],
)
def test_weights_give_what_repeats_give(case, keyword):
    study = Study(case, 1)
    table, clusters = study.table, study.groups or list(study.model().spec.crossed)
    units = (
        table.groupby(clusters).ngroup() if keyword == "group_weights" else pd.Series(range(len(table)), table.index)
    )
    counts = 1 + units % 3 // 2
    copies = table[counts == 2]
    if keyword == "group_weights":
        table = table.assign(**{clusters[-1]: pd.factorize(table[clusters[-1]], sort=True)[0]})
        copies = table[counts == 2].assign(**{clusters[-1]: lambda rows: rows[clusters[-1]] + 10**6})
    if case["name"] in REFUSALS.get(f"{keyword}=", ()):
        with pytest.raises(mle.InputError, match="weights"):
            study.fit(table.assign(count_w=counts), **{keyword: "count_w"})
        return
    weighted = study.fit(table.assign(count_w=counts), **{keyword: "count_w"})
    repeated = study.fit(pd.concat([table, copies.set_axis(copies.index + 10**6)]))
    assert_same("Repeating", everything(weighted, random=False), everything(repeated, random=False))


@pytest.mark.sampling
@pytest.mark.slow
@pytest.mark.parametrize("case", QUICK, ids=lambda case: case["name"])
def test_a_posterior_changes_with_neither_a_dtype_nor_saving(case, tmp_path):
    study = Study(case, 1)
    one, other = (
        bm.sample(study.model(table), 50, chains=2, seed=1, progress=False)
        for table in (study.table, other_dtypes(study.table, str))
    )
    expected = everything(one)
    assert_same("A dtype", expected, everything(other), rtol=1e-9)
    one.save(tmp_path / "posterior.nc", labels=True)
    assert_same("Saving", expected, everything(bm.load(tmp_path / "posterior.nc")), rtol=1e-9)


@pytest.mark.parametrize("case", QUICK, ids=lambda case: case["name"])
def test_no_flag_or_choice_takes_stray_text(case):
    fit, tried = Study(case, 1).fit(), 0
    for name in (name for name in members(fit) if inspect.ismethod(getattr(fit, name))):
        for base in calls(fit, name)[:1]:
            given = {key: value(fit) if callable(value) else value for key, value in base.items()}
            for key, parameter in inspect.signature(getattr(fit, name)).parameters.items():
                if parameter.kind is not parameter.VAR_KEYWORD:
                    with pytest.raises(mle.InputError), warnings.catch_warnings():
                        getattr(fit, name)(**{**given, key: "no such thing"})
                        pytest.fail(f"{name} took {key}='no such thing'")
                    tried += 1
    assert tried > 30


def test_the_net_catches_a_standard_error_that_depends_on_the_origin(monkeypatch):
    """A planted error: the covariance's root taken on the user's scale."""
    from mle_reference.numerics.covariance import Covariance

    monkeypatch.setattr(Covariance, "carried", lambda inner, change: Covariance.of(change @ inner @ change.T))
    study = Study(QUICK[1], 1)
    fit, shifted = study.fit(), study.fit(study.table.assign(**{NUMBER: study.table[NUMBER] + 1.7e9}))
    found = differences(everything(fit), everything(shifted), skip=mentions([NUMBER, *levels_at_zero(fit, NUMBER)]))
    assert {"predict", "means"} <= {key[0] for key in found}


@pytest.fixture(scope="module")
def in_two_units():
    study = Study(QUICK[0], 1)
    return everything(study.fit()), everything(study.fit(study.table.assign(**{NUMBER: study.table[NUMBER] * 10})))


@pytest.mark.parametrize("member", ["params", "cov_params", "pvalues", "marginal_effects", "descriptives", "ratios"])
@pytest.mark.parametrize("power", [-1, 1])
def test_the_net_catches_a_wrong_power_of_the_unit(in_two_units, member, power):
    """A planted error in one member's numbers."""
    expected, scaled = in_two_units
    planted = {key: value * 10.0 ** (power * (key[0] == member)) for key, value in scaled.items()}
    found = differences(expected, in_old_units(planted, 10))
    assert {key[0] for key in found} == {member}
    assert any(NUMBER in " ".join(key) for key in found)


def test_the_net_catches_a_new_refusal(in_two_units):
    """A planted error: the ratios are refused, whichever way the data are written."""
    with pytest.raises(AssertionError, match="ratios"):
        assert_no_new_refusal(QUICK[0], {**in_two_units[0], ("ratios", "", "refused"): 1.0})
