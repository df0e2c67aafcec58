"""The ways to state successes and trials: ``cbind(k, n - k)``, a proportion with its trials, or a yes or a no."""

import ast
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from mle_reference.arrays import Array, whole_number
from mle_reference.errors import Doubt, InputError, Note, counted, listing
from mle_reference.formulas.evaluate import Evaluator, FittedState, column_of
from mle_reference.formulas.parse import Formula, columns_in, readable
from mle_reference.formulas.syntax import expression, spelt
from mle_reference.tables.columns import is_missing, is_text, label, numbers, rows_named, sorted_levels, take
from mle_reference.tables.factors import given_order, ordered_response
from mle_reference.tables.frequencies import last_place
from mle_reference.tables.matching import codes_of

MAX_TRIALS = 1e12
_NO_AND_YES = (("no", "yes"), ("n", "y"), ("false", "true"), ("failure", "success"), ("absent", "present"))
_FORMS = "Write cbind(successes, failures), give a proportion with ``trials=``, or give a column of yes and no."


@dataclass(frozen=True)
class Successes:
    """How a table holds them. Either there is a ``pair``, or one ``column`` is a proportion or has two ``levels``."""

    pair: tuple[str, ...] = ()  # the tokenised code of the successes, and of the failures
    column: str = ""
    trials: str | int | None = None  # behind a proportion: their column, or their number in every row
    levels: tuple[Any, ...] = ()  # a failure, and a success

    @classmethod
    def of(cls, parsed: Formula, trials: str | int | None, levels: Any) -> Self:
        if len(parsed.responses) > 1:
            raise InputError(f"A binomial model has one response, not {listing(parsed.response_columns)}. {_FORMS}")
        if trials is not None and not isinstance(trials, str):
            trials = whole_number("trials", trials, 1)
        match tree := expression(parsed.responses[0]).tree:
            case ast.Call(func=ast.Name("cbind"), args=[yes, no], keywords=[]):
                found = cls((spelt(yes), spelt(no)))
            case ast.BinOp(yes, ast.Div(), total):
                found = cls((spelt(yes), spelt(ast.BinOp(total, ast.Sub(), yes))))
                trials = None if trials == column_of(total) else trials
            case _ if name := column_of(tree):
                found = cls(column=name, trials=trials, levels=() if levels is None else tuple(given_order(levels)))
            case _:
                text = readable(parsed.responses[0])
                raise InputError(f"Cannot read the response {text!r}. Add it to the table as a column first. {_FORMS}")
        if found.pair and trials is not None:
            raise InputError("The response holds its trials already, so leave out ``trials=``.")
        if levels is not None and (trials is not None or len(found.levels) != 2):
            raise InputError("``levels=`` is for a column of yes and no, and lists the failure and then the success.")
        return found

    @property
    def columns(self) -> tuple[str, ...]:
        if self.pair:
            return columns_in(" ".join(self.pair))
        return (self.column, self.trials) if isinstance(self.trials, str) else (self.column,)

    @property
    def random_columns(self) -> tuple[str, ...]:
        """Those that another sample would change, as it would not the trials."""
        if not self.pair:
            return (self.column,)
        return tuple(filter(None, self._pair_columns)) or self.columns

    @property
    def _pair_columns(self) -> list[str | None]:
        """The column that each of the ``pair`` is, or None for an expression."""
        return [column_of(expression(code).tree) for code in self.pair]

    def describe(self) -> str:
        """What a success is."""
        if self.pair:
            return readable(self.pair[0])
        return f"{self.column} is {label(self.levels[1])}" if self.levels else f"{self.column} × {self.trials}"

    def settled(self, rows: pd.DataFrame, weights: str | None) -> tuple[Self, list[Note]]:
        """With the ``levels`` of a yes or a no, which the fitted ``rows`` give, and notes on how those were read."""
        if weights in self.columns:
            raise InputError(f"{weights} holds the trials, which count already. Leave out ``weights=``.")
        if self.pair or self.levels:
            return self, []
        column = rows[self.column]
        if self.trials is not None:
            doubt = Doubt(
                f"{self.column} is always 0 or 1, and is read as a proportion: none of a row's trials, or all.",
                "all_or_none",
                advice=f"If it counts the successes, write {self._as_pair(self.trials)}.",
                columns=self.column,
            )
            all_or_none = np.isin(numbers(column), (0, 1)).all() and self._trials(rows).max() > 1
            return self, [doubt] if all_or_none else []
        values = sorted_levels(column)
        if len(values) > 2 or (not is_text(column) and (numbers(column) % 1).any()):
            raise InputError(self._not_binary(column, values, weights))
        spelling = {label(value).strip().lower(): value for value in values}
        known = next(([spelling[w] for w in words] for words in _NO_AND_YES if set(words) == set(spelling)), None)
        levels = ordered_response(column, known).levels
        note = Note(
            f"A success is {self.column} = {label(levels[1])}, and a failure is {label(levels[0])}.",
            "success_level",
            advice="``levels=`` changes that.",
            columns=self.column,
        )
        evident = known is not None or list(map(label, levels)) == ["0", "1"]
        return replace(self, levels=levels), [] if evident else [note]

    def read(self, rows: pd.DataFrame) -> tuple[Array, Array]:
        """The successes and the trials of complete rows."""
        if self.pair:
            successes, failures = (_counts(side, readable(code), rows) for code, side in self._sides(rows))
            return successes, successes + failures
        column = rows[self.column]
        if self.trials is None:
            codes = codes_of(column, self.levels)
            if (stray := codes < 0).any():
                raise InputError(
                    f"The response {self.column!r} has {listing(map(label, column[stray].unique()), quote=True)} in "
                    f"{rows_named(rows, stray)}, which is neither {' nor '.join(map(label, self.levels))}."
                )
            return 1.0 * codes, np.ones(len(rows))
        shares, trials = numbers(column, "proportion"), self._trials(rows)
        if (outside := (shares < 0) | (shares > 1)).any():
            raise InputError(
                f"With ``trials=`` the response is a proportion from 0 to 1, but {self.column} is "
                f"{listing(map(label, pd.unique(shares[outside])))} in {rows_named(rows, outside)}. For a number of "
                f"successes, write {self._as_pair(self.trials)}. Divide a percentage by 100."
            )
        successes = np.rint(shares * trials)
        rounding = min(last_place(shares), 0.01) / 2  # shares are taken to have two decimals at least
        if (broken := np.abs(shares * trials - successes) > trials * rounding + 1e-6).any():
            raise InputError(
                f"{self.column} × {self.trials} is not a whole number of successes in {rows_named(rows, broken)}. "
                "Check the trials. A share of an area or of a time has none, and is not binomial."
            )
        return successes, trials

    def read_new(self, rows: pd.DataFrame) -> tuple[Array, Array, Array]:
        """As `read`, with no success where the response is not given, and marks for the rows in which it is."""
        random = self.random_columns
        needed = self.columns if len(random) > 1 else [name for name in self.columns if name not in random]
        if lacking := [name for name in needed if name not in rows.columns or is_missing(rows[name]).any()]:
            raise InputError(f"The new rows need their trials, so give {listing(lacking, quote=True)} in each.")
        given = ~is_missing(rows[random[0]]) if random[0] in rows.columns else np.zeros(len(rows), bool)
        filled = np.full(len(rows), self.levels[0] if self.levels else 0, object)
        if given.any():
            filled[given] = rows[random[0]].to_numpy(object)[given]
        return *self.read(rows.assign(**{random[0]: pd.Series(filled, rows.index).infer_objects()})), given

    def without_trials(self, table: pd.DataFrame) -> tuple[pd.DataFrame, list[Note]]:
        """The table with no response in the rows that have no trials, and a note on those."""
        if not (self.pair or isinstance(self.trials, str)):
            return table, []
        rows = take(table, self.columns)
        complete = ~np.any([is_missing(rows[name]) for name in self.columns], axis=0)
        empty = np.zeros(len(rows), bool)
        if complete.any():
            empty[complete] = self.read(rows[complete])[1] == 0
        if not empty.any():
            return table, []
        name = self.random_columns[0]
        note = Note(f"Without trials, {name} counts as missing in {counted(empty.sum(), 'row')}.", "dropped_rows")
        return table.assign(**{name: table[name].mask(empty)}), [note]

    def write(self, table: pd.DataFrame, successes: Array, trials: Array) -> None:
        """Put other successes into a table."""
        if self.levels:
            values = pd.Index(list(self.levels))[successes]
            like = table[self.column].dtype
            table[self.column] = values.astype(like) if isinstance(like, pd.CategoricalDtype) else values
        elif not self.pair:
            table[self.column] = successes / trials
        else:
            wanted = (successes, trials.astype(np.int64) - successes)
            for name, counts in zip(self._pair_columns, wanted, strict=True):
                if name:
                    table[name] = counts
            if not np.array_equal([side for _, side in self._sides(table)], wanted):
                raise InputError(
                    f"To simulate, {' and '.join(map(readable, self.pair))} must be columns of the table, or one of "
                    "them a column and the other the trials less that. Add them to the table first."
                )

    def _sides(self, rows: pd.DataFrame) -> list[tuple[str, Array]]:
        counts = pd.DataFrame({name: numbers(rows[name], "count") for name in self.columns})
        evaluator = Evaluator(counts, FittedState.of(counts, self.columns, None))
        return [(code, evaluator.offset(expression(code)).value) for code in self.pair]

    def _trials(self, rows: pd.DataFrame) -> Array:
        if isinstance(self.trials, str):
            return _counts(numbers(rows[self.trials], "number of trials"), self.trials, rows)
        return np.full(len(rows), self.trials, float)

    def _as_pair(self, trials: object) -> str:
        return f"cbind({self.column}, {trials} - {self.column})"

    def _not_binary(self, column: pd.Series, values: list[Any], weights: str | None) -> str:
        found = f"The response {self.column!r} is no yes or no: it has {listing(map(label, values), quote=True)}."
        if is_text(column):
            return f"{found} Merge them into two, or for ordered categories use OrdinalMixed."
        if max(values) <= 1 and min(values) >= 0:
            way = "``trials=``" if weights is None else f"``trials={weights!r}`` in place of ``weights=``"
            return f"{found} A proportion needs its number of trials, so give {way}."
        return f"{found} For successes out of n trials, write {self._as_pair('n')}; for ratings, use OrdinalMixed."


def _counts(values: Array, name: str, rows: pd.DataFrame) -> Array:
    whole = np.rint(values)
    if (bad := ~((np.abs(values - whole) < 1e-6) & (whole >= 0) & (whole <= MAX_TRIALS))).any():
        raise InputError(
            f"{name} must be a whole number from 0 to {MAX_TRIALS:.0e}, but is "
            f"{listing(map(label, pd.unique(values[bad])))} in {rows_named(rows, bad)}. Correct that, or declare a "
            "code for a missing value with ``missing= when reading the file <missing=>``."
        )
    return whole
