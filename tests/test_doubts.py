"""Behaviour: a number is never shown without its meaning and its doubts, on simulated and bundled data."""

import inspect
import io
import pickle
from dataclasses import replace
from functools import cache

import docx
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from matplotlib.text import Text
from net import FACTOR, LEVELS, NUMBER, calls, members

import bayes_models as bm
import mle_reference as mle
from mle_reference.errors import Note

pytestmark = pytest.mark.filterwarnings("ignore::mle_reference.FitWarning")

# These describe the data, or are draws.
NOT_ESTIMATES = {"descriptives", "crosstab", "quantile_residuals", "residuals", "predictive"}


def simulated():
    """Nobody at the factor's last level responds, and the clusters are all alike."""
    rng = np.random.default_rng(1)
    data = pd.DataFrame({FACTOR: np.resize(LEVELS, 120), NUMBER: rng.normal(size=120), "id": np.arange(120) // 6})
    some = data[FACTOR] < 10
    return data.astype({FACTOR: "category"}).assign(
        rating=rng.integers(0, 3, 120),
        never=some * rng.integers(0, 3, 120),
        count=rng.negative_binomial(2, 0.4, 120),
        even=np.resize([2, 3, 2, 3, 3, 2, 4, 3], 120),
        alike=np.resize([0, 1, 2, 2, 0, 1], 120),
        hours=rng.uniform(1, 3, 120),
        x=(x := rng.normal(size=120)) + rng.normal(0, 0.3, 120),
        y=x + rng.normal(size=120),
    )


DATA, TERMS = simulated(), f"{FACTOR} + {NUMBER}"
DOUBTFUL = {
    "ratings separated": ("separation", lambda: mle.OrdinalMixed(f"never ~ {TERMS}", DATA).fit()),
    "gee separated": ("separation", lambda: mle.OrdinalGEE(f"never ~ {TERMS}", DATA, groups="id").fit()),
    "counts separated": ("separation", lambda: mle.PoissonInverseGaussian(f"never ~ {TERMS}", DATA).fit()),
    "counts on a boundary": ("boundary", lambda: mle.PoissonInverseGaussian(f"even ~ {TERMS}", DATA).fit()),
    "ratings stopped": ("not_converged", lambda: mle.OrdinalMixed(f"rating ~ {TERMS}", DATA).fit(maxiter=0)),
    "counts stopped": ("not_converged", lambda: mle.PoissonInverseGaussian(f"count ~ {TERMS}", DATA).fit(maxiter=0)),
    "line, error overstated": (
        "boundary",
        lambda: mle.ErrorsInVariables(f"y ~ x + {TERMS}", DATA, error_var={"x": 0.8}).fit(),
    ),
    "mixed on a boundary": ("boundary", lambda: mle.OrdinalMixed(f"alike ~ {NUMBER} + (1 | id)", DATA).fit()),
}


@cache
def fit_of(name):
    return DOUBTFUL[name][1]()


def codes(result):
    return {note.code for note in (result.notes if hasattr(result, "pvalue") else result.attrs.get("notes", ()))}


def tables_of(result):
    """What each public method gives at its defaults, if that is a table or a test."""
    for name in (name for name in members(result) if name not in NOT_ESTIMATES | {"influence", "analysis", "loo"}):
        if inspect.ismethod(method := getattr(result, name)):
            for keywords in calls(result, name)[:1]:
                try:
                    found = method(**{k: v(result) if callable(v) else v for k, v in keywords.items() if k != "names"})
                except mle.InputError:
                    continue
                if isinstance(found, pd.DataFrame | pd.Series) or hasattr(found, "pvalue"):
                    yield name, found


def words(text):
    return " ".join(text.split())


def written_on(figure):
    return words(" ".join(text.get_text() for text in figure.findobj(Text) if text.get_gid() == "notes"))


def assert_records(notes):
    assert all(isinstance(note, Note) and note.code != "unknown" and "``" not in note for note in notes), notes


@pytest.mark.parametrize("name", list(DOUBTFUL)[:-1])
def test_every_table_of_a_doubtful_fit_prints_the_doubt(name):
    fit, code = fit_of(name), DOUBTFUL[name][0]
    assert_records(fit.notes)
    (doubt, *_), tables = (note for note in fit.notes if note.code == code), dict(tables_of(fit))
    assert len(tables) >= 7
    assert [method for method, table in tables.items() if doubt not in words(repr(table))] == []
    for table in tables.values():
        assert_records(table.notes if hasattr(table, "pvalue") else table.attrs["notes"])


def test_only_the_rows_in_doubt_are_marked():
    fit, unbounded = fit_of("ratings separated"), f"{FACTOR}[T.10]"
    assert fit.ratios()["status"].to_dict() == {f"{FACTOR}[T.5]": "", unbounded: "unbounded", NUMBER: ""}
    assert fit.means(FACTOR)["status"].tolist() == ["", "", "unbounded"]
    assert fit.pairwise(FACTOR, scale="odds_ratio")["status"].tolist() == ["", "unbounded", "unbounded"]
    assert fit.wald_test_terms()["status"].tolist() == ["unbounded", ""]
    assert set(fit_of("counts stopped").ratios()["status"]) == {"not converged"}
    mixed = fit_of("mixed on a boundary")
    assert mixed.icc()["status"].tolist() == ["boundary"]
    assert "status" not in mixed.ratios()


@pytest.mark.parametrize("ending", ["md", "tex", "csv", "docx", "xlsx"])
@pytest.mark.parametrize(("name", "mark"), [("ratings separated", "unbounded"), ("ratings stopped", "not converged")])
def test_every_format_has_the_mark_and_the_note(tmp_path, ending, name, mark):
    fit, path = fit_of(name), tmp_path / f"table.{ending}"
    for shown in (fit, fit.ratios(), fit.ratios()[["estimate", "status"]].round(2), [fit, fit]):
        mle.export(shown, path)
        if ending == "docx":
            document = docx.Document(path)
            cells = [cell.text for row in document.tables[0].rows for cell in row.cells]
            cells += [paragraph.text for paragraph in document.paragraphs]
        elif ending == "xlsx":
            cells = pd.read_excel(path, header=None, engine="calamine").astype(str).to_numpy().ravel()
        else:
            cells = path.read_text().replace("&", ",").replace("|", ",").replace("\\\\", ",").split(",")
        assert mark in [str(cell).strip() for cell in cells]
        assert ("No finite estimate exists" if mark == "unbounded" else "Do not report it") in " ".join(map(str, cells))


def test_a_csv_with_notes_is_still_one_table():
    ratios = fit_of("ratings separated").ratios()
    read = pd.read_csv(io.StringIO(mle.export(ratios, "csv")), index_col=0)
    np.testing.assert_allclose(read["estimate"], ratios["estimate"])
    assert read["notes"].dropna().tolist() == [" ".join(ratios.attrs["notes"])]


def test_tables_stay_pandas_and_keep_their_doubts():
    table, sound = fit_of("ratings separated").ratios(), mle.OrdinalMixed(f"rating ~ {TERMS}", DATA).fit()
    assert type(sound.table()) is pd.DataFrame
    kept = [table.round(2), table.T, table["estimate"], table.reset_index(), table.sort_values("estimate").head(1)]
    kept += [pickle.loads(pickle.dumps(table)), pd.concat([table, sound.ratios()]), np.log(table["estimate"])]
    assert all("Separation" in str(each) and "Separation" in each.to_string() for each in kept)
    assert "meaning" in codes(table) - codes(np.log(table["estimate"]))
    pd.testing.assert_frame_equal(sound.ratios(), pd.DataFrame(sound.ratios().to_dict()).rename_axis("odds ratio"))
    assert "Separation" not in table.to_csv()


def test_a_note_is_text_in_a_notebook():
    data = DATA.rename(columns={FACTOR: "<b>$x$"})
    page = mle.OrdinalMixed("never ~ `<b>$x$`", data).fit().ratios()._repr_html_()
    assert "Separation" in page
    assert "<b>" not in page


def test_a_table_says_what_it_means():
    wine = mle.OrdinalMixed("rating ~ warm + contact + (1 | judge)", mle.datasets.load("wine")).fit()
    assert "conditional" in str(wine.ratios())
    assert "conditional" in mle.export(wine.pairwise("warm", scale="odds_ratio"))
    assert "marginal odds ratio" in wine.contrast({"warm": 1}, {"warm": 0}, scale="odds_ratio")._repr_html_()
    for table in (wine.predict(scale="score"), wine.marginal_effects(scale="score"), wine.means("warm", scale="score")):
        assert "score numbers the categories" in str(table)
    assert "score numbers the categories" in written_on(bm.plots.means(wine, "warm", scale="score"))
    counts = mle.PoissonInverseGaussian(f"count ~ {FACTOR} + offset(log(hours))", DATA).fit()
    assert "mean exposure (hours)" in words(str(counts.means(FACTOR)))
    assert "mean exposure" not in words(str(counts.means(FACTOR, at={"hours": 1})))


def test_a_plot_has_the_doubt_below_it_also_on_given_axes():
    fit = fit_of("ratings stopped")
    for figure in (bm.plots.intervals(fit), bm.plots.means(fit, FACTOR, ax=Figure().add_subplot())):
        assert written_on(figure).count("The fit did not converge") == 1
    figure = bm.plots.category_probabilities(fit, NUMBER)
    figure.draw_without_rendering()
    (note,) = (text.get_window_extent() for text in figure.texts if text.get_gid() == "notes")
    assert 0 <= note.y0 < note.y1 <= min(ax.get_tightbbox().y0 for ax in figure.axes)
    assert note.x1 <= figure.bbox.x1


def test_pooled_and_bootstrapped_tables_keep_a_boundary():
    fit = fit_of("counts on a boundary")
    for result in (mle.pool([fit, fit]), mle.bootstrap(fit, 5, seed=1, progress=False)):
        assert_records(result.notes)
        assert result.table().loc["tau", "status"] == "boundary"
        assert all("boundary" in codes(table) for table in (result.table(), result.conf_int(), result.cov_params()))


def test_a_saved_fit_keeps_its_records_and_plain_notes_still_mark(tmp_path):
    fit = fit_of("ratings separated")
    fit.save(tmp_path / "fit.json")
    assert [note.to_dict() for note in mle.load(tmp_path / "fit.json").notes] == [note.to_dict() for note in fit.notes]
    earlier = type(fit)(fit.model, replace(fit.estimate, notes=tuple(map(str, fit.notes))))
    assert "No finite estimate exists" in str(earlier.ratios())


@pytest.mark.sampling
def test_every_table_and_plot_of_failed_chains_says_so(tmp_path):
    drawn = bm.sample(fit_of("ratings separated").model, 20, chains=2, seed=1, progress=False)
    drawn.save(tmp_path / "posterior.nc")
    posterior = bm.load(tmp_path / "posterior.nc")
    assert_records(posterior.notes)
    assert [note.to_dict() for note in posterior.notes] == [note.to_dict() for note in drawn.notes]
    tables = dict(tables_of(posterior))
    assert all({"chains_failed", "rests_on_prior"} <= codes(table) for table in tables.values())
    assert {*tables["table"]["status"], *tables["ratios"]["status"]} == {"chains failed"}
    assert "chains failed" in written_on(bm.plots.traces(posterior))


def test_a_noted_table_meets_a_plain_one_in_numpy():
    """Behaviour: either way round, with the doubt kept."""
    with pytest.warns(mle.FitWarning):
        table = mle.OrdinalMixed("rating ~ warm", mle.datasets.load("wine")).fit(maxiter=0).conf_int()
    for noted, plain in ((table, pd.DataFrame(table)), (table["upper"], pd.Series(table["upper"]))):
        for result in (np.hypot(noted, plain), np.hypot(plain, noted)):
            np.testing.assert_allclose(result, np.sqrt(2) * np.abs(plain.to_numpy()))
            assert "did not converge" in str(result)
