"""Formula text to its parts: responses, fixed terms, offsets and random terms."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import lru_cache

from mle_reference.errors import InputError
from mle_reference.formulas.syntax import expression, term_list
from mle_reference.formulas.tokens import COLUMN, columns_in, readable, scan, token, tokenise
from mle_reference.formulas.vocabulary import ADVICE

__all__ = ["Formula", "RandomTerm", "Terms", "parse_formula", "parse_terms"]
__all__ += ["columns_in", "readable", "term_list", "token"]


@dataclass(frozen=True)
class Terms:
    """A right-hand side without random terms, in tokenised form."""

    code: str
    offsets: tuple[str, ...] = ()

    @property
    def covariates(self) -> tuple[str, ...]:
        return columns_in(self.code)

    @property
    def columns(self) -> tuple[str, ...]:
        return columns_in(" ".join([self.code, *self.offsets]))


@dataclass(frozen=True)
class RandomTerm:
    """``(terms | groups)``. ``(1 | a/b)`` gives two of these, grouped by ``(a,)`` and ``(a, b)``."""

    terms: Terms
    groups: tuple[str, ...]
    correlated: bool
    inner: bool = False  # whether it was written after a slash


@dataclass(frozen=True)
class Formula:
    """A whole formula. Each response is tokenised code, which `readable` names."""

    responses: tuple[str, ...]
    terms: Terms
    random: tuple[RandomTerm, ...]

    @property
    def response_columns(self) -> tuple[str, ...]:
        return columns_in(" ".join(self.responses))

    def plain_responses(self) -> tuple[str, ...]:
        """The responses, which must be columns as they stand."""
        for code in self.responses:
            if not COLUMN.fullmatch(code):
                raise InputError(f"The response must be a column, not {readable(code)!r}. Add it to the table first.")
        return self.response_columns


def parse_formula(text: str, columns: Iterable[str], *, random: bool = False, pair: bool = False) -> Formula:
    """Parse ``y1 + y2 ~ terms``. Random terms are refused unless ``random`` is set, and cbind(a, b) unless ``pair``."""
    sides = _split(tokenise(text, list(columns)), "~")
    if len(sides) != 2 or not all(side.strip() for side in sides):
        raise InputError(f"The formula {text!r} must have the form 'response ~ terms'.")
    responses = tuple(part.strip() for part in _split(sides[0], "+"))
    if responses[0].startswith("cbind(") and not pair:
        raise InputError(f"This model takes no cbind(). {ADVICE['cbind']}")
    for code in responses:
        expression(code)
        if not columns_in(code):
            raise InputError(f"The response {readable(code)!r} in {text!r} names no column.")
    if len(set(responses)) < len(responses):
        raise InputError(f"The formula {text!r} names a response twice.")
    terms, effects = _right_side(sides[1])
    if effects and not random:
        raise InputError(f"This model takes no random term such as (1 | group), but the formula is {text!r}.")
    formula = Formula(responses, terms, effects)
    covariates = {*terms.columns, *(name for effect in effects for name in effect.terms.columns)}
    if not pair and (both := covariates & set(formula.response_columns)):  # a pair's trials may be a covariate
        raise InputError(f"The column {min(both)!r} stands on both sides of the formula.")
    return formula


def parse_terms(text: str | Sequence[str], columns: Iterable[str], *, offsets: bool = False) -> Terms:
    """Parse a right-hand side alone, such as ``"age + sex"`` or ``["age", "sex"]``. It may have ``offsets``."""
    columns = list(columns)
    if isinstance(text, list | tuple):
        code = " + ".join(token(part) if part in columns else tokenise(str(part), columns) for part in text)
    else:
        code = tokenise(text, columns)
    terms, effects = _right_side(code.strip().removeprefix("~"))
    if effects or (terms.offsets and not offsets):
        raise InputError(f"{text!r} may hold {'no random term' if offsets else 'neither a random term nor an offset'}.")
    return terms


def _split(code: str, signs: str, *, keep: bool = False) -> list[str]:
    """At those of the ``signs`` that stand outside brackets. With ``keep``, each stays at the start of its piece."""
    cuts = [at for at, sign, depth in scan(code) if depth == 0 and sign in signs]
    starts = [0, *(at if keep else at + 1 for at in cuts)]
    return [code[start:stop] for start, stop in zip(starts, [*cuts, len(code)], strict=True)]


def _inside(code: str, opening: str) -> str | None:
    """What stands between ``opening`` and its closing bracket, if they span the whole of ``code``."""
    closings = [at for at, sign, depth in scan(code) if sign == ")" and depth == 0]
    return code[len(opening) : -1] if code.startswith(opening) and closings == [len(code) - 1] else None


@lru_cache(maxsize=256)
def _right_side(code: str) -> tuple[Terms, tuple[RandomTerm, ...]]:
    if len(_split(code, "|")) > 1:
        raise InputError("A random term needs its brackets: write y ~ x + (1 | group).")
    fixed, offsets, effects = [], [], []
    for piece in _split(re.sub(r"\boffset\s+\(", "offset(", code), "+-", keep=True):
        body = piece.strip().removeprefix("+").strip()
        if (offset := _inside(body, "offset(")) is not None:
            expression(offset)
            offsets.append(offset.strip())
        elif (inner := _inside(body, "(")) is not None and len(_split(inner, "|")) > 1:
            effects.extend(_random_terms(inner))
        else:
            fixed.append(piece)
    text = "".join(fixed).strip() or "1"
    term_list(text)
    return Terms(text, tuple(offsets)), tuple(effects)


def _random_terms(code: str) -> list[RandomTerm]:
    left, *middle, right = _split(code, "|")
    levels = [[part.strip() for part in level.split(":")] for level in right.split("/")]
    all_columns = all(COLUMN.fullmatch(part) for level in levels for part in level)
    if middle not in ([], [""]) or not left.strip() or not all_columns:  # || leaves an empty middle
        raise InputError(
            f"Cannot read the random term ({readable(code)}). Write (1 | group), (1 + x | group), "
            "(1 + x || group) or (1 | outer/inner)."
        )
    term_list(left)
    nested = [columns_in(" ".join(p for parts in levels[: i + 1] for p in parts)) for i in range(len(levels))]
    return [RandomTerm(Terms(left.strip()), groups, not middle, i > 0) for i, groups in enumerate(nested)]
