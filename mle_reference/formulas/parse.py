"""Formula text to its parts: responses, fixed terms, offsets and random terms.

Column names are swapped for plain tokens before anything parses the text, so ``class`` and ``serum.crea`` work
inside functions too. formulaic evaluates terms with ``eval``, so every formula, typed or loaded from a file,
must first pass the list of allowed syntax here.
"""

import ast
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache

import formulaic
from formulaic.errors import FormulaicError

from mle_reference.errors import InputError, unknown

NUMPY_FUNCTIONS = (
    *("log", "log2", "log10", "log1p", "exp", "expm1", "sqrt", "square", "power", "abs", "sign"),
    *("sin", "cos", "tan", "tanh", "floor", "ceil", "round", "minimum", "maximum", "clip", "where"),
)
_CONTRASTS = ("treatment", "sum", "helmert", "poly", "diff", "SAS")
_FUNCTIONS = (
    *NUMPY_FUNCTIONS,
    *("C", "factor", "I", "offset", "center", "scale", "standardize", "poly", "bs", "cr", "Treatment", "Sum"),
    *(f"np.{name}" for name in NUMPY_FUNCTIONS),
    *(f"contr.{name}" for name in _CONTRASTS),
)
_CONSTANTS = ("True", "False", "None", "np.pi", "Treatment", "Sum", *(f"contr.{name}" for name in _CONTRASTS))
_SYNTAX = (
    *(ast.Expression, ast.Call, ast.keyword, ast.Name, ast.Attribute, ast.Load, ast.Constant, ast.List, ast.Tuple),
    *(ast.BinOp, ast.UnaryOp, ast.Compare, ast.unaryop, ast.Add, ast.Sub, ast.Mult, ast.Div, ast.FloorDiv),
    *(ast.Mod, ast.Pow, ast.BitAnd, ast.BitOr, ast.Eq, ast.NotEq, ast.Lt, ast.LtE, ast.Gt, ast.GtE),
)
_LEXEME = re.compile(
    r"""`(?P<quoted>[^`]+)`
      | (?P<string>"[^"\\]*"|'[^'\\]*')
      | (?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?(?![\w.]))
      | (?P<name>\w[\w.\u0300-\u036f\u0900-\u0dff]*)(?P<after>\s*(?:\(|=(?!=)))?
      | (?P<sign>[-+*/:^~|&<>=!%,()\[\]{}\s])
      | (?P<other>.)""",
    re.VERBOSE | re.DOTALL,
)
_TOKEN = re.compile(r"\b_v((?:[0-9a-f]{2})+)_")


def token(column: str) -> str:
    """The identifier that stands for a column."""
    return f"_v{column.encode().hex()}_"


def readable(code: str) -> str:
    """Put the column names back."""
    return _TOKEN.sub(lambda match: bytes.fromhex(match[1]).decode(), code)


def columns_in(code: str) -> tuple[str, ...]:
    """The columns that a piece of tokenised formula uses."""
    return tuple(dict.fromkeys(bytes.fromhex(found).decode() for found in _TOKEN.findall(code)))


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


@dataclass(frozen=True)
class Formula:
    """A whole formula. Each response is tokenised code: `readable` names it and `design.evaluate` computes it."""

    responses: tuple[str, ...]
    terms: Terms
    random: tuple[RandomTerm, ...]

    @property
    def response_columns(self) -> tuple[str, ...]:
        return columns_in(" ".join(self.responses))

    def plain_responses(self) -> tuple[str, ...]:
        """The responses, which must be columns as they stand."""
        for code in self.responses:
            if not _TOKEN.fullmatch(code):
                raise InputError(f"The response must be a column, not {readable(code)!r}. Add it to the table first.")
        return self.response_columns


def parse_formula(text: str, columns: Iterable[str], *, random: bool = False) -> Formula:
    """Parse ``y1 + y2 ~ terms``. Random terms are refused unless ``random`` is set."""
    sides = _split(_tokenise(text, list(columns)), "~")
    if len(sides) != 2 or not all(side.strip() for side in sides):
        raise InputError(f"The formula {text!r} must have the form 'response ~ terms'.")
    responses = tuple(part.strip() for part in _split(sides[0], "+"))
    for code in responses:
        _check_code(code)
        if not columns_in(code):
            raise InputError(f"The response {readable(code)!r} in {text!r} names no column.")
    if len(set(responses)) < len(responses):
        raise InputError(f"The formula {text!r} names a response twice.")
    terms, effects = _right_side(sides[1])
    if effects and not random:
        raise InputError(f"This model takes no random term such as (1 | group), but the formula is {text!r}.")
    formula = Formula(responses, terms, effects)
    for name in set(formula.response_columns) & {*terms.columns, *(c for e in effects for c in e.terms.columns)}:
        raise InputError(f"The column {name!r} stands on both sides of the formula.")
    return formula


def parse_terms(text: str | Sequence[str], columns: Iterable[str]) -> Terms:
    """Parse a right-hand side alone, such as ``"age + sex"`` or ``["age", "sex"]``."""
    columns = list(columns)
    if isinstance(text, list | tuple):
        text = " + ".join(f"`{part}`" if part in columns else str(part) for part in text)
    terms, effects = _right_side(_tokenise(text, columns).strip().removeprefix("~"))
    if effects or terms.offsets:
        raise InputError(f"{text!r} may hold neither a random term nor an offset.")
    return terms


