"""Notes are strings and records at once, and stay both wherever they go."""

import ast
import copy
import json
import pickle
import threading
import warnings
from operator import itemgetter
from pathlib import Path

import pandas as pd
import pytest
from support import CASES, case_model

import mle_reference as mle
from mle_reference.errors import Doubt, FitWarning, InputError, Note, muted, repeated, warn_of
from mle_reference.results.saving import seal, unseal

DOUBT = Doubt("x is unbounded.", "separation", advice="Raise ``maxiter=``.", parameters=["x"], columns="dose")


@pytest.mark.parametrize(
    "journey",
    [
        copy.copy,
        copy.deepcopy,
        *(lambda note, protocol=protocol: pickle.loads(pickle.dumps(note, protocol)) for protocol in (0, 2, 5)),
        lambda note: unseal(seal("test", 1, {"notes": [note]}), "test", 1)["notes"][0],
        lambda note: repeated([note])[0],
    ],
)
def test_a_note_keeps_its_text_and_its_record(journey):
    note = journey(DOUBT)
    assert note == "x is unbounded. Raise maxiter=."
    assert note.to_dict() == {
        "code": "separation",
        "severity": "warning",
        "parameters": ["x"],
        "columns": ["dose"],
        "text": note,
        "advice": "Raise maxiter=.",
    }
    assert note.worded(str.upper) == "x is unbounded. Raise MAXITER=."


def test_a_note_passes_through_pandas_and_json():
    table = pd.DataFrame({"a": [1, 2]})
    table.attrs["notes"] = (DOUBT,)
    assert table.round(1).iloc[:1].attrs["notes"][0].code == "separation"
    assert json.loads(json.dumps(table.attrs)) == {"notes": [DOUBT]}


def test_the_warning_carries_the_record_and_a_repeated_doubt_is_not_raised():
    with pytest.warns(FitWarning, match="^x is unbounded") as seen:
        warn_of([DOUBT, Note("Plain.", "plain"), *repeated([DOUBT])])
    assert [each.message.note.code for each in seen] == ["separation"]


def test_muting_is_by_code_and_for_one_thread():
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        with muted("separation"):
            warn_of([DOUBT, Doubt("Another.", "other")])
        with muted():
            warn_of([DOUBT])
            thread = threading.Thread(target=warn_of, args=[[Doubt("Elsewhere.", "thread")]])
            thread.start()
            thread.join()
    assert [each.message.note.code for each in seen] == ["other", "thread"]


def test_an_error_reads_without_its_marks_and_keeps_them_in_a_pickle():
    error = pickle.loads(pickle.dumps(InputError("The column `a b` needs ``levels=``.")))
    assert str(error) == "The column `a b` needs levels=."
    assert error.args[0].worded(str.upper) == "The column `a b` needs LEVELS=."


def source_nodes():
    root = Path(mle.__file__).parent.parent
    for path in (path for package in ("mle_reference", "bayes_models") for path in (root / package).rglob("*.py")):
        yield from ((path.name, node) for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))))


def is_text(node):
    return isinstance(node, ast.JoinedStr) or (isinstance(node, ast.Constant) and isinstance(node.value, str))


def test_the_source_gives_every_note_a_code_and_never_reads_its_english():
    faults = []
    for name, node in source_nodes():
        if isinstance(node, ast.Call):
            called = ast.unparse(node.func)
            uncoded = called in ("Note", "Doubt") and len(node.args) == 1
            plain = called.endswith("notes.append") and is_text(node.args[0])
            faults += [(name, node.lineno)] * (uncoded or plain or called in ("note.startswith", "note.endswith"))
        elif isinstance(node, ast.Compare) and is_text(node.left):
            faults += [(name, node.lineno)] * (ast.unparse(node.comparators[0]) in ("note", "doubt"))
    assert faults == []


@pytest.mark.filterwarnings("ignore::mle_reference.FitWarning")
@pytest.mark.parametrize(
    "case",
    [case for case in CASES if case["data"] in mle.datasets.names() and "~ 1" not in str(case["formula"])],
    ids=itemgetter("name"),
)
def test_every_note_of_a_model_with_a_hole_and_a_stopped_search_is_a_record(case):
    whole = case_model(case)
    holed = whole.spec.source.assign(**{whole.spec.covariates[0]: lambda t: t[whole.spec.covariates[0]].iloc[1:]})
    notes = type(whole)(case["formula"], holed, **case["model"]).fit(**case["fit"] | {"maxiter": 1}).notes
    assert "dropped_rows" in {note.code for note in notes}
    assert all(note.code != "unknown" and "``" not in note for note in notes)
    assert all(note.severity in ("info", "warning", "error") for note in notes)
