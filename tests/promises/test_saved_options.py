"""What release 13c5cfe saved, for each model and option, means the same today, whatever the defaults have become.

The files in saved/options/ are never rewritten. Their tables are simulated, but for Pearson's and York's points, and
expected.json holds what that release reported for each.
"""

import copy
import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import bayes_models as bm
import mle_reference as mle

pytestmark = pytest.mark.filterwarnings("ignore::mle_reference.FitWarning")

SAVED = Path(__file__).parent / "saved" / "options"
EXPECTED = json.loads((SAVED / "expected.json").read_text())
VERSION_3 = json.loads((SAVED.with_name("version3") / "expected.json").read_text())
RUN = {"workers": 1, "progress": False}
each_run = pytest.mark.parametrize("name", ["gee-default", "deming", "count-groups"])


def assert_table(table, expected):
    assert [str(label) for label in table.index] == expected["rows"]
    found = {str(column): values for column, values in table.items()}
    for column, values in expected["columns"].items():
        np.testing.assert_allclose(found[column], np.array(values, float), rtol=1e-5, atol=1e-10, err_msg=column)


def assert_as_released(result, expected):
    assert_table(result.table(), expected["table"])
    assert_table(
        result.predict(result.model.data.head(2), interval=True, **expected["predict"]), expected["prediction"]
    )
    assert set(expected["notes"]) <= set(map(str, result.notes))


@pytest.mark.parametrize("name", [name for name in EXPECTED if name.endswith("json")])
def test_a_fit_keeps_its_structure_covariance_and_intervals(name, tmp_path):
    """The release's own figures, on opening and after saving again in today's format."""
    expected, fit = EXPECTED[name], mle.load(SAVED / name)
    fit.save(tmp_path / "again.json")
    # For crossed groupings that release's "auto" was Laplace's approximation alone.
    options = expected["fit_options"] | ({"nodes": 1} if fit.spec.crossed else {})
    for opened in (fit, mle.load(tmp_path / "again.json")):
        assert_as_released(opened, expected)
        assert options.items() <= opened.estimate.options.items()
        assert (
            json.loads(json.dumps({key: opened.model.options[key] for key in expected["model_options"]}))
            == expected["model_options"]
        )


def test_a_crossed_fit_is_repeated_by_laplaces_approximation():
    """Identity: its own keywords give its numbers again, and today's default gives others."""
    fit = mle.load(SAVED / "ordinal-crossed-v2.json")
    assert fit.model.fit(**fit.options).llf == pytest.approx(fit.llf, abs=1e-8)
    assert abs(fit.model.fit().llf - fit.llf) > 0.01


def test_a_bootstrap_of_a_crossed_fit_resumes(tmp_path):
    """Identity: the release's replicates come back, and are those that Laplace's approximation gives today."""
    path = Path(shutil.copy(SAVED / "bootstrap-ordinal-crossed-v1.jsonl", tmp_path))
    fit = mle.load(SAVED / "ordinal-crossed-v2.json")
    resumed = mle.bootstrap(fit, 3, checkpoint=path, **RUN)
    assert resumed.seed == 5
    np.testing.assert_allclose(mle.bootstrap(fit, 3, seed=5, **RUN).draws, resumed.draws, atol=1e-5)


@pytest.mark.sampling
@pytest.mark.parametrize("name", [name for name in EXPECTED if name.endswith("nc")])
def test_a_posterior_keeps_its_intervals_and_its_fit(name):
    """The release's own figures, but for its estimates of predictions, which were means."""
    post, expected = bm.load(SAVED / name), copy.deepcopy(EXPECTED[name])
    columns = expected["prediction"]["columns"]
    expected["prediction"]["columns"] = {key: values for key, values in columns.items() if "estimate" not in key}
    assert_as_released(post, expected)
    assert_as_released(post.fit, EXPECTED[name]["fit"])


@each_run
def test_a_bootstrap_of_a_saved_fit_resumes_and_would_have_drawn_the_same(name, tmp_path):
    """Identity: the kept replicates come back exactly, and a fresh run with that seed repeats them."""
    path, fit = Path(shutil.copy(SAVED / f"bootstrap-{name}-v1.jsonl", tmp_path)), mle.load(SAVED / f"{name}-v2.json")
    kept = [json.loads(line)[1]["estimate"] for line in path.read_text().splitlines()[1:]]
    resumed = mle.bootstrap(fit, 4, checkpoint=path, **RUN)
    np.testing.assert_array_equal(resumed.draws[:3], kept)
    fresh = mle.bootstrap(fit, 4, seed=resumed.seed, **RUN)
    assert ((fresh.draws - resumed.draws).abs() < 1e-3 * fit.bse).all(axis=None)


@each_run
def test_a_study_of_coverage_of_a_saved_fit_resumes(name, tmp_path):
    """Behaviour: the kept replicates are counted, and the file is left as it is."""
    path, fit = Path(shutil.copy(SAVED / f"calibrate-{name}-v1.jsonl", tmp_path)), mle.load(SAVED / f"{name}-v2.json")
    before = path.read_text()
    assert len(bm.calibrate(fit, 3, checkpoint=path, **RUN).status) == 3
    assert path.read_text() == before


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.sampling] * name.endswith("nc")) for name in sorted(VERSION_3)]
)
def test_a_fit_of_version_3_and_a_posterior_of_version_2_open(name):
    """The figures that were recorded when the files in saved/version3/ were written, from simulated tables."""
    result = (bm.load if name.endswith("nc") else mle.load)(SAVED.with_name("version3") / name)
    assert_as_released(result, VERSION_3[name])
    assert "unknown" not in [note.code for note in result.notes]
