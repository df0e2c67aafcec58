"""Behaviour: every pair of a regression's features gives a model that can be fitted, or is refused as the manual says.

The list of refused pairs is the table under "What does not combine" in docs/choosing.md, and nowhere else.
"""

import re
from functools import cache
from itertools import combinations
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import mle_reference as mle

pytestmark = pytest.mark.filterwarnings("ignore::mle_reference.FitWarning")

# A feature has keywords, and may add "terms" to the formula, or replace its response.
GROUPED = ("(1 | school)",)
COMMON = {
    "an offset": {"terms": ("offset(o)",)},
    "a random intercept": {"terms": GROUPED},
    "a random slope": {"terms": (*GROUPED, "(0 + v | school)")},
    "nested groupings": {"terms": (*GROUPED, "(1 | room)")},
    "crossed groupings": {"terms": (*GROUPED, "(1 | item)")},
    "`weights`": {"weights": "repeats"},
    "`groups`": {"groups": "district"},
    "`sampling_weights`": {"sampling_weights": "drawn"},
    "`strata`": {"groups": "district", "strata": "stratum"},
    "`replicate_weights`": {
        "sampling_weights": "drawn",
        "replicate_weights": [f"drawn{r}" for r in range(8)],
        "replicate_scale": "jackknife",
    },
    "a mismeasured covariate": {"error_var": {"x": 0.1}},
}
REPEATED = {"`group_weights`": {"terms": GROUPED, "group_weights": "copies"}}
LATENT = {**REPEATED, "the cauchit link": {"link": "cauchit"}}
RATINGS = {
    "the probit link": {"link": "probit"},
    '`odds="sequential"`': {"odds": "sequential"},
    '`odds="adjacent"`': {"odds": "adjacent"},
    "`nominal`": {"nominal": "arm"},
    "`scale`": {"scale": "v"},
    "`thresholds`": {"thresholds": "equidistant"},
    "`censored`": {"censored": "open"},
}
SUCCESSES = {
    "`trials`": {"response": "share", "trials": "n"},
    "an effect for each row": {"response": "share", "trials": "n", "terms": ("(1 | row)",)},
}
COUNTS = {
    **REPEATED,
    "several counts": {"response": "count + calls"},
    "`own_dispersion`": {"response": "count + calls", "own_dispersion": True},
    '`variance="linear"`': {"variance": "linear"},
    "`dispersion`": {"dispersion": "arm"},
    "`inflation`": {"inflation": "1"},
    "`hurdle`": {"hurdle": "1"},
    "`tau=0`": {"tau": 0},
}
# A normal response has no weights but a survey's, and without a feature of the core it needs a stated error.
MEASUREMENTS = {name: own for name, own in COMMON.items() if name != "`weights`"}
MEASUREMENTS["an offset"] = COMMON["an offset"] | COMMON["a mismeasured covariate"]
FAMILIES = {
    "OrdinalMixed": ("rating", COMMON | LATENT | RATINGS),
    "ErrorsInVariables": ("count", {**MEASUREMENTS, "`censored`": {"censored": "side"}}),
    "Binomial": ("yes", COMMON | LATENT | SUCCESSES),
    "NegativeBinomial": ("count", COMMON | COUNTS),
    "PoissonInverseGaussian": ("count", COMMON | COUNTS),
}


@cache
def pupils():
    """Simulated: 4 strata of 2 districts of 2 schools of 2 rooms, whose 5 pupils each meet one of 5 items."""
    rng, row = np.random.default_rng(3), np.arange(160)
    school, district = row // 10, row // 20
    d = pd.DataFrame({"row": row, "item": row % 5, "room": row // 5, "school": school, "district": district})
    d = d.assign(stratum=row // 40, arm=rng.integers(0, 2, 160), n=6, open=row % 11 == 0, repeats=1 + row % 7 // 6)
    d = d.assign(side=(row % 13 == 0) * -1, copies=1 + school % 2, drawn=rng.uniform(1, 2, 16)[school])
    d["x"], d["v"], d["o"] = rng.normal(size=(3, 160)) * [[1], [0.5], [0.1]]
    effects = sum(rng.normal(0, 0.5, d[name].nunique())[d[name]] for name in ("school", "room", "item"))
    eta = 0.5 * d.x + effects + rng.normal(0, 0.5, 16)[school] * d.v
    d["rating"] = np.digitize(1.5 * eta + rng.logistic(size=160), [-1.3, 0, 1.3])
    d["yes"], d["share"] = d.rating > 1, rng.binomial(6, 1 / (1 + np.exp(-eta - rng.normal(size=160)))) / 6
    d["count"], d["calls"] = rng.poisson(
        np.exp(1.2 + eta.to_numpy()) * rng.gamma(5, 0.2, (2, 160)) * rng.gamma(5, 0.2, 160)
    )
    d["count"] *= rng.random(160) > 0.15
    return d.assign(**{f"drawn{r}": d.drawn * (district != r) * 8 / 7 for r in range(8)})


@cache
def models(family):
    """By pair: its model, or why it is refused. Two values of one keyword make no pair."""
    (response, features), found = FAMILIES[family], {}
    for (first, one), (second, other) in combinations(features.items(), 2):
        if all(one[key] == other[key] for key in one.keys() & other.keys() - {"terms"}):
            keywords, terms = one | other, dict.fromkeys(["x", *one.get("terms", ()), *other.get("terms", ())])
            keywords.pop("terms", None)
            formula = f"{keywords.pop('response', response)} ~ {' + '.join(terms)}"
            try:
                found[first, second] = getattr(mle, family)(formula, pupils(), **keywords)
            except mle.InputError as error:
                found[first, second] = error
    return found


def listed():
    """Each row of the manual's table pairs every feature of its first cell with every one of its second."""
    page = (Path(__file__).parent.parent / "docs" / "choosing.md").read_text(encoding="utf-8")
    rows = re.findall(r"^\| (.+?) \| (.+?) \|", page.partition("## What does not combine")[2].partition("\n#")[0], re.M)
    return {frozenset([a, b]) for one, other in rows[1:] for a in one.split(", ") for b in other.split(", ")}


@pytest.mark.parametrize("family", FAMILIES)
def test_the_refused_pairs_are_those_in_the_manual(family):
    features, found = FAMILIES[family][1], models(family)
    refused = {frozenset(pair): str(each) for pair, each in found.items() if isinstance(each, mle.InputError)}
    expected = {pair for pair in listed() if pair <= set(features)}
    assert {pair: why for pair, why in refused.items() if pair not in expected} == {}
    assert expected == set(refused)


def test_the_manual_lists_only_features():
    assert set().union(*listed()) <= {name for _, features in FAMILIES.values() for name in features}


@pytest.mark.slow
@pytest.mark.parametrize("family", ["OrdinalMixed", "Binomial", "NegativeBinomial"])
def test_every_other_pair_is_fitted(family):
    """And it predicts and simulates. The two classes of counts differ only in their distribution."""
    failed = {}
    for pair, model in models(family).items():
        if isinstance(model, mle.InputError):
            continue
        try:
            fit = model.fit(nodes=3 if model.spec.variant else 1, inference="asymptotic")
            finite = np.isfinite(fit.bse.drop(list(fit.status))).all() and len(model.simulate(fit.params, 0))
            measured = {"x": "true"} if model.spec.variant else {}
            if not (
                fit.estimate.at_supremum
                and finite
                and np.isfinite(fit.predict(model.data[:2], **measured)).all(axis=None)
            ):
                failed[pair] = fit.notes
        except mle.InputError as error:
            failed[pair] = error
    assert failed == {}
