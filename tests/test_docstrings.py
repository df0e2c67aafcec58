"""Behaviour: all that users can call has a docstring in NumPy's style, and every example in one gives what it shows."""

import doctest
import inspect
import re

import pytest
from surface import parameters, surface

from mle_reference.families import FAMILIES

SURFACE = surface()
MAIN = ["mle.read_table", "mle.export", "mle.bootstrap", "mle.lr_test", "mle.pool", "bm.sample", "bm.crosscheck"]
MAIN += ["bm.build", *(f"mle.{name}" for name in FAMILIES.values())]
EXAMPLES = {doc: name for name, thing in reversed(SURFACE.items()) if ">>>" in (doc := inspect.getdoc(thing) or "")}


def lacking(name, thing):
    doc = inspect.getdoc(thing) or ""
    if not doc.strip() or doc.startswith(f"{name.split('.')[-1]}("):  # a dataclass makes one of its signature
        return ["a docstring"]
    made_by_users = inspect.isclass(thing) and hasattr(thing, "with_data")
    if not (made_by_users or (inspect.isroutine(thing) and callable(thing))):
        return []
    section = re.search(r"^Parameters\n-+\n(.*?)(?=^\w[\w ]*\n-+$|\Z)", doc, re.DOTALL | re.MULTILINE)
    heads = re.findall(r"^\S[^:\n]*", section[1], re.MULTILINE) if section else []
    described = set(re.findall(r"\w+", " ".join(heads)))
    found = [key for key, kind, _ in parameters(thing) if key not in described and not kind.startswith("VAR")]
    if not made_by_users and inspect.signature(thing).return_annotation is not None and "\nReturns\n---" not in doc:
        found.append("Returns")
    return found + ["Examples"] * (name in MAIN and ">>>" not in doc)


def test_every_public_docstring_has_its_arguments_and_what_it_returns():
    assert len(SURFACE) > 250 and set(MAIN) <= set(SURFACE)
    assert {name: found for name, thing in SURFACE.items() if (found := lacking(name, thing))} == {}


@pytest.mark.filterwarnings("ignore::mle_reference.FitWarning")
@pytest.mark.parametrize(
    "doc",
    [
        pytest.param(doc, id=name, marks=[pytest.mark.slow] * bool(re.search(r"bm\.(?!plots)", doc)))
        for doc, name in EXAMPLES.items()
    ],
)
def test_the_example_gives_what_it_shows(doc, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example, report = doctest.DocTestParser().get_doctest(doc, {}, EXAMPLES[doc], None, 0), []
    failed, tried = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(example, out=report.append)
    assert tried and not failed, "".join(report)
