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

from mle_reference.errors import Doubt, InputError, listing
from mle_reference.reading.dates import dates_from_counts
from mle_reference.reading.request import Request, as_list
from mle_reference.tables.columns import label
from mle_reference.tables.factors import stray_levels

Labels = dict[str, dict[Any, str]]  # by column, the label of each code
Ranges = dict[str, list[dict[str, Any]]]  # by column, the "lo" and "hi" of each span of missing codes


def read_arrow(raw: bytes, kind: str, request: Request) -> pd.DataFrame:
    """Parquet or Feather. An index that pandas stored by name becomes a column."""
    try:
        stored = (pyarrow.parquet.read_table if kind == "parquet" else pyarrow.feather.read_table)(io.BytesIO(raw))
        table = stored.to_pandas(date_as_object=False)  # Python's own dates end in the year 9999
    except (pa.ArrowException, OSError, ValueError) as error:
        raise InputError(f"it is damaged, or is no {kind.title()} file ({error})") from None
    table = table.reset_index(drop=not any(table.index.names)).rename(columns=str)
    table = table[request.select(list(table.columns))]
    table.attrs = {}
    for name in table.columns:
        if table[name].dtype.kind == "M" and not table[name].dropna().dt.year.between(1, 9999).all():
            seconds = table[name].dt.as_unit("s").array.asi8
            counts = pd.Series(seconds, table.index, name=name).where(table[name].notna())
            table[name] = dates_from_counts(counts, "1970-01-01", 1, request)
    return _without_declared(table, {}, request)


def finished(table: pd.DataFrame, labels: Labels, missing: Ranges, request: Request) -> pd.DataFrame:
    """Apply the file's missing codes and labels. A column whose values all have labels becomes a Categorical."""
    dotted = {}
    in_file = {}
    for name in table.columns:
        if table[name].dtype.kind not in "iufmMb" and pd.api.types.infer_dtype(table[name]) == "string":
            text = table[name].astype("str").str.strip()
            dots = text == "."  # what Stata and SAS make of a missing number when they turn it into text
            table[name], dotted[name] = text.mask((text == "") | dots), int(dots.sum())
        elif table[name].dtype == object and pd.api.types.infer_dtype(table[name]) in ("integer", "floating", "empty"):
            table[name] = table[name].astype(float)
        ranges = missing.get(name, ())
        hidden = _within(table[name], ranges)
        table[name], in_file[name] = table[name].mask(hidden), int(hidden.sum())
        # Stata's and SAS's own missing values, .a to .z, come as letters among the numeric codes.
        numeric = table[name].dtype.kind in "iuf"
        codes = pd.Series([code for code in labels.get(name, ()) if isinstance(code, str) != numeric], name=name)
        labels[name] = {code: labels[name][code] for code in codes[~_within(codes, ranges)].tolist()}
    request.note_missing("only a full stop", dotted)
    request.note_missing("a code that the file declares missing", in_file)
    table = _without_declared(table, labels, request)
    wanted = list(table.columns) if request.labels is True else as_list(request.labels or None)
    _apply_labels(table, {n: labels[n] for n in wanted if labels.get(n) and n not in request.text}, request)
    return table


def _within(column: pd.Series, ranges: Any) -> pd.Series:
    hidden = pd.Series(False, column.index)
    for span in ranges if len(column) else ():
        hidden |= column.between(span["lo"], span["hi"])
    return hidden


def _without_declared(table: pd.DataFrame, labels: dict[str, Any], request: Request) -> pd.DataFrame:
    """Apply ``missing=``, which may name a code or its label."""
    counts = {}
    for name in table.columns:
        column, known = table[name], labels.get(name, {})
        codes, words = pd.Series(list(known), name=name), pd.Series(list(known.values()), name=name)
        gone = codes[request.declared(codes) | request.declared(words)].tolist()
        labels[name] = {code: text for code, text in known.items() if code not in gone}
        hidden = request.declared(column) | column.isin(gone).to_numpy()
        if hidden.any():
            table[name] = column.mask(hidden)
            if isinstance(column.dtype, pd.CategoricalDtype):
                table[name] = table[name].cat.remove_categories(column[hidden].unique().tolist())
        if name in request.text:
            table[name] = table[name].map(label, na_action="ignore").astype("str")
        counts[name] = int(hidden.sum())
    request.note_missing("a code in missing=", counts)
    return table.set_axis(pd.RangeIndex(1, len(table) + 1))


def _apply_labels(table: pd.DataFrame, labels: Mapping[str, Mapping[Any, str]], request: Request) -> None:
    applied, partial, stray = [], [], []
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
        stray += [f"{label(code)} ({known[code]!r}) in {name}" for code in suspects if code in known]
    if applied:
        request.notes.append(
            f"Used the value labels of {listing(applied)}, in the order of their codes, so as covariates they are "
            "factors; labels=False keeps the codes."
        )
    if partial:
        request.notes.append(f"Kept the codes of {listing(partial)}, since only some of them have labels.")
    if stray:
        request.notes.append(
            Doubt(f"The stray code {listing(stray)} is not declared missing. If it is no answer, give missing=.")
        )
