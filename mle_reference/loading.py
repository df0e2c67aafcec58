"""Open a saved fit, of this format version or an earlier one.

Loading builds the model again, so a formula from a file meets the same list of allowed syntax as a typed one.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from mle_reference.arrays import quiet
from mle_reference.contract.estimate import Estimate
from mle_reference.contract.former_names import former_groupings, renamed, respelt
from mle_reference.contract.model import Model
from mle_reference.errors import Doubt, InputError, Note, muted, reopening, repeated, warn_of
from mle_reference.families import model_class
from mle_reference.files import PathLike
from mle_reference.latent.levels import laplace_only
from mle_reference.numerics.covariance import Covariance
from mle_reference.progress import watched
from mle_reference.results.fit import Fit
from mle_reference.results.saving import FORMAT, VERSION, estimate_from, opening, table_from, unseal

_FORMULA_OPTIONS = ("nominal", "scale", "dispersion", "inflation", "hurdle")


@watched("Loading")
def load(path: PathLike) -> Fit:
    """Open a fit that `Fit.save` wrote, in this release or an earlier one. Nothing in the file is run as code.

    Parameters
    ----------
    path : str or Path
        The JSON file.

    Returns
    -------
    Fit
        The fit, with its model and data.
    """
    with opening(path):
        raw = Path(path).expanduser().read_bytes()
        if raw.startswith(b"\x89HDF"):
            raise InputError("it is a netCDF file. A saved posterior opens with bm.load")
        body = unseal(raw.decode("utf-8-sig"), FORMAT, VERSION)
        model = _built(body["model"])
        body = renamed(body, *new_names(model, body["model"]))
        return fit_from(model, body, body["model"]["names"])


def model_from(record: Mapping[str, Any]) -> Model[Fit]:
    """The inverse of `model_record`."""
    model = _built(record)
    if list(model.param_names) != renamed(record["names"], *new_names(model, record)):
        raise InputError("its parameters are not those of its model")
    return model


def new_names(model: Model[Fit], record: Mapping[str, Any]) -> tuple[dict[str, str], dict[str, str]]:
    """Today's names for those in a `model_record` that have changed: of groupings, and of parameters and effects."""
    if list(model.param_names) == record["names"]:
        return {}, {}
    groupings = {old: new for new, old in former_groupings(model).items()}
    formulas = [record["formula"], *(record["options"].get(key) for key in _FORMULA_OPTIONS)]
    if respelt(formulas) == formulas or len(record["names"]) != len(model.param_names):
        return groupings, {}
    names = dict(zip(renamed(record["names"], groupings, {}), model.param_names, strict=True))
    effects = {_effect_of(old): _effect_of(new) for old, new in names.items() if old.startswith("sd[")}
    return groupings, names | effects


def _effect_of(sd_name: str) -> str:
    return sd_name.removeprefix("sd[").rpartition("|")[0]


def fit_from(model: Model[Fit], record: Mapping[str, Any], names: Sequence[str] | None = None) -> Fit:
    """The fit in an `estimate_record`, whose parameters had these ``names``."""
    found = estimate_from(model.param_names if names is None else names, record)
    if found.details.get("nodes") == 1 and laplace_only(model.spec.levels):
        found = replace(found, options={**found.options, "nodes": 1})  # which "auto" meant in versions 1 and 2
    if "root" not in record:
        found = _from_version_1(model, found)
    if found.names != model.param_names:
        raise InputError("its parameters are not those of its model")
    return type(model).fit_class(model, replace(found, notes=with_refusals(model, found.notes)))


def with_refusals(model: Model[Fit], notes: Sequence[Note]) -> tuple[Note, ...]:
    """A saved result's notes, and any reason for which its model would be refused today."""
    return (*notes, *(note for note in repeated(model.notes) if note.severity == "error" and note not in notes))


def _built(record: Mapping[str, Any]) -> Model[Fit]:
    with reopening() as refusals:
        model = model_class(record["family"])(respelt(record["formula"]), table_from(record), **_stated_options(record))
    warn_of(refusals)
    model.spec.notes += repeated(refusals)
    return model


def _stated_options(record: Mapping[str, Any]) -> dict[str, Any]:
    """The model's keywords. A choice that today's models record, and a file lacks, is that of versions 1 and 2."""
    options = dict(record["options"])
    for key in _FORMULA_OPTIONS:
        if isinstance(terms := options.get(key), str):
            options[key] = respelt(terms)
        elif terms:  # a list may name columns as they stand
            options[key] = [term if term in record["columns"] else respelt(term) for term in terms]
    if options.get("weights") or options.get("group_weights"):
        options.setdefault("weight_type", "frequency")
    if isinstance(groups := options.get("groups"), list) and len(groups) > 1:
        options.setdefault("errors_by", groups[-1])
    survey = any(options.get(key) for key in ("sampling_weights", "strata", "population"))
    if record["family"] == "gee" and options.get("correlation") is None and not survey:
        options["correlation"] = "exchangeable"
    return options


@quiet
def _from_version_1(model: Model[Fit], saved: Estimate) -> Estimate:
    """Version 1 lacks the covariance's root, and its release misread a few formulas. Either takes a new fit."""
    spec = model.spec
    # It took a sum of comparisons for a logical or, and let reference= reorder a polynomial contrast's levels.
    compares = any(design.steps(name) for design in spec.designs for name in spec.covariates)
    reordered = bool(spec.factors) and spec.options.get("reference") is not None
    misread = compares or reordered or saved.names != spec.param_names
    if not saved.at_supremum or not (misread or _needs_root(saved)):
        return saved
    with muted():
        try:
            new = model.fit(**saved.options).estimate
        except InputError:
            return saved
    if not new.at_supremum:
        return saved
    if new.names == saved.names and not (np.abs(new.values - saved.values) > 0.01 * saved.errors).any():
        return replace(saved, covariance=Covariance(saved.covariance.matrix, new.axes, new.covariance.open))
    note = Doubt(
        "The release that saved this fit read its formula wrongly or missed its maximum, so the model was fitted "
        "again on opening, and the numbers differ from the saved ones.",
        "refitted_on_opening",
        advice="Draw any posterior of it again too.",
    )
    warn_of([note])
    return replace(new, notes=(*new.notes, note))


def _needs_root(saved: Estimate) -> bool:
    """Whether the matrix alone would give wrong standard errors for combinations of the estimates."""
    if saved.marked("unbounded").any():
        return True
    errors = saved.errors
    known = np.isfinite(errors) & (errors > 0)
    correlation = (saved.covariance.matrix / np.outer(errors, errors))[np.ix_(known, known)]
    return bool(known.any() and np.linalg.eigvalsh(correlation)[0] < 1e-10)
