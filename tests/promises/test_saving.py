"""Saved fits and posteriors come back whole. The files in saved/ are never rewritten, and must always open."""

import json
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import case_model

import bayes_models as bm
import mle_reference as mle
from mle_reference.results import saving

SAVED = Path(__file__).parent / "saved"
CASES = {"ordinal": "wine-logit", "gee": "respiratory-robust", "pig": "hiv-aids", "eiv": "corn-adjusted"}
each_family = pytest.mark.parametrize("family", CASES)


def assert_same(one, other):
    assert one.summary() == other.summary()
    pd.testing.assert_frame_equal(one.table(), other.table())
    pd.testing.assert_frame_equal(one.predict(interval=True), other.predict(interval=True))


@each_family
def test_a_fit_summarises_and_predicts_the_same(family, tmp_path):
    fit = case_model(CASES[family]).fit()
    fit.save(tmp_path / "fit.json")
    assert_same(fit, mle.load(tmp_path / "fit.json"))


def test_labels_transforms_dropped_rows_and_the_index_survive(tmp_path):
    data = mle.datasets.load("wine").rename(columns={"judge": "class"}).set_axis([f"row {i}" for i in range(72)])
    data["rating"] = pd.Categorical.from_codes(data["rating"] - 1, ["None", "<b>", "a|b", "=1+1", "ü/é"], ordered=True)
    data["x"] = np.r_[np.nan, np.sqrt(np.arange(71))]
    fit = mle.OrdinalMixed("rating ~ C(warm) + scale(x) + (1 | class)", data, reference="last").fit()
    fit.save(tmp_path / "fit.json", labels=True)
    assert_same(fit, mle.load(tmp_path / "fit.json"))


@pytest.mark.sampling
@each_family
def test_a_posterior_summarises_and_predicts_the_same(family, tmp_path):
    post = bm.sample(case_model(CASES[family]), seed=1, progress=False)
    post.save(tmp_path / "post.nc")
    again = bm.load(tmp_path / "post.nc")
    assert again.summary() == post.summary()
    new, how = post.model.data.head(2), {"x": "true"} if family == "eiv" else {}
    pd.testing.assert_frame_equal(again.predict(new, interval=True, **how), post.predict(new, interval=True, **how))
    pd.testing.assert_frame_equal(again.prior_sensitivity(), post.prior_sensitivity())
    assert_same(again.fit, post.fit)


@each_family
@pytest.mark.parametrize("kind", ["v1.json", "v2.json", pytest.param("v1.nc", marks=pytest.mark.sampling)])
def test_files_of_every_format_version_open(family, kind):
    """The expected figures were recorded when the files were written."""
    expected = json.loads((SAVED / "expected.json").read_text())[f"{family}-{kind}"]
    result = (mle.load if kind.endswith("json") else bm.load)(SAVED / f"{family}-{kind}")
    assert result.table().iloc[:, 0].to_dict() == pytest.approx(expected["values"], rel=1e-12)
    predictions = result.predict()
    if kind.endswith("nc"):  # the figures are means over the draws, where `predict` gives medians
        quantity = result.spec.predictor(result.spec.data)
        predictions = np.mean(list(result._each_value(quantity)), axis=0)
    np.testing.assert_allclose(np.ravel(predictions)[:6], expected["predictions"], rtol=1e-6)
    assert all(name in result.summary() for name in expected["values"])


def test_a_version_1_fit_of_a_raw_cubic_gets_the_errors_of_the_centred_model():
    """Identity: version 1 kept only the covariance's matrix, which has lost the digits that predictions need."""
    fit = mle.load(SAVED / "cubic-v1.json")
    assert fit.params.tolist() == json.loads((SAVED / "cubic-v1.json").read_text())["params"]
    centred = fit.model.with_data(fit.model.data.assign(year=lambda rows: rows["year"] - 2018)).fit()
    np.testing.assert_allclose(fit.predict(interval=True)["se"], centred.predict(interval=True)["se"], rtol=1e-3)


def test_a_version_1_fit_of_a_misread_formula_is_fitted_again_and_says_so():
    """Identity: its release took a sum of comparisons for a logical or. The right fit is that of the sum's column."""
    with pytest.warns(mle.FitWarning, match="fitted again"):
        fit = mle.load(SAVED / "comparisons-v1.json")
    data = fit.model.data.assign(both=lambda rows: 1 * (rows["treated"] > 0) + (rows["visit"] > 2))
    np.testing.assert_allclose(fit.params, mle.OrdinalMixed("status ~ both", data).fit().params, rtol=1e-6)


def resealed(change):
    body = saving.unseal((SAVED / "ordinal-v1.json").read_text(), saving.FORMAT, saving.VERSION)
    change(body)
    return saving.seal(saving.FORMAT, saving.VERSION, body)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda text: text[: len(text) // 2], "damaged"),
        (lambda text: "", "damaged"),
        (lambda text: "[1, 2]", "damaged"),
        (lambda text: text.replace('"llf": -81', '"llf": -71'), "changed after it was saved"),
        (lambda text: text.replace('"version": 1', '"version": 99'), "Upgrade"),
        (lambda text: resealed(lambda body: body["model"].update(family="os")), "no family"),
    ],
)
def test_a_bad_fit_file_gets_a_clear_error(damage, message, tmp_path):
    (tmp_path / "fit.json").write_text(damage((SAVED / "ordinal-v1.json").read_text()))
    with pytest.raises(mle.InputError, match=message):
        mle.load(tmp_path / "fit.json")


@pytest.mark.parametrize("term", ["open('ran', 'w')", "I(__import__('os').mkdir('ran'))", "np.save('ran', warm)"])
def test_a_formula_in_a_file_runs_no_code(term, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("fit.json").write_text(resealed(lambda body: body["model"].update(formula=f"rating ~ {term}")))
    with pytest.raises(mle.InputError, match="formula"):
        mle.load("fit.json")
    assert os.listdir() == ["fit.json"]


@pytest.mark.sampling
def test_a_bad_posterior_file_gets_a_clear_error(tmp_path):
    import h5py

    path, whole = tmp_path / "post.nc", (SAVED / "eiv-v1.nc").read_bytes()
    path.write_bytes(whole[: len(whole) // 2])
    with pytest.raises(mle.InputError, match="damaged"):
        bm.load(path)
    path.write_bytes(whole)
    with pytest.raises(mle.InputError, match=r"opens with bm\.load"):
        mle.load(path)
    with h5py.File(path, "r+") as file:
        file["posterior/nitrogen"][0, 0] = 5.0
    with pytest.raises(mle.InputError, match="draws changed"):
        bm.load(path)
    with h5py.File(path, "r+") as file:
        file.attrs["bayes_models"] = file.attrs["bayes_models"].replace('"version": 1', '"version": 99')
    with pytest.raises(mle.InputError, match="Upgrade"):
        bm.load(path)


def test_a_save_that_fails_leaves_the_old_file(tmp_path, monkeypatch):
    def interrupted(path, text, **_):
        path.write_bytes(text[:10].encode())
        raise KeyboardInterrupt

    fit = mle.load(SAVED / "eiv-v1.json")
    (tmp_path / "fit.json").write_text("old")
    monkeypatch.setattr(Path, "write_text", interrupted)
    with pytest.raises(KeyboardInterrupt):
        fit.save(tmp_path / "fit.json")
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("fit.json", "old")]
