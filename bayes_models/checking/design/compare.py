"""The rows that are used, and each array against its second route."""

import numpy as np
import pandas as pd

from bayes_models.checking.design import readings, response, sampling
from bayes_models.checking.design.columns import NO_ROUTE, numeric
from bayes_models.checking.design.predictors import compare_predictors
from bayes_models.checking.design.table import PART, UserTable, named
from bayes_models.checking.record import Record
from bayes_models.checking.views import Inputs, View
from mle_reference.arrays import Array
from mle_reference.contract.spec import Spec
from mle_reference.tables.columns import is_text

_ROUTES = (
    response.response,
    sampling.weights,
    sampling.groupings,
    sampling.survey,
    sampling.replicate_weights,
    readings.errors,
    readings.true_values,
)


def compare_design(view: View, record: Record, rng: np.random.Generator) -> None:
    spec, inputs = view.spec, view.inputs()
    kept = _rows_used(spec, inputs)
    same = np.array_equal(kept, spec.selection.kept) and kept.sum() == len(spec.data)
    record.require(PART, same, f"The model uses {len(spec.data):,} rows, but the check selects another {kept.sum():,}.")
    if same:
        _compare(UserTable(spec, inputs, spec.source[kept].reset_index(drop=True), record, rng))


def _rows_used(spec: Spec, inputs: Inputs) -> Array:
    """Those that have every column, some count or reading where there are several, and a weight above 0."""
    table, options = spec.source, spec.options
    present = table.notna()
    for name in (name for name in table if is_text(table[name])):
        present[name] &= ~table[name].isin([value for value in table[name].unique() if not str(value).strip()])
    either = list(options.get("replicates", {}).values())
    if "seen" in inputs.others:
        either.append(list(spec.outcomes))
    optional = [*(name for names in either for name in names), *options.get("validation", {}).values()]
    kept = present.drop(columns=optional).all(axis=1).to_numpy()
    for names in either:
        kept = kept & present[names].any(axis=1).to_numpy()
    for name in named(options, "weights", "group_weights", "sampling_weights"):
        kept = kept & (numeric(table[name]) > 0)
    if "ceiling" in inputs.others:  # censoring before the first event says nothing
        codes, censored = response.categories_of(spec, table[kept])[:2]
        kept = np.isin(np.arange(len(table)), np.flatnonzero(kept)[(codes > 0) | ~censored])
    return kept


def _compare(table: UserTable) -> None:
    expected = dict(readings.replicates(table))  # which also gives the rows their mean readings
    compare_predictors(table)
    for route in _ROUTES:
        with table.record.attempt(f"the design's {route.__name__.replace('_', ' ')}"):
            expected |= dict(route(table))
    for name, values in table.inputs.others.items():
        if name not in expected:
            table.record.leave_out(f"the design's {name}", NO_ROUTE)
        elif "clusters" in name:
            pairs = pd.DataFrame({"theirs": values, "ours": expected[name]}).drop_duplicates()
            alike = pairs["theirs"].is_unique and pairs["ours"].is_unique
            table.record.require(PART, alike, f"The {name} are not those of the table.")
        else:
            table.same(name, values, expected[name])
    for name in expected.keys() - table.inputs.others.keys():
        table.record.require(PART, False, f"The model has lost the {name}.")
