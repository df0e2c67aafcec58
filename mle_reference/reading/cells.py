"""Columns of text to numbers, dates, truth values or labels. The work is done on each column's different values."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import pandas as pd

from mle_reference.arrays import Array
from mle_reference.errors import InputError
from mle_reference.reading.case import merged_slips
from mle_reference.reading.dates import read_dates
from mle_reference.reading.grid import CellGrid, tidy
from mle_reference.reading.layout import find_table
from mle_reference.reading.numbering import is_numbering
from mle_reference.reading.numerals import ALWAYS_MISSING, MARKERS, Numerals, plain_numbers, read_numerals
from mle_reference.reading.request import ReadRequest, override
from mle_reference.tables.columns import label


@dataclass(frozen=True)
class _TextColumn:
    name: str
    rows: pd.Index
    codes: Array  # each row's place among the values
    values: pd.Series  # empty where missing
    numerals: Numerals

    @cached_property
    def counts(self) -> Array:
        return np.bincount(self.codes, minlength=len(self.values))

    @cached_property
    def markers(self) -> Array:
        return self.values.str.lower().isin(MARKERS).to_numpy()

    @cached_property
    def words(self) -> Array:
        return (self.values != "").to_numpy() & ~self.numerals.readable & ~self.markers

    @cached_property
    def mostly_numbers(self) -> bool:
        return bool(self.counts[self.numerals.readable].sum() >= 2 * self.counts[self.words].sum())

    def example(self, which: Array) -> str:
        row = int(np.argmax(which[self.codes]))
        return f"{self.values.iloc[self.codes[row]]!r} in row {self.rows[row]}"

    def by_row(self, values: pd.Series | Array) -> pd.Series:
        """The whole column, from one entry for each of its different values."""
        return pd.Series(values).take(self.codes).set_axis(self.rows).rename(self.name)


def typed_table(grid: CellGrid, request: ReadRequest) -> pd.DataFrame:
    """The table in a grid, with each column in the type that its cells spell."""
    body, places = find_table(grid, request)
    chosen = request.select(list(places))
    table, columns = {}, {}
    declared, marked = {}, {}  # how many cells of each column ``missing=`` made missing, and how many a marker did
    proved = set()  # the decimal marks that some value of the file can only have
    verbatim = set(request.text)
    for name in chosen:
        text = body[places[name]].rename(name)
        stored = None if grid.stored is None else grid.stored.loc[body.index, places[name]].to_numpy()
        if name not in verbatim and is_numbering(text, request):
            text = text.mask(text.str.lower().isin(MARKERS), "")
            verbatim.add(name)
        plain = None if name in verbatim or request.decimal == "," else plain_numbers(text)
        if plain is not None:
            numbers, has_points = plain
            table[name] = pd.Series(_narrowed(numbers), body.index, name=name)
            if has_points and stored is None:
                proved.add(".")
            continue
        hidden = request.is_missing_code(text)
        declared[name] = int(hidden.sum())
        columns[name] = _column(text.mask(hidden, ""), stored)
    numeric = {name: c for name, c in columns.items() if c.mostly_numbers and name not in verbatim}
    proved = proved.union(*(column.numerals.marks for column in numeric.values()))
    if not proved and any(column.numerals.ambiguous.any() for column in numeric.values()):
        # A column that was not asked for can still show which mark the file uses.
        others = (_column(body[key].iloc[:1000], None) for name, key in places.items() if name not in chosen)
        proved = set().union(*(c.numerals.marks for c in others if c.mostly_numbers and grid.stored is None))
    marks = {name: _decimal_mark(column, proved, grid.sep, request) for name, column in numeric.items()}
    _note_spellings(numeric, marks, request)
    for name, column in columns.items():
        if name in verbatim:
            table[name] = column.by_row(column.values.mask(column.values == ""))
            continue
        table[name] = _numbers(column, marks[name], request) if name in numeric else _labels(column, request)
        marked[name] = int(table[name].isna().sum() - column.counts[(column.values == "").to_numpy()].sum())
    for name, typed in table.items():
        if (hidden := request.is_missing_code(typed)).any():  # as a number, −9 is also -9,00
            table[name] = typed.mask(hidden)
            declared[name] = declared.get(name, 0) + int(hidden.sum())
    request.note_missing("a marker such as NA", marked)
    request.note_missing("a code in ``missing=``", declared)
    return pd.DataFrame({name: table[name] for name in chosen}, body.index)


def _column(text: pd.Series, stored: Array | None) -> _TextColumn:
    codes, found = pd.factorize(text)
    values = pd.Series(found, dtype="str")
    exact = np.zeros(len(values), bool)
    if stored is not None:
        # A stored 1.234 has one meaning, and the same characters typed as text have two.
        codes, keys = pd.factorize(2 * codes + stored)
        values = values.take(keys // 2).reset_index(drop=True)
        exact = keys % 2 == 1
    untidy = values.str.contains(r"[^!-~ ]|  ")
    if untidy.any():
        values = values.mask(untidy, values[untidy].map(tidy))
    numerals = read_numerals(values)
    numerals = replace(numerals, comma=np.where(exact, numerals.point, numerals.comma))
    return _TextColumn(str(text.name), text.index, codes, values, numerals)


def _decimal_mark(column: _TextColumn, proved: set[str], sep: str | None, request: ReadRequest) -> str:
    """The user's mark, else the one that the column proves, else the one that the rest of the file does."""
    own, ambiguous = column.numerals.marks, column.numerals.ambiguous
    if request.decimal:
        return request.decimal
    if len(own) == 1:
        return own.pop()
    if not ambiguous.any():
        return "."
    written = {mark for mark in ".," if column.values[ambiguous].str.contains(mark, regex=False).any()}
    doubt = f"{column.name} has {column.example(ambiguous)}, which could have a decimal or a thousands mark"
    if not own and len(written) == 1:
        # In a comma-separated file or a workbook, decimal commas elsewhere do not show that a point parts thousands.
        if len(proved) == 1 and (written == proved or sep not in (",", None) or proved == {"."}):
            return next(iter(proved))
        if not proved and (written == {"."} or sep == ";"):
            whole = column.numerals.readable & ~ambiguous
            if (sep == ";" and written == {"."}) or (sep != "," and whole.any()):
                note = f"The column {doubt}. It was read as decimal."
                request.note("ambiguous_mark", note, override("decimal"), column=column.name, doubt=True)
            return written.pop()
    raise InputError(f"the column {doubt}. Say which is the decimal mark with ``decimal='.'`` or ``decimal=','``")


