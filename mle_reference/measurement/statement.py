"""What the user says about the measurement error, checked and turned into plain values."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from mle_reference.errors import InputError, flag, listing, unknown
from mle_reference.tables.columns import column_name

KEYWORDS = ("error_var", "error_sd", "reliability", "replicates", "replicate_shift", "validation")
BY_COLUMN = tuple(way for way in KEYWORDS if way != "replicate_shift")

MAX_MISMEASURED = 20
STATED_DIFFERENTLY = "The models are not nested: they state the measurement error differently."

_EXAMPLES = {
    "error_var": "{'x': 57}",
    "error_cov": "a DataFrame labelled by column on both sides",
    "reliability": "{'x': 0.8}",
    "error_sd": "{'x': 'x_se'}",
    "replicates": "{'x': ['x1', 'x2']}",
    "variance_ratio": "1",
    "instruments": "{'x': ['z']}",
}
WAYS = tuple(_EXAMPLES)
_VALIDATION = {"validation": "{'x': 'x_true'}"}  # is a way of its own, or goes with any other


class ContradictionError(InputError):
    """The data contradict the stated error."""


def is_given(value: Any) -> bool:
    """Whether a keyword states anything. An empty mapping does not."""
    return not (value is None or value is False or (isinstance(value, Mapping) and not value))


def checked(given: Mapping[str, Any]) -> dict[str, Any]:
    """The ways that were used, each as a mapping by column. A lone variance ratio stays a number.

    ``replicate_shift`` and ``error_cor``, which qualify a way, follow where they are used.
    """
    readers: dict[str, Callable[[str, Any], Any]] = {
        "error_var": lambda name, v: _number(f"The error variance of {name}", v, "0 or more", lambda x: x >= 0),
        "reliability": lambda name, v: _number(
            f"The reliability of {name}", v, "above 0 and at most 1", lambda x: 0 < x <= 1
        ),
        "variance_ratio": lambda _, v: _number("A variance ratio", v, "above 0", lambda x: x > 0),
        "error_sd": _sd_column,
        "validation": _true_column,
        "replicates": lambda name, v: _columns(f"The replicates of {name}", v, 2),
        "instruments": lambda name, v: _columns(f"The instruments of {name}", v, 1),
    }
    stated: dict[str, Any] = {}
    for way, value in given.items():
        if way not in (*readers, "error_cov") or value is None or (isinstance(value, Mapping) and not value):
            continue
        if way == "error_cov":
            stated[way] = _matrix(value)
        elif isinstance(value, Mapping | pd.Series):
            stated[way] = {str(name): readers[way](str(name), item) for name, item in value.items()}
        elif way == "variance_ratio":
            stated[way] = readers[way]("", value)
        else:
            example = (_EXAMPLES | _VALIDATION)[way]
            raise InputError(f"``{way}=`` must say which column it is for, as in ``{way}={example}``.")
    shift = flag("replicate_shift", given.get("replicate_shift"))
    if shift and "replicates" not in stated:
        raise InputError(
            "``replicate_shift=True`` gives each repeated reading its own mean, so it needs ``replicates=``."
        )
    if not stated:
        ways = "; ".join(f"``{way}={example}``" for way, example in _EXAMPLES.items())
        raise InputError(f"The data alone cannot tell error from scatter. State it in one of these ways: {ways}.")
    if shift:
        stated["replicate_shift"] = True
    if (correlation := column_name("error_cor", given.get("error_cor"))) is not None:
        stated["error_cor"] = correlation
    return stated


def name_ratio(stated: dict[str, Any], numeric: Sequence[str]) -> dict[str, Any]:
    """Give a lone variance ratio to the one covariate that it can mean."""
    ratio = stated["variance_ratio"]
    others = [stated[way] for way in WAYS if way in stated and way != "variance_ratio"]
    free = [name for name in numeric if not any(name in columns for columns in others)]
    if len(free) != 1:
        why = f"it could mean {listing(free)}" if free else "no numeric covariate is without a stated error"
        raise InputError(
            f"One variance_ratio does not identify this model: {why}. Say which covariate it is for, as in "
            f"``variance_ratio={{{(free or ['x'])[0]!r}: {ratio:g}}}``, and state each error in one way."
        )
    return stated | {"variance_ratio": {free[0]: ratio}}


def way_of_each(stated: Mapping[str, Any], response: str, covariates: Sequence[str]) -> dict[str, str]:
    """Each mismeasured covariate with the keyword that states its error, in the formula's order."""
    ways: dict[str, str] = {}
    for way in (way for way in stated if way in WAYS):
        for name in stated[way]:
            if name != response and name not in covariates:
                raise unknown(f"covariate for {way}=", name, covariates)
            if name in ways:
                raise InputError(f"The error of {name} is stated twice, by ``{ways[name]}=`` and ``{way}=``. Keep one.")
            ways[name] = way
    for name in stated.get("validation", ()):
        if name != response and name not in covariates:
            raise unknown("covariate for validation=", name, covariates)
        ways.setdefault(name, "validation")
    of_response = ways.pop(response, None)
    if of_response not in (None, "error_var", "error_cov", "error_sd"):
        raise InputError(
            f"``{of_response}=`` is for covariates, and {response} is the response. Its error biases no slope and is "
            "part of residual_var; to state it all the same, use ``error_cov=`` or ``error_sd=``."
        )
    if "error_cor" in stated and (of_response != "error_sd" or len(stated["error_sd"]) != 2):
        raise InputError(
            f"``error_cor=`` is the correlation between a row's two errors, so ``error_sd=`` must name {response} and "
            "one covariate. For a correlation that is the same in all rows, use ``error_cov=``."
        )
    if of_response == "error_sd" and "variance_ratio" in stated:
        raise InputError(
            f"``variance_ratio=`` needs one error variance for {response}, but ``error_sd=`` gives it one for each "
            "row. Give the covariate an error_sd too."
        )
    if len(ways) > MAX_MISMEASURED:
        raise InputError(
            f"{len(ways)} covariates have a stated error; the limit is {MAX_MISMEASURED}. "
            "Treat the most reliable as exact, or combine items into scales."
        )
    return {name: ways[name] for name in covariates if name in ways}


