"""A summary's text, and the small tables of single families, against numbers that the other parts have compared."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from bayes_models.checking.averages import effects_covariance
from bayes_models.checking.checked import CheckedFit, CheckedResult, column
from bayes_models.checking.record import Record
from mle_reference.families.eiv.agreement import Line
from mle_reference.results.summary import cells


def compare_summary(result: Any, record: Record, part: str) -> None:
    """Each printed cell of a parameter, a ratio or an intraclass correlation is its table's, to the last digit."""
    parameters = result.table()
    derived = {"Intraclass": result.icc, "Hazard ratios": result.ratios}
    for section in (each for each in result.summary().sections if each.table is not None and "lower" in each.table):
        (header, *rows), depth = cells(section.table)
        table = next((method() for word, method in derived.items() if section.heading.startswith(word)), parameters)
        for label, row in zip(section.table.index, rows, strict=True):
            for name, text in zip(header[depth:], row[depth:], strict=True):
                if label in table.index and name in table and name != "status":
                    right = _shows(text, table.loc[label, name])
                    where = f"the {name} of {row[0]}"
                    record.require(part, right, f"The summary prints {text} as {where}, which its table does not.")


def _shows(text: str, value: float) -> bool:
    """Whether a cell is empty, a true bound such as "<0.001", or the value to its last digit."""
    if not text or text.startswith("<"):
        return not text or value < float(text[1:])
    digits, _, power = text.replace(",", "").partition("e")
    last = 10.0 ** (int(power or 0) - len(digits.partition(".")[2]))
    return bool(np.isclose(float(text.replace(",", "")), value, rtol=1e-14, atol=0.51 * last))


def compare_covariances(checked: CheckedFit) -> None:
    """The random effects' matrix, and the counts' correlations as the mean of each row's."""
    fit, record = checked.result, checked.record
    named = dict(zip(checked.names, checked.points[0], strict=True))
    for level in checked.spec.levels:
        at = [checked.names.index(name) for name in level.sd_names]
        sizes = checked.points[0, at] + checked.mode.spread[at]
        theirs, ours = fit.random_covariance(level.name), effects_covariance(level, named)
        record.compare("random effects", "An element of random_covariance()", theirs, ours, np.outer(sizes, sizes))
    if len(checked.spec.outcomes) > 1:
        with record.attempt("correlations()"):
            table = fit.correlations()
            ours = np.average(fit.predict(kind="correlation"), 0, checked.spec.row_weights)
            record.compare("intervals", "A value of correlations()", column(table, "estimate"), ours, 0.01)


def compare_two_methods(checked: CheckedResult) -> None:
    """The bias of one method against another, and for a fit the limits of agreement."""
    spec = checked.spec
    if not (isinstance(spec, Line) and spec.compares_two_methods):
        return
    name = spec.mismeasured[0]
    named = dict(zip(checked.names, checked.points.T, strict=True))
    levels = np.quantile(spec.x, [0.1, 0.9])
    if name in named:  # it is not rescaled
        with checked.record.attempt("bias()"):
            values = np.outer(named[name] - 1, levels) + np.reshape(named.get("Intercept", 0.0), (-1, 1))
            checked.compare("predictions", "bias()", checked.result.bias(levels), values)
    if isinstance(checked, CheckedFit):
        with checked.record.attempt("limits_of_agreement()"):
            _compare_limits(spec, checked.result.limits_of_agreement(relative=False), checked.record)


def _compare_limits(spec: Line, table: pd.DataFrame, record: Record) -> None:
    """Bland and Altman (2007): repeated pairs add the variance within subjects that a subject's mean averages out."""
    keys = [spec.data[name].to_numpy() for name in spec.unit_columns] or np.arange(len(spec.y))
    differences = pd.Series(spec.y - spec.x[:, 0])
    subjects, z = differences.groupby(keys), stats.norm.ppf(0.975)
    means, n = subjects.mean(), subjects.ngroups
    within = np.sum((differences - subjects.transform("mean")) ** 2) / max(len(differences) - n, 1)
    sd = np.sqrt(means.var() + (1 - np.mean(1 / subjects.size())) * within)
    what = "limits_of_agreement()"
    se = means.std() / np.sqrt(n)
    record.compare("intervals", f"A value of {what}", table["estimate"], means.mean() + z * sd * np.r_[0, -1, 1], se)
    ends = [stats.t.ppf([0.025, 0.975], n - 1)]
    if n == len(differences):  # a limit less the mean, over that mean's error, is a noncentral t
        ends += [stats.nct.ppf([0.025, 0.975], n - 1, sign * z * np.sqrt(n)) for sign in (-1, 1)]
    theirs = table[["lower", "upper"]].head(len(ends))
    record.compare("intervals", f"An end of {what}", theirs, means.mean() + se * np.array(ends), se)