@lru_cache(maxsize=256)  # parsing is a tenth of a small fit, and replicates repeat it
def term_list(code: str) -> formulaic.SimpleFormula:
    """formulaic's terms for tokenised code, each factor checked against the allowed syntax."""
    try:
        terms = formulaic.Formula(code)
    except (FormulaicError, SyntaxError, ValueError, TypeError, AttributeError, IndexError) as error:
        reason = readable(str(error).splitlines()[0])
        raise InputError(f"Cannot read the terms {readable(code).strip()!r}: {reason}") from None
    if not isinstance(terms, formulaic.SimpleFormula):
        raise InputError(f"Cannot read the terms {readable(code).strip()!r}.")
    for term in terms:
        for factor in term.factors:
            _check_code(factor.expr)
            if "offset(" in factor.expr:
                raise InputError("offset(...) must be added to the formula as a term of its own.")
    return terms


def _tokenise(text: object, columns: list[str]) -> str:
    if not isinstance(text, str):
        raise InputError(f"A formula must be text such as 'y ~ x', not a {type(text).__name__}.")
    pieces = []
    for match in _LEXEME.finditer(text):
        name, after = match["quoted"] or match["name"], (match["after"] or "").strip()
        if match["other"]:
            raise InputError(
                f"Cannot read {match['other']!r} in the formula {text!r}. Put an unusual column name in backticks."
            )
        if after == "(" and name not in _FUNCTIONS:
            raise unknown("formula function", name, _FUNCTIONS)
        if name is None or after or (name in _CONSTANTS and name not in columns):
            pieces.append(" " if match[0].isspace() else "**" if match[0] == "^" else match[0])  # R's power
        elif name in columns:
            pieces.append(token(name))
        else:
            spaced = [c for c in columns if c != name and name in re.findall(r"[\w.]+", c) and c in text]
            if spaced:
                raise InputError(f"Write the column {spaced[0]!r} in backticks: `{spaced[0]}`.")
            raise unknown("column", name, columns)
    code = "".join(pieces)
    if [depth for _, _, depth in _scan(code + " ")][-1:] != [0] or any(depth < 0 for _, _, depth in _scan(code)):
        raise InputError(f"The brackets of the formula {text!r} do not match.")
    return code


def _scan(code: str) -> Iterator[tuple[int, str, int]]:
    """Each sign outside strings and numbers, with its position and the depth of brackets around it."""
    depth = 0
    for match in _LEXEME.finditer(code):
        sign = match["sign"] or (match["after"] or " ")[-1]
        depth -= sign in ")]}"
        yield match.end() - 1, sign, depth
        depth += sign in "([{"


def _split(code: str, signs: str, *, keep: bool = False) -> list[str]:
    cuts = [at for at, sign, depth in _scan(code) if depth == 0 and sign in signs]
    starts = [0, *(at if keep else at + 1 for at in cuts)]
    return [code[start:stop] for start, stop in zip(starts, [*cuts, len(code)], strict=True)]


def _inside(code: str, opening: str) -> str | None:
    """What stands between ``opening`` and its closing bracket, if they span the whole of ``code``."""
    closings = [at for at, sign, depth in _scan(code) if sign == ")" and depth == 0]
    return code[len(opening) : -1] if code.startswith(opening) and closings == [len(code) - 1] else None


def _right_side(code: str) -> tuple[Terms, tuple[RandomTerm, ...]]:
    if len(_split(code, "|")) > 1:
        raise InputError("A random term needs its brackets: write y ~ x + (1 | group).")
    fixed, offsets, effects = [], [], []
    for piece in _split(re.sub(r"\boffset\s+\(", "offset(", code), "+-", keep=True):
        body = piece.strip().removeprefix("+").strip()
        if (offset := _inside(body, "offset(")) is not None:
            _check_code(offset)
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
    if middle not in ([], [""]) or not left.strip() or not all(_TOKEN.fullmatch(p) for ps in levels for p in ps):
        raise InputError(
            f"Cannot read the random term ({readable(code)}). Write (1 | group), (1 + x | group), "
            "(1 + x || group) or (1 | outer/inner)."
        )
    term_list(left)
    nested = [columns_in(" ".join(p for parts in levels[: i + 1] for p in parts)) for i in range(len(levels))]
    return [RandomTerm(Terms(left.strip()), groups, not middle) for groups in nested]


def _check_code(code: str) -> None:
    try:
        tree = ast.parse(code.strip(), mode="eval")
    except (SyntaxError, RecursionError, MemoryError):
        raise InputError(f"Cannot read {readable(code).strip()!r} in the formula.") from None
    for node in ast.walk(tree):
        allowed = isinstance(node, _SYNTAX)
        if isinstance(node, ast.Call):
            allowed = ast.unparse(node.func) in _FUNCTIONS
        elif isinstance(node, ast.keyword):
            allowed = node.arg is not None and not node.arg.startswith("_") and node.arg != "out"
        elif isinstance(node, ast.Name | ast.Attribute):
            name = ast.unparse(node)
            allowed = name in (*_FUNCTIONS, *_CONSTANTS, "np", "contr") or bool(_TOKEN.fullmatch(name))
        elif isinstance(node, ast.BinOp):
            # Python's own arithmetic on text, lists and towers of whole powers can take any time and memory.
            sides = (node.left, node.right)
            allowed = not any(isinstance(getattr(s, "value", None), str) or hasattr(s, "elts") for s in sides)
            if isinstance(node.op, ast.Pow) and not columns_in(ast.unparse(node)):
                allowed = allowed and all(isinstance(s, ast.Constant) for s in sides) and len(ast.unparse(node)) < 10
        if not allowed:
            raise InputError(f"{readable(code).strip()!r} is not allowed in a formula.")
