"""Terms and a table to a design matrix, for the fitted rows and for new ones, through formulaic."""

import re
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from formulaic.errors import FormulaicError
from formulaic.transforms import TRANSFORMS, stateful_transform

from mle_reference.arrays import Array, floats
from mle_reference.errors import Doubt, InputError, listing, warn_of
from mle_reference.formulas.parse import NUMPY_FUNCTIONS, Terms, columns_in, readable, term_list, token
from mle_reference.numerics.matrices import independent_columns
from mle_reference.tables import factors
from mle_reference.tables.columns import is_missing, is_text, numbers, rows_named, take

MAX_COLUMNS = 1_000
MAX_CELLS = 200_000_000


@dataclass(frozen=True, eq=False)
class Design:
    """A full-rank design matrix with its names. ``Intercept``, where there is one, is column 0."""

    matrix: Array  # (rows, columns)
    offset: Array  # (rows,)
    names: tuple[str, ...]
    terms: Mapping[str, tuple[int, ...]]  # each term's columns
    uses: tuple[tuple[str, ...], ...]  # for each column, the table's columns that it is made from
    aliased: tuple[str, ...]
    notes: tuple[str, ...]
    source: Terms
    _spec: Any
    _levels: Mapping[str, list[Any]]
    _kept: Array
    _set_aside: Array
    _relation: Array  # the columns set aside, as combinations of the independent ones

    @property
    def has_intercept(self) -> bool:
        return self.names[:1] == ("Intercept",)

    @property
    def factor_columns(self) -> tuple[str, ...]:
        """The table's columns that enter as factors."""
        return tuple(self._levels)

    def new(self, frame: pd.DataFrame) -> tuple[Array, Array]:
        """The matrix and offset for new rows. A row with a missing covariate is all NaN."""
        for name in self.source.columns:
            if name not in frame.columns:
                role = "covariate" if name in self.source.covariates else "offset's column"
                raise InputError(f"The new rows lack the {role} {name!r}.")
        frame = take(frame, self.source.columns)
        complete = ~np.any([np.zeros(len(frame), bool), *(is_missing(frame[c]) for c in frame.columns)], axis=0)
        matrix, offset = np.full((len(frame), len(self.names)), np.nan), np.full(len(frame), np.nan)
        if complete.any():
            rows = frame[complete]
            with _evaluating(self.source.code):
                coded = _coded(self.source.code, rows, self._levels)
                full = floats(self._spec.get_model_matrix(coded, context=_context(self._levels)))
            _require_finite(full, [_name(name) for name in self._spec.column_names], rows)
            implied = np.delete(full, self._set_aside, axis=1) @ self._relation
            if not np.allclose(
                implied, full[:, self._set_aside], rtol=1e-6, atol=1e-6 * (1 + np.abs(full).max(initial=0))
            ):
                note = f"The fitted rows say nothing of {listing(self.aliased)}, so its effect is taken as 0 here."
                warn_of([Doubt(note)])
            matrix[complete], offset[complete] = full[:, self._kept], _offset(self.source, rows)
        return matrix, offset


def build_design(
    terms: Terms, frame: pd.DataFrame, *, absorb_intercept: bool = False, reference: factors.Reference = None
) -> Design:
    """The design of complete rows. Aliased columns are named in the notes and set aside.

    With ``absorb_intercept`` the model has thresholds in its place: factors are coded as if there were an
    intercept, whatever the formula says, and the matrix has no such column.
    """
    parsed = term_list(f"{terms.code} + 1" if absorb_intercept else terms.code)
    bare = {name for term in parsed for f in term.factors for name in columns_in(f.expr) if f.expr == token(name)}
    wrapped = columns_in(" ".join(re.findall(r"\b(?:C|factor)\(\s*(\w+)\s*[,)]", terms.code)))
    notes: list[str] = []
    levels = {}
    for name in terms.covariates:
        if name in wrapped or (name in bare and is_text(frame[name])):
            notes += [] if name in wrapped else factors.check_text(frame[name])
            levels[name] = factors.levels_of(frame[name], reference)
            notes += factors.unused_levels(frame[name], levels[name])
    _check_size(parsed, levels, len(frame))
    context = _context(levels)
    with _evaluating(terms.code):
        result = formulaic.model_matrix(
            parsed, _coded(terms.code, frame, levels), context=context, output="numpy", na_action="ignore"
        )
    spec, full = result.model_spec, floats(result).reshape(len(frame), -1)
    names = [_name(name) for name in spec.column_names]
    if len(set(names)) < len(names):
        raise InputError(f"Two terms would both be called {max(names, key=names.count)!r}. Rename the column.")
    _require_finite(full, names, frame)
    has_intercept = spec.column_names[:1] == ("Intercept",)
    independent, relation = independent_columns(full, has_intercept)
    set_aside = np.setdiff1d(np.arange(len(names)), independent)
    kept = independent[1:] if absorb_intercept else independent
    aliased = tuple(names[j] for j in set_aside)
    if aliased:
        notes.append(Doubt(f"Set aside {listing(aliased, 12)}: constant, empty or aliased with earlier terms."))
    position = {int(j): i for i, j in enumerate(kept)}
    by_term, uses = {}, {}
    for term, indices in spec.term_indices.items():
        code = ":".join(factor.expr for factor in term.factors)
        uses.update(dict.fromkeys(indices, columns_in(code)))
        if members := tuple(position[j] for j in indices if j in position):
            by_term["Intercept" if code == "1" else _name(code)] = members
        elif not indices and columns_in(code):
            notes.append(Doubt(f"Set aside {_name(code)}: it has one level, or repeats earlier terms."))
    return Design(
        matrix=full if len(kept) == len(names) else floats(full[:, kept]),
        offset=_offset(terms, frame),
        names=tuple(names[j] for j in kept),
        terms=by_term,
        uses=tuple(uses[j] for j in kept),
        aliased=aliased,
        notes=tuple(notes),
        source=terms,
        _spec=spec,
        _levels=levels,
        _kept=kept,
        _set_aside=set_aside,
        _relation=relation,
    )


