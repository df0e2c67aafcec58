"""Behaviour of the source itself: no circles, one layout for all families, and interfaces that are named and typed."""

import ast
import subprocess
import sys
from graphlib import TopologicalSorter
from importlib.resources import files
from pathlib import Path

import grimp
import pytest

from mle_reference.families import FAMILIES, model_class
from mle_reference.regression.model import RegressionModel

PACKAGES = ("mle_reference", "bayes_models")
FAMILY_FILES = {"mle_reference": ("model",), "bayes_models": ("plots", "options")}
# A family outside the regression core has these too.
ESTIMATOR_FILES = {
    "mle_reference": ("spec", "arrays", "estimate", "search", "predict", "diagnostics", "result"),
    "bayes_models": ("graph", "priors", "integrated", "sampled"),
}


def nodes(kind):
    for package in PACKAGES:
        for path in sorted(Path(str(files(package))).rglob("*.py")):
            tree = ast.parse(path.read_text(encoding="utf-8"))
            yield from ((f"{path}:{node.lineno}", node) for node in ast.walk(tree) if isinstance(node, kind))


def test_there_is_no_import_circle_counting_imports_for_types_and_in_functions():
    graph = grimp.build_graph(*PACKAGES, cache_dir=None)
    imports = {module: graph.find_modules_directly_imported_by(module) for module in graph.modules}
    assert len(list(TopologicalSorter(imports).static_order())) > 200


@pytest.mark.parametrize("package", PACKAGES)
@pytest.mark.parametrize("family", FAMILIES)
def test_each_family_has_the_same_files(package, family):
    present = {path.name for path in files(f"{package}.families.{family}").iterdir()}
    own = () if issubclass(model_class(family), RegressionModel) else ESTIMATOR_FILES[package]
    assert {f"{name}.py" for name in (*FAMILY_FILES[package], *own)} <= present


def test_only_its_registration_names_the_negative_binomial():
    graph = grimp.build_graph("mle_reference", cache_dir=None)
    importers = graph.find_modules_that_directly_import("mle_reference.responses.negative_binomial")
    assert importers == {"mle_reference.families.negbin.model"}


def test_few_private_names_of_other_objects_are_used():
    def private(name):
        """A named tuple's ``_replace`` and a notebook's ``_repr_html_`` are public, whatever they look like."""
        return name.startswith("_") and not name.endswith("_") and name != "_replace"

    own = ("self", "cls", "super()")
    uses = [at for at, node in nodes(ast.Attribute) if private(node.attr) and ast.unparse(node.value) not in own]
    uses += [at for at, node in nodes(ast.ImportFrom) for alias in node.names if private(alias.name)]
    assert len(uses) < 25, uses


def test_no_model_fit_or_arrays_argument_is_any():
    named = [(at, node) for at, node in nodes(ast.arg) if node.arg in ("model", "fit", "arrays", "spec")]
    assert len(named) > 100
    assert [at for at, node in named if node.annotation and "Any" in ast.unparse(node.annotation).split(" | ")] == []


def test_the_options_and_the_plots_of_a_fit_do_not_load_pymc():
    modules = ["cli.app", "plots.common", *(f"families.{family}.plots" for family in FAMILIES)]
    code = "".join(f"import bayes_models.{name}; " for name in modules) + "import sys; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    assert not {"pymc", "pytensor", "arviz", "nutpie"} & set(loaded)
