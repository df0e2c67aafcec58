"""The left side of the formula: a column, or a transform of one that can be undone, such as ``log(y)``."""

import ast
from collections.abc import Callable, Collection

import numpy as np
import pandas as pd

from mle_reference.arrays import Array
from mle_reference.errors import Doubt, InputError, Note, counted, warn_of
from mle_reference.formulas.evaluate import Evaluator, FittedState, column_of
from mle_reference.formulas.parse import Formula
from mle_reference.formulas.syntax import expression, spelt
from mle_reference.formulas.tokens import columns_in
from mle_reference.tables.columns import is_text, numbers, rows_named

Step = Callable[[Array, pd.DataFrame], Array]  # undoes one operation, given the rows for its other operand

_INVERSES: dict[str, Callable[[Array], Array]] = {
    "I": lambda v: v,
    "log": np.exp,
    "log2": np.exp2,
    "log10": lambda v: 10.0**v,
    "log1p": np.expm1,
    "exp": np.log,
    "expm1": np.log1p,
    "sqrt": lambda v: np.where(v >= 0, v * v, np.nan),
}
# From the result and the other operand: the left operand, and the right one.
_OPERANDS: dict[type, tuple[Callable[[Array, Array], Array], Callable[[Array, Array], Array]]] = {
    ast.Add: (np.subtract, np.subtract),
    ast.Sub: (np.add, lambda v, a: a - v),
    ast.Mult: (np.divide, np.divide),
    ast.Div: (np.multiply, lambda v, a: a / v),
    ast.Pow: (lambda v, b: v ** (1 / b), lambda v, a: np.log(v) / np.log(a)),
}
_TWO_VALUES = (
    "A straight line suits a yes/no outcome poorly. Binomial fits logistic and probit regression, and takes "
    "``error_var=``, ``error_sd=``, ``reliability=`` and ``replicates=`` too."
)


class ResponseExpression:
    """``column`` is the first that the expression names, and the one that a simulation replaces."""

    def __init__(self, code: str) -> None:
        self._expression = expression(code)
        self.label, self.columns = self._expression.name, self._expression.columns
        self.column = self.columns[0]
        self.transformed = column_of(self._expression.tree) is None
        self._steps = self._undoing(self._expression.tree)

    def values(self, rows: pd.DataFrame) -> Array:
        """The response on the scale of the model. It is NaN where a column is missing."""
        if not self.transformed:
            column = rows[self.column]
            has_two_texts = is_text(column) and column.nunique() == 2
            if has_two_texts and pd.to_numeric(column.astype(object), "coerce").isna().all():
                raise InputError(f"The response {self.label} holds two labels, and no numbers. {_TWO_VALUES}")
            return numbers(column, "response")
        complete = ~np.any([np.isnan(numbers(rows[name], "response")) for name in self.columns], axis=0)
        values = _evaluated(self._expression.tree, rows)
        if (wrong := complete & ~np.isfinite(values)).any():
            raise InputError(
                f"The response {self.label} is not finite in {rows_named(rows, wrong)}. A logarithm needs a value "
                "above zero. Drop those rows, or choose another transform."
            )
        return values

    def require_untransformed(self, with_error: Collection[str]) -> None:
        """Refuse a transformed response that is among the columns ``with_error``."""
        if self.transformed and {self.label, *self.columns} & set(with_error):
            raise InputError(
                f"The response {self.label} is transformed, so the error stated for {self.column} does not hold on "
                "its scale. Add the transform to the table as a column, and state the error of that."
            )

    def notes(self, rows: pd.DataFrame) -> list[Note]:
        values = numbers(rows[self.column])
        if len(self.columns) > 1 or ((values != values.min()) & (values != values.max())).any():
            return []
        return [
            Doubt(
                f"The response {self.column} has only two values.",
                "binary_response",
                advice=_TWO_VALUES,
                columns=self.column,
            )
        ]

    def write(self, table: pd.DataFrame, values: Array) -> None:
        """Set the column so that the response has these values."""
        for step in self._steps:
            values = step(values, table)
        table[self.column] = np.where(np.isfinite(values), values, np.nan)
        if lost := int((~np.isfinite(values)).sum()):
            note = f"The simulated {self.label} has a value that no {self.column} gives in {counted(lost, 'row')}"
            warn_of([Doubt(f"{note}, where {self.column} is left missing.", "simulated_missing", columns=self.column)])

    def _undoing(self, node: ast.expr) -> list[Step]:
        """The steps from the outermost operation inwards."""
        match node:
            case ast.Name():
                return []
            case ast.UnaryOp(op=ast.USub(), operand=inner):
                return [lambda v, _: -v, *self._undoing(inner)]
            case ast.Call(func=ast.Name(id=name), args=[inner], keywords=[]) if name.removeprefix("np.") in _INVERSES:
                return [lambda v, _: _INVERSES[name.removeprefix("np.")](v), *self._undoing(inner)]
            case ast.BinOp(left=left, op=operator, right=right) if type(operator) in _OPERANDS:
                in_left, in_right = (self.column in columns_in(spelt(side)) for side in (left, right))
                if not (in_left and in_right):
                    inner, other = (left, right) if in_left else (right, left)
                    undo = _OPERANDS[type(operator)][0 if in_left else 1]
                    return [lambda v, rows: undo(v, _evaluated(other, rows)), *self._undoing(inner)]
        raise InputError(
            f"The response {self.label} cannot be turned back into {self.column}, as simulation needs. It may use "
            f"{self.column} once, within log, log2, log10, log1p, exp, expm1, sqrt and arithmetic. Add any other "
            "transform to the table as a column."
        )

    def __reduce__(self) -> tuple[type, tuple[str]]:
        return ResponseExpression, (self._expression.expr,)


def response_of(parsed: Formula, formula: str) -> ResponseExpression:
    if (count := len(parsed.responses)) > 1:
        raise InputError(f"An errors-in-variables model has one response, but {formula!r} has {count}.")
    return ResponseExpression(parsed.responses[0])


def _evaluated(node: ast.expr, rows: pd.DataFrame) -> Array:
    return Evaluator(rows, FittedState(frozenset(), {}, None)).offset(expression(spelt(node))).value
