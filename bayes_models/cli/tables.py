"""The tables that follow a fit or a posterior on the command line: means, comparisons, effects and diagnostics."""

from typing import Any

import numpy as np
import pandas as pd

from bayes_models.cli import options as o
from bayes_models.cli.options import Given
from bayes_models.cli.output import note_records
from bayes_models.options.values import number
from mle_reference.errors import InputError, choose, listing
from mle_reference.results.effects import Effects
from mle_reference.results.fit import Fit
from mle_reference.results.noted import notes_of
from mle_reference.results.ratings import RatingFit
from mle_reference.results.settings import predicting_columns
from mle_reference.results.summary import Section, Summary

Tables = dict[str, pd.DataFrame]

# The settings that each table takes.
_TAKES = {
    "means": ("by", "at", "scale", "weights", "kind"),
    "pairwise": ("by", "at", "scale", "weights", "kind", "adjust", "against"),
    "effects": ("by", "at", "scale"),
    "items": (),
    "bias": (),
}
_HEADINGS = {
    "terms": "Type III tests of terms",
    "test": "Wald test",
    "shares": "Observed and expected shares",
    "influence": "Change in each estimate without each cluster",
    "items": "Discriminations and thresholds of the items",
    "agreement": "Limits of agreement",
    "bias": "Bias at decision levels",
    "effects": "Average marginal effects",
    "means": "Marginal means",
    "pairwise": "Pairwise comparisons",
}


def check_asked(given: Given) -> None:
    """Refuse a setting that no table which was asked for takes, before any work is done."""
    asked = o.keywords(o.TABLES, given)
    for option in o.TABLE_SETTINGS:
        takers = [name for name, settings in _TAKES.items() if option.keyword in settings]
        if o.keywords([option], given) and not set(takers) & set(asked):
            raise InputError(f"{option.flag} needs one of {listing(f'--{name}' for name in takers)}.")


def asked_tables(given: Given, data: pd.DataFrame, fit: Fit, posterior: Effects | None = None) -> Tables:
    """By name, in the order of `_HEADINGS`. Means, comparisons and effects are the posterior's where there is one."""
    asked = o.keywords(o.TABLES, given)
    source = posterior or fit
    level = o.keywords([o.LEVEL], given)
    settings = _settings(given, fit)
    tables = {}
    if asked.get("terms"):
        tables["terms"] = fit.wald_test_terms()
    if "test" in asked:
        test = fit.wald_test(asked["test"], **level)
        assert test.table is not None
        tables["test"] = test.table.assign(statistic=test.statistic, df=test.df, p=test.pvalue)
    if "shares" in asked:
        if not isinstance(fit, RatingFit):
            raise InputError("--shares is for ratings. For counts, see --analysis.")
        tables["shares"] = fit.category_shares(_column(asked["shares"], data, fit))
    if asked.get("influence"):
        tables["influence"] = fit.influence()
    if asked.get("items"):
        if not hasattr(source, "items"):
            raise InputError("--items is for the family ordinal, without a mismeasured covariate.")
        tables["items"] = source.items(**level)
    if asked.get("agreement"):
        if not hasattr(fit, "limits_of_agreement"):
            raise InputError("--agreement is for the family eiv, with a formula such as 'new ~ old'.")
        tables["agreement"] = fit.limits_of_agreement(**level)
    if "bias" in asked:
        tables["bias"] = source.bias(asked["bias"], **level)
    if "effects" in asked:
        names = None if asked["effects"] == ["all"] and "all" not in fit.spec.covariates else asked["effects"]
        own = settings["effects"]
        if "by" in own:
            own["by"] = [_column(name, data, fit) for name in own["by"]]
        tables["effects"] = source.marginal_effects(names, **own, **level)
    if "means" in asked:
        tables["means"] = source.means(asked["means"], **settings["means"], **level)
    if "pairwise" in asked:
        tables["pairwise"] = source.pairwise(asked["pairwise"], **settings["pairwise"], **level)
    return tables


def _settings(given: Given, fit: Fit) -> dict[str, dict[str, Any]]:
    """For each table, the keywords from those of the `TABLE_SETTINGS` that it takes."""
    every = o.keywords(o.TABLE_SETTINGS, given)
    if "at" in every:
        every["at"] = {name: _values(fit, name, texts) for name, texts in every["at"].items()}
    settings = {table: {name: every[name] for name in names if name in every} for table, names in _TAKES.items()}
    # A ratio is for comparisons. Beside them, the other tables keep their own scale.
    if given.get("pairwise") and every.get("scale", "").endswith("_ratio"):
        del settings["means"]["scale"], settings["effects"]["scale"]
    return settings


def _column(name: str, data: pd.DataFrame, fit: Fit) -> str | pd.Series:
    """Rows may be split by a column of the file that the model does not use."""
    if name in fit.spec.data.columns:
        return name
    choose("column", name, list(data.columns))
    return data[name]


def summaries(tables: Tables, posterior: bool = False) -> list[Summary]:
    """Each table under its heading and over its notes."""
    return [
        Summary(
            _HEADINGS[name] + (", from the posterior" if posterior and name in _TAKES else ""),
            [Section(table=table, sentences=notes_of(table))],
        )
        for name, table in tables.items()
    ]


def records(tables: Tables, command: str) -> dict[str, Any]:
    """For ``--json``: each table's rows, with their labels apart from their numbers, and its notes."""
    found = {}
    for name, table in tables.items():
        keys = (key if table.index.nlevels > 1 else (key,) for key in table.index)
        labels = [dict(zip(table.index.names, map(_plain_label, key), strict=True)) for key in keys]
        rows = [{"labels": label, **numbers} for label, numbers in zip(labels, table.to_dict("records"), strict=True)]
        found[name] = {"rows": rows, **note_records(notes_of(table), command)}
    return found


def _plain_label(value: Any) -> Any:
    return value if isinstance(value, str | int | float | np.number | np.bool_) else str(value)


def _values(fit: Fit, name: str, texts: list[str]) -> Any:
    """The values of one column in ``--at``. A factor's stay text, which is matched to its levels."""
    numeric = name in predicting_columns(fit.spec) and name not in fit.spec.factors
    values = [number(text) for text in texts] if numeric else texts
    return values[0] if len(values) == 1 else values
