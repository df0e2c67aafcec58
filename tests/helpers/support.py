"""Outside data and outside figures for the tests."""

import json
import os
from pathlib import Path

import pandas as pd
import pytest

import mle_reference as mle

CASES = [case for path in sorted(Path(__file__).parent.glob("cases/*.json")) for case in json.loads(path.read_bytes())]


def table(name):
    """A bundled table, or another project's from the folder in BAYES_MODELS_REFERENCE_DATA."""
    if name in mle.datasets.names():
        return mle.datasets.load(name)
    path = Path(os.environ.get("BAYES_MODELS_REFERENCE_DATA", "")) / f"{name}.csv"
    if not path.is_file():
        pytest.skip(f"{name}.csv is another project's data: set BAYES_MODELS_REFERENCE_DATA (docs/validation.md)")
    return pd.read_csv(path)


def cases(*topics):
    """The published and independently computed fits of some topics, for parametrize."""
    return [pytest.param(case, id=case["name"]) for case in CASES if case["topic"] in topics]


def case_model(case):
    if isinstance(case, str):
        case = next(c for c in CASES if c["name"] == case)
    return getattr(mle, case["family"])(case["formula"], table(case["data"]), **case["model"])


def assert_matches(fit, case):
    result = fit.table(case["style"]) if case.get("style") else fit.table()
    if "llf" in case:
        assert fit.llf == pytest.approx(case["llf"], abs=case["atol"]["llf"])
    for key, column in (("params", "estimate"), ("bse", "se")):
        for name, value in case.get(key, {}).items():
            assert result.loc[name, column] == pytest.approx(value, abs=case["atol"][key]), (key, name)