def _note_spellings(columns: Mapping[str, _TextColumn], marks: Mapping[str, str], request: ReadRequest) -> None:
    commas, grouped = [], []
    for name, column in columns.items():
        numerals, mark = column.numerals, marks[name]
        if mark == "," and not request.decimal and column.values[numerals.readable].str.contains(",").any():
            commas.append(name)
        # The point of a number that a workbook stores has one reading, and parts no thousands.
        typed = column.values[numerals.readable & ((mark == ".") | (numerals.point != numerals.comma))]
        thousands = "," if mark == "." else "."
        if typed.str.contains(f"[0-9][{thousands} '’][0-9]").any():
            grouped.append(name)
    request.note_each("decimal_commas", "Read decimal commas in {}.", commas, override("decimal"))
    request.note_each("thousands", "Read marks between thousands in {}.", grouped)


def _numbers(column: _TextColumn, mark: str, request: ReadRequest) -> pd.Series:
    numerals, name, values = column.numerals, column.name, column.values
    say = partial(request.note, column=name)
    first, second = (numerals.point, numerals.comma) if mark == "." else (numerals.comma, numerals.point)
    numbers = np.where(np.isnan(first), second, first)
    if (other := np.isnan(first) & numerals.readable).any():
        if request.decimal:
            raise InputError(f"the column {name} has {column.example(other)}, which ``decimal={mark!r}`` cannot read")
        say("mixed_marks", f"The column {name} mixes decimal points and commas: {column.example(other)}.", doubt=True)
    if numerals.unit:
        say("unit", f"Read the numbers in {name} as they stand, without their {numerals.unit} sign.")
    if numerals.bookkeeping.any():
        note = f"Read {column.example(numerals.bookkeeping)} of {name} as negative."
        say("negative", note, override("text"), doubt=True)
    if column.words.any():
        note = f"The column {name} holds numbers but also {column.example(column.words)}, so it stays text."
        rare = column.counts[column.words].sum() <= max(1, len(column.rows) / 10)
        say("word_among_numbers", note, "Correct that, or declare it with ``missing=``.", doubt=rare)
        # Spelt plainly, the numbers are still seen as numbers by a model, which then refuses the words.
        plain = values.mask(numerals.readable & (numerals.point != numerals.comma), pd.Series(numbers).map(label))
        return column.by_row(plain.mask((values == "") | column.markers))
    digits = values.str.fullmatch("[-+]?[0-9]+(?:[eE][0-9]+)?").to_numpy()
    if (digits == numerals.readable).all() and digits.any():
        # Ids such as 007 and 7, or 1E2 and 10E1, are one number; and a float keeps only 15 digits.
        clash = len(np.unique(numbers[digits])) < values[digits].nunique()
        padded = values.str.match("0[0-9]").any()
        huge = np.abs(numbers[digits]).max() >= 2**53
        powers = values[digits].str.contains("[eE]").any()
        are_codes = (clash or huge) if powers else (huge or (clash and padded))
        if are_codes and not (powers and request.decimal):
            note = f"Kept {name} as text, since different codes in it could become one number."
            say("kept_as_text", note, "If they are numbers, give ``decimal='.'``." if powers else "", doubt=powers)
            return column.by_row(values.where(digits))
    return column.by_row(_narrowed(numbers))


def _narrowed(numbers: Array) -> Array:
    """As integers, if they all are."""
    whole = np.isfinite(numbers).all() and (numbers % 1 == 0).all() and np.abs(numbers).max() < 2**53
    return numbers.astype(np.int64) if whole else numbers


def _labels(column: _TextColumn, request: ReadRequest) -> pd.Series:
    values = column.values.mask((column.values == "") | column.values.isin(ALWAYS_MISSING))
    folded = values.str.normalize("NFKC").str.casefold().str.replace(r"([^\d.])\.$", r"\1", regex=True)
    real = values.mask(column.markers)
    if folded[real.notna()].isin(["true", "false"]).all():
        truth = folded == "true"
        return column.by_row(truth.astype("boolean").mask(real.isna()) if real.isna().any() else truth)
    if (dates := read_dates(real, column.name, request)) is not None:
        return column.by_row(dates)
    if (doubtful := column.markers & values.notna().to_numpy()).any():
        note = f"Kept {column.example(doubtful)} of {column.name} as a label."
        request.note("marker_kept", note, "If it is no answer, give ``missing=``.", column=column.name)
    return column.by_row(merged_slips(values.rename(column.name), folded, column.counts, request))
