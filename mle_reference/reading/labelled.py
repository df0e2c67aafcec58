"""Tables that come with their own types: value labels, missing codes, and Arrow's formats."""

import io
from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.feather
import pyarrow.parquet

from mle_reference.errors import InputError, listing
from mle_reference.reading.dates import times_from_counts
from mle_reference.reading.request import ReadRequest, as_list
from mle_reference.tables.columns import from_arrow, label
from mle_reference.tables.factors import stray_levels

ValueLabels = dict[str, dict[Any, str]]  # by column, the label of each code
MissingRanges = dict[str, list[dict[str, Any]]]  # by column, the "lo" and "hi" of each span of missing codes


def read_arrow(raw: bytes, kind: str, request: ReadRequest) -> pd.DataFrame:
    """Parquet or Feather. An index that pandas stored by name becomes a column."""
    try:
        library = pyarrow.parquet if kind == "parquet" else pyarrow.feather
        stored = library.read_table(io.BytesIO(raw))
        table = from_arrow(stored, date_as_object=False)  # Python's own dates end in the year 9999
    except (pa.ArrowException, OSError, ValueError) as error:
        raise InputError(f"it is damaged, or is no {kind.title()} file ({error})") from None
    # An index that only repeats a column is left out.
    index = table.index.to_frame(index=False) if any(table.index.names) else pd.DataFrame()
    table = table.reset_index(drop=True)
    index = index.loc[:, [name not in table or not column.equals(table[name]) for name, column in index.items()]]
    table = pd.concat([index, table], axis=1)
    table.columns = pd.Index(request.distinct_names([str(name) for name in table.columns], range(table.shape[1])))
    table = table[request.select(list(table.columns))]
    table.attrs = {}
    for name in table.columns:
        if table[name].dtype.kind == "M" and not table[name].dropna().dt.year.between(1, 9999).all():
            seconds = table[name].dt.as_unit("s").array.asi8
            counts = pd.Series(seconds, table.index, name=name).where(table[name].notna())
            table[name] = times_from_counts(counts, "1970-01-01", 1, request)
    return with_labels(table, {}, {}, request)


def with_labels(table: pd.DataFrame, labels: ValueLabels, missing: MissingRanges, request: ReadRequest) -> pd.DataFrame:
    """Apply the file's missing codes and ``missing=``, which may name a code or its label, and then the labels."""
    in_file, declared = {}, {}
    for name, column in table.items():
        ranges = missing.get(name, ())
        # Stata's and SAS's own missing values, .a to .z, come as letters among the numeric codes.
        numeric = column.dtype.kind in "iuf"
        known = {code: text for code, text in labels.get(name, {}).items() if isinstance(code, str) != numeric}
        codes = pd.Series(list(known), name=name)
        words = pd.Series(list(known.values()), name=name)
        gone = codes[
            request.is_missing_code(codes) | request.is_missing_code(words) | in_ranges(codes, ranges)
        ].tolist()
        labels[name] = {code: text for code, text in known.items() if code not in gone}
        stated = in_ranges(column, ranges)
        hidden = stated | request.is_missing_code(column) | (column.isin(gone) if gone else False)
        if hidden.any():
            huge = column.dtype.kind in "iu" and column.abs().max() >= 2**53  # floats would merge such ids
            table[name] = (column.convert_dtypes() if huge else column).mask(hidden)
            if isinstance(column.dtype, pd.CategoricalDtype):
                table[name] = table[name].cat.remove_categories(column[hidden].unique().tolist())
        if name in request.text:
            table[name] = table[name].astype(object).map(label, na_action="ignore").astype("str")
        in_file[name], declared[name] = int(stated.sum()), int((hidden & ~stated).sum())
    request.note_missing("a code that the file declares missing", in_file)
    request.note_missing("a code in ``missing=``", declared)
    wanted = list(table.columns) if request.labels is True else as_list(request.labels or None)
    _apply_labels(table, {n: labels[n] for n in wanted if labels.get(n) and n not in request.text}, request)
    return table.set_axis(pd.RangeIndex(1, len(table) + 1))


def in_ranges(column: pd.Series, ranges: Any) -> pd.Series:
    """Where a column holds a code that its file declares missing."""
    spans = (column.between(span["lo"], span["hi"]) for span in ranges if len(column))
    return sum(spans, pd.Series(0, column.index)) > 0


def _apply_labels(table: pd.DataFrame, labels: Mapping[str, Mapping[Any, str]], request: ReadRequest) -> None:
    applied, partial = [], []
    for name, known in labels.items():
        counts = table[name].value_counts().sort_index()
        complete = all(code in known for code in counts.index)
        if not complete and request.labels is True:
            # A scale with only its ends named, or an age with "99 = refused", is still numbers.
            partial.append(name)
            far = [code for code in counts.index[[0, -1]] if code in known and len(known) < 4 < len(counts)]
            suspects = [code for code in far if code in (-99, -9, -8, -1, 98, 99, 998, 999, 9998, 9999)]
        else:
            codes = sorted({*known, *counts.index})
            words = [str(known.get(code, "")).strip() or label(code) for code in codes]
            uses = Counter(words)
            words = [w if uses[w] == 1 else f"{w} ({label(code)})" for w, code in zip(words, codes, strict=True)]
            numeric = table[name].dtype.kind in "iuf"  # text codes have no order
            table[name] = pd.Categorical.from_codes(pd.Index(codes).get_indexer(table[name]), words, ordered=numeric)
            applied.append(name)
            suspects = stray_levels(counts.index.tolist(), np.asarray(counts)) if numeric else []
        if stray := listing(f"{label(code)} ({known[code]!r})" for code in suspects if code in known):
            note = f"The stray code {stray} in {name} is not declared missing."
            request.note("stray_code", note, "If it is no answer, give ``missing=``.", column=name, doubt=True)
    note = "Used the value labels of {}, in the order of their codes, so as covariates they are factors."
    request.note_each("value_labels", note, applied, "``labels=False`` keeps the codes.")
    request.note_each("partly_labelled", "Kept the codes of {}, since only some of them have labels.", partial)