def _number(what: str, value: Any, allowed: str, valid: Callable[[float], bool]) -> float:
    if isinstance(value, bool) or not isinstance(value, int | float | np.integer | np.floating):
        raise InputError(f"{what} must be a number, not {value!r}.")
    if not (np.isfinite(value) and valid(float(value))):
        raise InputError(f"{what} must be finite and {allowed}, not {value:g}.")
    return float(value)


def _sd_column(name: str, value: Any) -> str:
    if not isinstance(value, str):
        raise InputError(
            f"``error_sd=`` names a column of standard deviations for {name}, not a {type(value).__name__}. For one "
            "value in all rows, give its square to ``error_var=``."
        )
    return value


def _true_column(name: str, value: Any) -> str:
    if not isinstance(value, str):
        raise InputError(
            f"``validation=`` names the column that holds the true value of {name} in some rows, and is missing in the "
            f"others, not a {type(value).__name__}."
        )
    return value


def _columns(what: str, value: Any, least: int) -> list[str]:
    names = list(value) if np.iterable(value) and not isinstance(value, str) else [value]
    if not all(isinstance(name, str) for name in names) or len(set(names)) < max(least, len(names)):
        raise InputError(f"{what} must be a list of {least} or more different columns, not {value!r}.")
    return [str(name) for name in names]


def _matrix(value: Any) -> dict[str, dict[str, float]]:
    """A labelled symmetric matrix. An entry that is left out is its mirror image, or else 0."""
    try:
        frame = pd.DataFrame(value).astype(float) if isinstance(value, Mapping | pd.DataFrame) else pd.DataFrame()
    except (TypeError, ValueError):
        frame = pd.DataFrame()
    labels = [*frame.columns, *frame.index]
    if frame.empty or not all(isinstance(name, str) for name in labels):
        raise InputError(
            "``error_cov=`` must be a matrix of numbers labelled by column on both sides: a DataFrame, or {'x': {'x': "
            "4, 'z': 1}, 'z': {'z': 9}}."
        )
    if frame.columns.has_duplicates or frame.index.has_duplicates:
        raise InputError("``error_cov=`` has a label twice.")
    names = list(dict.fromkeys(labels))
    matrix = frame.reindex(index=names, columns=names).to_numpy()
    if np.isinf(matrix).any() or not (np.diag(matrix) >= 0).all():
        raise InputError("``error_cov=`` must be finite, with a variance of 0 or more for each label on its diagonal.")
    matrix = np.nan_to_num(np.where(np.isnan(matrix), matrix.T, matrix))
    if not np.allclose(matrix, matrix.T, rtol=1e-8, atol=0):
        raise InputError("``error_cov=`` must be symmetric.")
    matrix = (matrix + matrix.T) / 2
    return {name: dict(zip(names, row.tolist(), strict=True)) for name, row in zip(names, matrix, strict=True)}


def columns_with_error(stated: Mapping[str, Any]) -> list[str]:
    """Those that any keyword names, the response too."""
    return [name for way in (*WAYS, "validation") for name in stated.get(way, ())]
