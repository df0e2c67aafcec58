"""Readable labels of parameters, against labels that are written out here."""

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import mle_reference as mle
from mle_reference.results.labels import check_labels, parameter_labels


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(1)
    columns = {"y": rng.integers(0, 3, 120), "age": rng.uniform(20, 70, 120), "site": np.arange(120) % 10}
    return pd.DataFrame({**columns, "arm": rng.choice(["drug", "placebo"], 120), "dose": rng.choice([1, 2, 4], 120)})


def shown(model, labels=None):
    return {name: str(label) for name, label in parameter_labels(model.spec, labels).items()}


def test_terms_levels_and_references(data):
    model = mle.OrdinalMixed("y ~ arm * log(age) + C(dose) + (1 | site)", data, reference={"arm": "placebo"})
    labels = {"arm": "Treatment", "age": "Age", "site": "Clinic", "arm[placebo]": "usual care"}
    assert list(shown(model, labels).values()) == [
        "Threshold 0|1",
        "Threshold 1|2",
        "Treatment: drug vs usual care",
        "log(Age)",
        "dose: 2 vs 1",
        "dose: 4 vs 1",
        "Treatment × log(Age): drug",
        "SD by Clinic",
    ]


def test_other_parts_of_a_model(data):
    counts = shown(mle.NegativeBinomial("y ~ arm", data, inflation="age"), {"zero[Intercept]": "Baseline"})
    assert counts["y[arm[T.placebo]]"] == "arm: placebo vs drug"
    assert (counts["zero[age]"], counts["zero[Intercept]"]) == ("age (Zeros)", "Baseline (Zeros)")
    ratings = shown(mle.OrdinalMixed("y ~ I(age > 40)", data, nominal="arm", scale="dose"))
    assert {"age > 40", "arm, at 0|1: placebo vs drug", "dose (Scale)"} <= set(ratings.values())


def test_a_files_variable_labels_reach_a_saved_fit(data, tmp_path):
    pyreadstat.write_sav(data, tmp_path / "trial.sav", column_labels={"age": "Age in years", "dose": "Private"})
    mle.OrdinalMixed("y ~ age", mle.read_table(tmp_path / "trial.sav")).fit().save(tmp_path / "fit.json")
    assert shown(mle.load(tmp_path / "fit.json").model)["age"] == "Age in years"
    assert "Private" not in (tmp_path / "fit.json").read_text()


def test_a_misspelt_name_is_refused_and_a_whole_codebook_is_not(data):
    specs = [mle.OrdinalMixed("y ~ arm + age", data).spec]
    assert check_labels({"arm": "Treatment", "weight": "Weight"}, specs)
    for labels in ({"amr": "Treatment"}, {"age": "Age", "Arm": "Treatment"}):
        with pytest.raises(mle.InputError, match="Did you mean 'arm'"):
            check_labels(labels, specs)
