"""Call every public member of a result, and compare what two results give, number by number.

Nothing here names a family or a method. Models come from the reference cases, members from ``dir``, and arguments from
`ARGUMENTS` by the name of the parameter. A method with a required parameter of a new name fails until it gets a value.
"""

import dataclasses
import inspect
import re
import warnings
from collections.abc import Mapping

import numpy as np
import pandas as pd

import mle_reference as mle
from mle_reference.results.summary import Summary

NUMBER, FACTOR, LEVELS = "dose_u", "site_f", [2, 5, 10]  # the covariates that every model gains

# The first value is for a required parameter. Each value of an optional one is tried in a call of its own.
ARGUMENTS = {
    "factors": [FACTOR],
    "factor": [FACTOR],
    "column": [FACTOR],
    "hypothesis": [FACTOR],
    "first": [{FACTOR: 10}],
    "second": [{FACTOR: 5}],
    "new": [lambda result: result.model.data.sort_index().groupby(level=0).head(1).head(3).assign(**{FACTOR: LEVELS})],
    "by": [FACTOR],
    "against": [5],
    "weights": ["proportional"],
    "scale": ["score", "probability", "link", "ratio", "odds_ratio", "rate_ratio"],
    "kind": ["typical"],
    "method": ["profile"],
    "style": ["mixor"],
    "at": [[1.0, 2.0]],
}
# What every call gets, where the method takes it.
ALWAYS = {
    "seed": 1,
    "interval": True,
    "draws": 3,
    "names": lambda result: [name for name in result.model.param_names if NUMBER in name][:1],
    "only": lambda result: [first_unit(result.model)],
}
WRITES_A_FILE = "path"
# The model and the library's own records are input, and the search's record is its path, not its result.
NOT_RESULTS = {"model", "spec", "estimate", "record", "fit", "idata", "options", "details", "priors", "settings"}
CONSTRUCTORS = {"from_idata"}


def first_unit(model):
    columns = list(model.spec.group_columns or model.spec.crossed[:1])
    key = model.data.sort_index().iloc[0]
    return key.name if not columns else key[columns[0]] if len(columns) == 1 else tuple(key[columns])


def members(result):
    left_out = NOT_RESULTS | CONSTRUCTORS
    return [name for name in dir(result) if not name.startswith("_") and name not in left_out]


def calls(result, name):
    """The keywords of each call of a method."""
    parameters = inspect.signature(getattr(result, name)).parameters
    if WRITES_A_FILE in parameters:
        return []
    # A switch for draws gives what the table is made from, and has tests of its own.
    parameters = {key: own for key, own in parameters.items() if (key, own.default) != ("draws", False)}
    base, optional = {key: value for key, value in ALWAYS.items() if key in parameters}, []
    for key, parameter in parameters.items():
        if parameter.kind in (parameter.VAR_KEYWORD, parameter.VAR_POSITIONAL) or key in base:
            continue
        if parameter.default is parameter.empty:
            assert key in ARGUMENTS, f"{name} needs {key}=: give ARGUMENTS a value for it"
            base[key] = ARGUMENTS[key][0]
        elif isinstance(parameter.default, bool):
            optional.append({key: not parameter.default})
        elif key == "new":
            optional.append({key: ARGUMENTS[key][0], **(result.spec.averaging if name == "predict" else {})})
        else:
            optional += [{key: value} for value in ARGUMENTS.get(key, ())]
    return [base, *({**base, **more} for more in optional)]


def everything(result, random=True):
    """{(member, call, labels...): number}. A refusal counts as a result. ``random`` keeps methods that take a seed."""
    found = {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mle.FitWarning)
        for name in members(result):
            member = getattr(result, name)
            if not inspect.ismethod(member):
                found |= flattened(member, (name, ""))
                continue
            for keywords in calls(result, name):
                if "seed" in keywords and not random:
                    continue
                call = " ".join(f"{key}={value}" if isinstance(value, str) else key for key, value in keywords.items())
                try:
                    value = member(**{k: v(result) if callable(v) else v for k, v in keywords.items()})
                except mle.InputError:
                    value = {"refused": 1.0}
                found |= flattened(value, (name, call.replace(FACTOR, "the factor")))
    return found


