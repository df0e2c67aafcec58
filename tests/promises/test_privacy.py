"""What leaves in a summary, a saved file or a report. The tables are simulated, and each secret is searched for."""

import io

import numpy as np
import pandas as pd
import pytest
from matplotlib.text import Text

import bayes_models as bm
import mle_reference as mle
from bayes_models.checking import report

pytestmark = pytest.mark.filterwarnings("ignore::mle_reference.FitWarning")

MODELS = {
    "ordinal": lambda data: mle.OrdinalMixed("y ~ x + ward + (1 | id)", data),
    "gee": lambda data: mle.OrdinalGEE("y ~ x + ward", data, groups="id"),
    "counts": lambda data: mle.PoissonInverseGaussian("k + y ~ x + ward", data),
    "eiv": lambda data: mle.ErrorsInVariables("z ~ x + ward", data, error_var={"x": 0.1}),
}


@pytest.fixture(scope="module")
def patients():
    """Filtered, with names in its index and among its unused categories, and a missing value."""
    rng, ids = np.random.default_rng(1), np.arange(96) // 8
    x, effect = rng.normal(size=96), rng.normal(size=12)[ids]
    columns = {
        "y": np.digitize(x + effect + rng.logistic(size=96), [-1, 1]),
        "k": rng.poisson(np.exp(1 + effect)),
        "z": x + rng.normal(size=96),
        "x": np.r_[np.nan, x[1:]],
        "id": pd.Categorical.from_codes(ids, [*(f"patient{i}" for i in range(12)), "SECRET patient"]),
        "ward": pd.Categorical.from_codes(np.arange(96) % 2 * 2, ["east", "SECRET ward", "west"], ordered=True),
    }
    return pd.DataFrame(columns, pd.Index([f"SECRET {i}" for i in range(96)], name="name"))


def test_a_result_carries_the_readers_notes_on_its_own_columns_only(tmp_path):
    """Behaviour: the table's own notes keep all, and a skipped row is still reported, by its number."""
    rows = [f"{i % 3};{i % 7},5;{5550 + i * i};{i},5;{'Ann' if i % 2 else 'Bob'}" for i in range(30)]
    rows[3], rows[4] = "1;NA;SECRET remark;NA;ANN", "2;1,5;5;2,5;?"
    data = mle.read_table(io.StringIO("\n".join(["y;x;phone;hiv;who", "SECRET;mg;;;", *rows, "", "SECRET footnote"])))
    assert " ".join(data.attrs["notes"]).count("SECRET") == 3
    fit = mle.OrdinalMixed("y ~ x", data).fit()
    fit.save(tmp_path / "fit.json", labels=True)
    for text in (fit.summary(), (tmp_path / "fit.json").read_text(), mle.load(tmp_path / "fit.json").summary()):
        assert not [word for word in ("SECRET", "phone", "hiv", "Ann") if word in text]
    said = " ".join(fit.notes)
    assert all(part in said for part in ("commas in x.", "missing, in x (1).", "Skipped row 2 as", "Skipped row 34 as"))
    data.to_parquet(tmp_path / "data.parquet")  # pandas keeps the notes, as plain text
    assert "SECRET" not in mle.OrdinalMixed("y ~ x", pd.read_parquet(tmp_path / "data.parquet")).fit().summary()


@pytest.mark.parametrize("family", MODELS)
def test_a_saved_fit_has_no_index_and_no_unused_category(family, patients, tmp_path):
    """Identity: the numbers are the same without them, and labels=True restores both."""
    fit, path = MODELS[family](patients).fit(), tmp_path / "fit.json"
    fit.save(path)
    assert "SECRET" not in path.read_text()
    again = mle.load(path)
    pd.testing.assert_frame_equal(again.table(), fit.table())
    np.testing.assert_allclose(again.predict(), fit.predict())
    assert again.predict().index.tolist() == list(range(1, 96))
    fit.save(path, labels=True)
    pd.testing.assert_frame_equal(mle.load(path).model.data, fit.model.data)
    assert mle.load(path).summary() == fit.summary()


@pytest.mark.parametrize("formula", ["y ~ as.numeric(ward)", "y ~ I(ward > 'SECRET ward')", "ward ~ x"])
def test_a_scale_keeps_its_unused_levels(formula, patients, tmp_path):
    """Identity: here an unused level shapes the model."""
    fit = mle.OrdinalMixed(formula, patients).fit()
    fit.save(tmp_path / "fit.json")
    again = mle.load(tmp_path / "fit.json")
    np.testing.assert_allclose(again.predict(patients[1:]), fit.predict(patients[1:]))
    assert again.summary() == fit.summary()


@pytest.mark.sampling
@pytest.mark.parametrize("family", ["ordinal", "counts", "eiv"])
def test_a_saved_posterior_has_neither(family, patients, tmp_path):
    """Identity: also where draws belong to rows."""
    post, path = (
        bm.sample(MODELS[family](patients), draws=50, chains=1, seed=1, progress=False, retry=False),
        tmp_path / "post.nc",
    )
    post.save(path)
    assert b"SECRET" not in path.read_bytes()
    again = bm.load(path)
    pd.testing.assert_frame_equal(again.table(), post.table())
    np.testing.assert_allclose(again.loo().elpd, post.loo().elpd)
    post.save(path, labels=True)
    assert bm.load(path).summary() == post.summary() and bm.load(path).model.data.index.equals(post.model.data.index)


@pytest.mark.slow
@pytest.mark.sampling
def test_a_report_numbers_the_clusters(patients, tmp_path, monkeypatch):
    """Behaviour: in its text and in the text of every plot, unless labels are asked for."""
    drawn, path = [], tmp_path / "report.html"

    def picture(figure):
        drawn.extend(text.get_text() for text in figure.findobj(Text))
        return "", 1

    monkeypatch.setattr(report, "_picture", picture)
    table = patients.assign(id=patients["id"].astype(str).mask(np.arange(96) == 5, "PATIENT0"))
    read = mle.read_table(io.StringIO(table.to_csv())).set_index("name")
    read["ward"] = patients["ward"]
    check = bm.crosscheck(MODELS["ordinal"](read), draws=50, chains=2, seed=1, progress=False)
    check.report(path)
    shown = " ".join([path.read_text(), *drawn])
    assert "no. 1" in drawn and "differ only in case" in shown
    assert "SECRET" not in shown and "patient" not in shown.lower()
    check.report(path, labels=True)
    assert "patient11" in drawn and "SECRET ward" in path.read_text()
