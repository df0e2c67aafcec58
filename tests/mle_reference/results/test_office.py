"""Tables for papers: fits side by side, and Word and Excel files, read back by other libraries."""

import docx
import numpy as np
import openpyxl
import pandas as pd
import pytest

import mle_reference as mle

LABELS = ["<r>x</r>", "=1+1", "+1", "@sum", "mailto:a@example.org", "a & b", "007", "τ ≥ 1", "{=A1}"]
TABLE = pd.DataFrame({"estimate": np.linspace(-1, 1, 9) / 3, "=note": LABELS}, pd.Index(LABELS, name="parameter"))


@pytest.fixture(scope="module")
def fits():
    formulas = {"Small": "rating ~ warm + (1 | judge)", "=Large": "rating ~ warm + contact + (1 | judge)"}
    return {name: mle.OrdinalMixed(text, mle.datasets.load("wine")).fit() for name, text in formulas.items()}


def word_rows(path):
    return [[cell.text for cell in row.cells] for row in docx.Document(path).tables[0].rows]


def test_labels_stay_text_in_word(tmp_path):
    """Identity: each label comes back as it was typed."""
    mle.export(TABLE, tmp_path / "t.docx", digits=2)
    header, *body = word_rows(tmp_path / "t.docx")
    assert header == ["parameter", "estimate", "=note"]
    assert [row[0] for row in body] == [row[2] for row in body] == LABELS
    assert [row[1] for row in body[::4]] == ["−0.33", "0.00", "0.33"]


def test_labels_stay_text_and_numbers_keep_their_digits_in_excel(tmp_path):
    """Identity: no label becomes a formula, a link or a number, and ``digits`` changes only what is shown."""
    mle.export(TABLE, tmp_path / "t.xlsx", digits=2)
    labels, numbers, notes = openpyxl.load_workbook(tmp_path / "t.xlsx").active.columns
    assert [cell.value for cell in labels[1:]] == [cell.value for cell in notes[1:]] == LABELS
    assert {(cell.data_type, cell.hyperlink) for cell in (*labels, *notes)} == {("s", None)}
    np.testing.assert_allclose([cell.value for cell in numbers[1:]], TABLE["estimate"], rtol=1e-15)
    assert numbers[1].number_format == "0.00"


def test_fits_stand_side_by_side(fits, tmp_path):
    """Identity: each number is its fit's, an absent parameter is blank, and a standard deviation has no p."""
    mle.export(fits, tmp_path / "t.xlsx")
    table = pd.read_excel(tmp_path / "t.xlsx", engine="openpyxl", header=None, index_col=0, skiprows=2)
    large = fits["=Large"]
    assert list(table.index) == [*large.params.index, "rows", "log-likelihood", "AIC", "BIC"]
    for first, fit in zip((1, 4), fits.values(), strict=True):
        np.testing.assert_allclose(table.loc[fit.params.index, first : first + 2], fit.table()[["estimate", "se", "p"]])
        assert table.loc["AIC", first] == pytest.approx(fit.aic)
    assert table.loc["contact", 1:3].isna().all() and np.isnan(table.loc["sd[Intercept|judge]", 6])
    mle.export(fits, tmp_path / "t.docx")
    assert word_rows(tmp_path / "t.docx")[0] == ["", *["Small"] * 3, *["=Large"] * 3]
    assert "(2) estimate" in mle.export(list(fits.values()))


def test_a_tables_notes_stand_under_it(fits, tmp_path):
    """Behaviour: a reader of the paper learns the scale and the adjustment."""
    mle.export(fits["=Large"].pairwise("warm", adjust="holm"), tmp_path / "t.docx")
    assert "latent scale" in " ".join(paragraph.text for paragraph in docx.Document(tmp_path / "t.docx").paragraphs)


def test_a_refused_table_leaves_the_old_file(tmp_path):
    """Behaviour: Word holds 63 columns."""
    (tmp_path / "t.docx").write_text("old")
    with pytest.raises(mle.InputError, match="xlsx"):
        mle.export(pd.DataFrame(np.ones((2, 70))), tmp_path / "t.docx")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]