def flattened(value, key):
    """Every number in a value, under its labels."""
    if isinstance(value, Summary):
        value = {section.heading: section.table for section in value.sections}
    elif dataclasses.is_dataclass(value):
        value = {name: getattr(value, name) for name in members(value) if not callable(getattr(value, name))}
    if isinstance(value, pd.DataFrame | pd.Series | Mapping):
        return {
            k: number for label, item in value.items() for k, number in flattened(item, (*key, text(label))).items()
        }
    return {key: float(value)} if isinstance(value, bool | int | float | np.number | np.bool_) else {}


def text(label):
    if isinstance(label, tuple):
        return " ".join(map(text, label))
    return f"{label:.6g}" if isinstance(label, float) else re.sub(r"(?<=\d)\.0\b", "", str(label))


def differences(one, other, *, skip=lambda key: False, rtol=2e-3):
    """The entries of ``one`` that ``other`` lacks or has otherwise, beyond the searches' own tolerance."""
    columns = {}
    for key, value in one.items():
        if np.isfinite(value) and not skip(key) and not any(NUMBER in part for part in key):
            columns.setdefault(key[:-1], []).append(abs(value))
    floor = {column: 1e-3 * rtol * max(values) + 1e-7 for column, values in columns.items()}

    def agrees(key, value):
        slack = floor.get(key[:-1], 1e-7)
        error = one.get(tuple("se" if part in ENDS else part for part in key), 0)
        slack += rtol * error if ENDS & set(key) and np.isfinite(error) else 0
        if any(part.split(" ")[0] == "df" for part in key[2:-1]):
            # An interval depends on df through its reciprocal, and from 10,000 on df is reported as infinite.
            return np.isclose(*np.reciprocal([other[key], value]), rtol=rtol, atol=1.01e-4, equal_nan=True)
        return np.isclose(other[key], value, rtol=rtol, atol=slack, equal_nan=True)

    with np.errstate(all="ignore"):
        return {
            key: (value, other.get(key))
            for key, value in one.items()
            if not skip(key) and (key not in other or not agrees(key, value))
        }


ENDS = {"estimate", "lower", "upper"}
# Members and columns that have no unit, even in the row of a covariate that has one.
UNITLESS = {"z", "t", "p", "df", "df_denominator", "statistic", "tails", "tvalues", "pvalues"}
UNITLESS |= {"ratio", "vif", "n", "skewness"}


def is_unitless(key):
    """A row's label, or a covariance's column, may be a covariate that is called z."""
    return key[0] != "cov_params" and bool(UNITLESS & set(key[:-1]))


def describes_the_number(key):
    return "descriptives" in key and NUMBER in key and not is_unitless(key)


def is_exponential(key):
    """exp(β) of the added number, or its standard error."""
    return NUMBER in key[-1] and any("ratios" in part for part in key) and not is_unitless(key)


def power_of_unit(key):
    """A coefficient or a slope is per unit, a covariance of two is per unit twice, and a description is in units."""
    if describes_the_number(key):
        return 1
    return 0 if is_unitless(key) else -sum(NUMBER in part for part in key[2:])


def in_old_units(found, unit):
    """What `everything` must have given before the added number was multiplied by ``unit``."""

    def restored(key, value):
        if not is_exponential(key):
            return value / unit ** power_of_unit(key)
        if "se" not in key:
            return np.float64(value) ** unit
        ratio = np.float64(found[tuple("estimate" if part == "se" else part for part in key)])
        return value / ratio * unit * ratio**unit

    with np.errstate(all="ignore"):
        return {key: restored(key, value) for key, value in found.items()}


def within_range(expected, unit):
    """What can still be known in the new ``unit``: a ratio beyond a float's range must be 0 or infinite."""

    def overflowed(key):
        with np.errstate(all="ignore"):
            return np.float64(expected[key]) ** (1 / unit)

    kept = dict(expected)
    for key in filter(is_exponential, expected):
        if "se" in key:
            if not 1e-150 < overflowed(tuple("estimate" if part == "se" else part for part in key)) < 1e150:
                del kept[key]
        elif overflowed(key) in (0, np.inf):
            kept[key] = overflowed(key)
    return kept


def at_old_origin(found, origin):
    """What `everything` must have given before ``origin`` was added to the number. Only its description moves."""
    return {key: value - origin * (describes_the_number(key) and "sd" not in key) for key, value in found.items()}