def evaluate(code: str, frame: pd.DataFrame) -> Array:
    """The numbers of one checked expression, such as an offset or a transformed response."""
    values = {token(name): numbers(frame[name]) for name in columns_in(code)}
    with _evaluating(code):
        result = np.broadcast_to(floats(eval(code, {"__builtins__": {}}, _context({}) | values)), len(frame))
    if not np.isfinite(result).all():
        raise InputError(
            f"{readable(code)} is not finite in {rows_named(frame, ~np.isfinite(result))}. "
            "A logarithm needs a value, such as an exposure, above zero."
        )
    return floats(result)


def _name(code: str) -> str:
    return readable(re.sub(r", reference=(?:'[^']*'|[^,)]*)", "", code))


def _coded(code: str, frame: pd.DataFrame, levels: Mapping[str, list[Any]]) -> pd.DataFrame:
    """The columns under their tokens: factors as Categoricals, compared text as it is, the rest as floats."""
    columns: dict[str, Any] = {}
    for name in columns_in(code):
        column = frame[name]
        if is_text(column) and name in levels:
            columns[token(name)] = factors.categorical(column, levels[name])
        elif is_text(column) and re.search(rf"{token(name)}\s*[=!]=|[=!]=\s*{token(name)}", code):
            columns[token(name)] = column.to_numpy(dtype=object)
        else:
            columns[token(name)] = numbers(column, "covariate")
    return pd.DataFrame(columns, index=pd.RangeIndex(len(frame)), copy=False)


def _context(known: Mapping[str, list[Any]]) -> dict[str, Any]:
    @stateful_transform
    def as_factor(data: Any, contrasts: Any = None, *, levels: Any = None, reference: Any = None, _state: Any) -> Any:
        column = pd.Series(getattr(data, "__wrapped__", data))
        column = column.rename(readable(str(column.name)))
        if "levels" not in _state:
            usual = known.get(column.name) if column.dtype != bool else None
            _state["levels"] = list(levels or usual or factors.levels_of(column, None))
            if usual and not levels and not is_text(column) and len(factors.levels_of(column, None)) != len(usual):
                _state["levels"] = factors.levels_of(column, None)
            if reference is not None:
                _state["levels"] = factors.levels_of(column, {str(column.name): reference})
            if len(_state["levels"]) > MAX_COLUMNS:
                raise _too_wide(str(column.name), len(_state["levels"]))
        coded = factors.categorical(column, _state["levels"])
        if coded.categories.dtype.kind == "f" and (coded.categories % 1 == 0).all():
            coded = coded.rename_categories(coded.categories.astype(np.int64))
        return TRANSFORMS["C"](coded, contrasts, levels=list(coded.categories))

    return {"np": np, "I": lambda x: x, "C": as_factor, "factor": as_factor} | {
        name: getattr(np, name) for name in NUMPY_FUNCTIONS
    }


@contextmanager
def _evaluating(code: str) -> Iterator[None]:
    try:
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)
            yield
    except InputError:
        raise
    except (FormulaicError, ValueError, TypeError, NameError, ArithmeticError) as error:
        if isinstance(error.__cause__, InputError):
            raise error.__cause__ from None
        reason = readable(str(error).splitlines()[0])
        raise InputError(f"Cannot compute {readable(code)!r}: {reason}") from None


def _offset(terms: Terms, frame: pd.DataFrame) -> Array:
    return sum((evaluate(code, frame) for code in terms.offsets), np.zeros(len(frame)))


def _require_finite(matrix: Array, names: Sequence[str], frame: pd.DataFrame) -> None:
    if not matrix.size or np.abs([matrix.min(), matrix.max()]).max() < 1e140:
        return
    bad = ~(np.abs(matrix) < 1e140)
    j = int(bad.any(axis=0).argmax())
    raise InputError(f"The term {names[j]} is not finite, or is beyond 1e140, in {rows_named(frame, bad[:, j])}.")


def _check_size(parsed: Any, levels: Mapping[str, list[Any]], rows: int) -> None:
    """Refuse a design that is too large before any of it is allocated."""
    widths = {}
    for term in parsed:
        code = ":".join(factor.expr for factor in term.factors)
        counts = [len(levels[name]) for name in columns_in(code) if name in levels]
        sizes = [int(size) for size in re.findall(r"\b(?:poly|bs|cr)\([^)]*?,\s*(?:\w+=)?(\d+)\s*[,)]", code)]
        widths[_name(code)] = float(np.prod([*counts, *sizes], dtype=float))
    total = sum(widths.values())
    if total > MAX_COLUMNS:
        widest = max(widths, key=widths.__getitem__)
        raise _too_wide(widest, widths[widest])
    if total * rows > MAX_CELLS:
        raise InputError(
            f"The design would have {rows:,} rows by {total:,.0f} columns; the limit is {MAX_CELLS:,} cells. "
            "Merge rare levels, or count equal rows in a column of weights."
        )


def _too_wide(term: str, width: float) -> InputError:
    return InputError(
        f"The term {term} would make {width:,.0f} columns; the limit for a design is {MAX_COLUMNS:,}. "
        "If it is an id, use it as the grouping instead; if it is a number held as text, convert it."
    )
