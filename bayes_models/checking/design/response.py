"""The response: ratings, successes, counts or measurements."""

import ast
from typing import Any

import numpy as np
import pandas as pd

from bayes_models.checking.design.columns import Columns, key, numeric, ordered_levels
from bayes_models.checking.design.table import PART, Found, UserTable
from mle_reference.arrays import Array
from mle_reference.contract.spec import Spec
from mle_reference.formulas.syntax import expression


def response(table: UserTable) -> Found:
    spec, rows = table.spec, table.rows
    if (ratings := spec.ratings()) is not None:
        codes, censored, categories = categories_of(spec, rows)
        labelled = list(map(key, ratings.response.levels[: len(categories)])) == list(map(key, categories))
        table.record.require(PART, labelled, "The categories of the response are not those of the table, in order.")
        yield "response", codes
        if "censored" in table.options:
            yield "ceiling", np.where(censored, codes, max(codes.max(), len(categories) - 1))
        return
    names = [name for each in table.formulas for name in each.response_columns]
    plain = Columns(pd.DataFrame({name: numeric(rows[name]) for name in names}))
    trees = [expression(code).tree for each in table.formulas for code in each.responses]
    if "trials" in table.inputs.others:
        yield from zip(("response", "trials"), _successes(table, trees[0], plain), strict=True)
        return
    values = np.column_stack([plain.number(tree) for tree in trees])
    yield "response", np.nan_to_num(values)
    if "censored" in table.options:  # a mark is about the column, which a transform may turn over
        column = numeric(rows[spec.outcomes[0]])
        above = Columns(rows.assign(**{spec.outcomes[0]: column + 1e-7 * np.abs(column) + 1e-300}))
        turned = above.number(trees[0]) < values[:, 0]
        yield "side", numeric(rows[table.options["censored"]]) * np.where(turned, -1, 1)
    if values.shape[1] > 1:
        yield "seen", ~np.isnan(values)


def categories_of(spec: Spec, rows: pd.DataFrame) -> tuple[Array, Array, list[Any]]:
    """Each rating's code, which for a censored row is the lowest that it may have; those rows; and the categories."""
    column, options = rows[spec.outcomes[0]], spec.options
    ordered = isinstance(column.dtype, pd.CategoricalDtype) and column.cat.ordered
    declared = options["levels"] or (column.cat.categories if ordered else sorted(column.unique(), key=key))
    codes, seen = pd.factorize(column)
    places = pd.Index(map(key, declared), object).get_indexer(pd.Index(map(key, seen), object))[codes]
    censored = numeric(rows[options["censored"]]) == 1 if "censored" in options else np.zeros(len(rows), bool)
    used = np.arange(len(declared)) if "thresholds" in options else np.unique(places[~censored])
    return np.searchsorted(used, places + censored), censored, [declared[j] for j in used]


def _successes(table: UserTable, tree: ast.expr, plain: Columns) -> tuple[Array, Array | float]:
    """With the trials, from cbind(k, n - k), k / n, a proportion, or a yes or a no."""
    match tree:
        case ast.Call(args=[yes, no]):
            return plain.number(yes), plain.number(yes) + plain.number(no)
        case ast.BinOp(left=yes, right=trials):
            return plain.number(yes), plain.number(trials)
    if (stated := table.options["trials"]) is not None:
        total = numeric(table.rows[stated]) if isinstance(stated, str) else stated
        return np.rint(plain.number(tree) * total), total
    codes, seen = pd.factorize(table.rows[table.spec.outcomes[0]])
    words = [key(value) if isinstance(key(value), float) else str(value).strip().lower() for value in seen]
    yes_words = [word for word in words if word in ("yes", "y", "true", "success", "present")]
    if yes_words and not table.options["levels"]:
        return codes == words.index(yes_words[0]), 1.0
    highest = (table.options["levels"] or ordered_levels(table.rows[table.spec.outcomes[0]]))[-1]
    return codes == list(map(key, seen)).index(key(highest)), 1.0
