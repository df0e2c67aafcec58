"""What is stated of measurement error, and the readings' true values."""

from itertools import product

import numpy as np
import pandas as pd

from bayes_models.checking.design.columns import Columns, numeric
from bayes_models.checking.design.table import PART, Found, UserTable, clusters_of, named, plain_name
from mle_reference.formulas.parse import parse_terms


def replicates(table: UserTable) -> Found:
    """With shifts, each later reading loses its effect in the analysis of variance by row and reading."""
    for name, columns in table.options.get("replicates", {}).items():
        readings = pd.DataFrame({column: numeric(table.rows[column]) for column in columns})
        if table.options.get("replicate_shift"):
            present = readings.notna().to_numpy()
            row, reading = np.nonzero(present)
            within = np.eye(len(columns))[reading] - (present / present.sum(axis=1, keepdims=True))[row]
            # The effects are only the origin from which the shifts are estimated, so the model's weights will do.
            spec = table.spec
            root = np.sqrt((spec.arrays.sharing.weights if spec.variant == "mismeasured" else spec.row_weights)[row])
            effects = np.linalg.lstsq(root[:, None] * within[:, 1:], root * readings.to_numpy()[row, reading])[0]
            readings -= np.append(0, effects)
        table.rows[name] = readings.mean(axis=1)
        yield f"readings of {name}", readings.count(axis=1)
        yield f"squares of {name}", readings.var(axis=1, ddof=0) * readings.count(axis=1)


def errors(table: UserTable) -> Found:
    """Each way of stating an error, for the response and the mismeasured covariates."""
    options, rows, theirs = table.options, table.rows, table.inputs.others
    response = table.spec.responses[0]
    ways = ("error_var", "error_sd", "error_cov", "reliability", "variance_ratio", "replicates", "instruments")
    names = list(dict.fromkeys([response, *(name for way in (*ways, "validation") for name in options.get(way, ()))]))
    sd = dict.fromkeys(names, 0.0) | {name: numeric(rows[own]) for name, own in options.get("error_sd", {}).items()}
    correlation = numeric(rows[options["error_cor"]]) if "error_cor" in options else 0.0
    found = {f"stated variance of {name}": sd[name] ** 2 for name in names}
    found["stated covariance"] = correlation * sd[response] * sum(sd[name] for name in names[1:])
    for way, unstated in {"error_var": 0.0, "reliability": 1.0, "variance_ratio": np.inf}.items():
        found |= {f"{way} of {name}": options.get(way, {}).get(name, unstated) for name in names}
    for a, b in product(names, names):
        known = options.get("error_cov", {}).get(a, {}).get(b, found[f"error_var of {a}"] if a == b else 0.0)
        found[f"error_cov of {a} and {b}"] = known
        found[f"error of {a} and {b}"] = known + sd[a] * sd[b] * (1.0 if a == b else correlation)
    yield from ((name, value) for name, value in found.items() if name in theirs)
    read = any(name.startswith(("stated variance of", "error of")) for name in theirs)
    table.record.require(PART, read or "error_sd" not in options, "The model has lost the errors of error_sd=.")
    if instruments := [name for own in options.get("instruments", {}).values() for name in own]:
        table.built |= table.matrix(parse_terms(instruments, instruments).code)
    weights = None
    if table.spec.variant == "mismeasured":
        further = table.spec.coding.population.instruments
        table.built |= table.matrix(further.source.code, further) if further else {}
        weights = table.spec.arrays.sharing.weights
    for name in (name for name in theirs if name.startswith("centred column of ")):
        if (column := table.built.get(plain_name(name.removeprefix("centred column of ")))) is not None:
            # Only some rows are built, so the centre is taken from the model, whose column must have a mean of 0.
            yield name, column + np.mean(theirs[name][table.at] - column) - np.average(theirs[name], weights=weights)


def true_values(table: UserTable) -> Found:
    """Which rows share theirs, those that are known, and how the design moves with them."""
    spec, rows = table.spec, table.rows
    if spec.variant != "mismeasured":
        return
    names = list(spec.arrays.columns)
    design = spec.location.design
    owner = np.arange(len(rows))
    repeats = numeric(rows[spec.weight_columns[0]]) if spec.weight_columns[0] else np.ones(len(rows))
    stated = [clusters_of(rows, table.units)] if named(table.options, "groups") else []
    widening = sorted((clusters_of(rows, each.columns) for each in spec.groupings), key=np.max, reverse=True)
    for codes in [*(codes for codes in stated if codes.max() + 1 < len(rows)), *widening]:
        if np.bincount(codes, repeats).max() >= 2 and (rows[names].groupby(codes).nunique() == 1).all(axis=None):
            owner = codes
    yield "clusters of the true values", owner
    for name, column in table.options.get("validation", {}).items():
        yield f"true value of {name}", pd.Series(numeric(rows[column])).groupby(owner).transform("first").fillna(0)
    code, location = table.terms(design), spec.location
    columns = np.array(design.names)[slice(None) if location.columns is None else location.columns]
    here = table.matrix(code, design)
    for name in names:  # each row takes its neighbour's reading, which changes no centre or scale
        moved = Columns(rows.assign(**{name: np.roll(numeric(rows[name]), 1)}), table.options.get("reference"))
        there = moved.matrix(code, table.at, lambda each: design.factor_values(rows)[each])
        there = {plain_name(column): values for column, values in there.items()}
        for column, at in zip(map(plain_name, columns), location.at, strict=True):
            label = f"step by {name} in the column of {spec.param_names[at]}"
            if (step := there[column] - here[column]).any() or label in table.inputs.others:
                yield label, step
