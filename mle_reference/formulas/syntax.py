"""Tokenised code to syntax trees and terms.

Inside a function the operators bind as in R. The trees use Python's node classes, which can print themselves, but
are never compiled. formulaic expands ``a * b`` and its like, and sees only a placeholder for each factor.
"""

import ast
import re
from dataclasses import dataclass, field
from functools import cached_property, lru_cache

import formulaic
from formulaic.errors import FormulaicError

from mle_reference.errors import InputError
from mle_reference.formulas.tokens import COLUMN, columns_in, readable

_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_WORD = re.compile(rf"{_NUMBER}|[\w.]+|%in%|%/%|%%|\*\*|//|&&|\|\||[<>=!]=|\S")

_OR, _AND, _NOT, _COMPARISON, _SUM, _PRODUCT, _SPECIAL, _RANGE, _SIGN, _POWER = range(1, 11)
_BINARY: dict[str, tuple[int, ast.operator]] = {
    **dict.fromkeys(("|", "||"), (_OR, ast.BitOr())),
    **dict.fromkeys(("&", "&&"), (_AND, ast.BitAnd())),
    "+": (_SUM, ast.Add()),
    "-": (_SUM, ast.Sub()),
    "*": (_PRODUCT, ast.Mult()),
    "/": (_PRODUCT, ast.Div()),
    "%": (_PRODUCT, ast.Mod()),
    "//": (_PRODUCT, ast.FloorDiv()),
    "%%": (_SPECIAL, ast.Mod()),
    "%/%": (_SPECIAL, ast.FloorDiv()),
    **dict.fromkeys(("^", "**"), (_POWER, ast.Pow())),
}
_UNARY = {"!": (_NOT, ast.Not()), "~": (_SIGN, ast.Invert()), "-": (_SIGN, ast.USub()), "+": (_SIGN, ast.UAdd())}
_COMPARISONS = {"==": ast.Eq(), "!=": ast.NotEq(), "<": ast.Lt(), "<=": ast.LtE(), ">": ast.Gt(), ">=": ast.GtE()}
_LONGEST_RANGE = 1_000
_DEEPEST = 150  # nested nodes; printing and evaluating a tree are recursive


@dataclass(frozen=True)
class Expression:
    """One factor of a term, or an offset. ``expr`` is its tokenised code in a standard spelling."""

    expr: str
    tree: ast.expr = field(compare=False)

    @property
    def name(self) -> str:
        """As it stands in a parameter's name, which shows a reference level by leaving it out."""
        return readable(re.sub(r", reference=[^,)]*", "", self.expr))

    @property
    def columns(self) -> tuple[str, ...]:
        return columns_in(self.expr)


@dataclass(frozen=True)
class FormulaTerm:
    """A product of factors. The intercept's one factor is the number 1."""

    factors: tuple[Expression, ...]

    def __str__(self) -> str:
        return ":".join(factor.expr for factor in self.factors)

    @cached_property
    def name(self) -> str:
        return "Intercept" if str(self) == "1" else ":".join(factor.name for factor in self.factors)

    @cached_property
    def columns(self) -> tuple[str, ...]:
        return columns_in(str(self))

    @cached_property
    def variables(self) -> list[Expression]:
        """Its factors without the plain numbers."""
        return [factor for factor in self.factors if not isinstance(factor.tree, ast.Constant)]


def spelt(tree: ast.expr) -> str:
    """A tree's tokenised code."""
    return ast.unparse(tree).replace(" in ", " %in% ").replace("not ", "!")


@lru_cache(maxsize=256)
def expression(code: str) -> Expression:
    """Parse code that is one expression, such as an offset."""
    parser = _Parser(code)
    tree = parser.expression()
    parser.expect("")
    return parser.finish(tree)


@lru_cache(maxsize=256)  # replicates repeat the same formula
def term_list(code: str) -> tuple[FormulaTerm, ...]:
    """The terms of a right-hand side, with its products expanded, in order of degree."""
    parser = _Parser(code)
    skeleton = []
    placeholders: dict[Expression, str] = {}
    while word := parser.peek():
        if word in ("+", "-", "*", "/", ":", "**", "^", "(", ")", "%in%") or re.fullmatch(_NUMBER, word):
            skeleton.append(parser.take())
        elif COLUMN.fullmatch(word) or (word[0].isalpha() and parser.peek(1) == "("):
            factor = parser.finish(parser.operand())
            if "offset(" in factor.expr:
                raise InputError("offset(...) must be added to the formula as a term of its own.")
            skeleton.append(placeholders.setdefault(factor, f"factor_{len(placeholders)}_"))
        else:
            raise InputError(
                f"Cannot read the terms {readable(code).strip()!r}: {readable(word)} is not allowed between terms. "
                "Put a comparison or arithmetic inside I(), as in I(x > 2)."
            )
    factors = {placeholder: factor for factor, placeholder in placeholders.items()}
    try:
        terms = formulaic.SimpleFormula(formulaic.Formula(" ".join(skeleton)))
    except (FormulaicError, SyntaxError, ValueError, TypeError, AttributeError, IndexError, RecursionError) as error:
        reason = re.sub(r"factor_\d+_", lambda match: factors[match[0]].name, str(error).splitlines()[0])
        raise InputError(
            f"Cannot read the terms {readable(code).strip()!r}: {reason} Arithmetic belongs inside I()."
        ) from None
    return tuple(FormulaTerm(tuple(factors.get(f.expr) or expression(f.expr) for f in term.factors)) for term in terms)


def idle_powers(code: str) -> list[str]:
    """The factors that are raised to a power outside I(), where ``x^2`` crosses x with itself and is x."""
    if "^" not in code and "**" not in code:
        return []
    parser, found = _Parser(code), []
    while word := parser.peek():
        if word[0] == "_" or word[0].isalpha():
            tree = parser.operand()
            if parser.peek() in ("^", "**") and parser.peek(1) != "1":
                found.append(f"{readable(spelt(tree))}^{parser.peek(1)}")
        else:
            parser.take()
    return found


class _Parser:
    """A parser by precedence climbing."""

    def __init__(self, code: str) -> None:
        self.code = code
        self.words = _WORD.findall(code)
        self.at, self.depth = 0, 0

    def peek(self, ahead: int = 0) -> str:
        return self.words[self.at + ahead] if self.at + ahead < len(self.words) else ""

    def take(self) -> str:
        self.at += 1
        return self.peek(-1)

    def expect(self, word: str) -> None:
        if self.peek() != word:
            raise self.syntax_error()
        self.at += 1

    def syntax_error(self) -> InputError:
        where = f"{readable(self.peek())} is not allowed there" if self.peek() else "it ends too soon"
        advice = " To compare, write ==." if self.peek() == "=" else ""
        return InputError(f"Cannot read {readable(self.code).strip()!r} in the formula: {where}.{advice}")

    def finish(self, tree: ast.expr) -> Expression:
        layer: list[ast.AST] = [tree]
        for _ in range(_DEEPEST):
            layer = [child for node in layer for child in ast.iter_child_nodes(node)]
            if not layer:
                return Expression(spelt(tree), tree)
        raise _too_deep()

    def expression(self, weakest: int = _OR) -> ast.expr:
        """Read on for as long as the operators bind at least as tightly as ``weakest``."""
        self.depth += 1
        if self.depth > _DEEPEST:
            raise _too_deep()
        left: ast.expr
        if self.peek() in _UNARY:
            binding, sign = _UNARY[self.take()]
            left = ast.UnaryOp(sign, self.expression(binding))
        else:
            left = self.operand()
        while (longer := self.extend(left, weakest)) is not None:
            left = longer
        self.depth -= 1
        return left

    def extend(self, left: ast.expr, weakest: int) -> ast.expr | None:
        word = self.peek()
        if word in _BINARY and _BINARY[word][0] >= weakest:
            binding, operator = _BINARY[self.take()]
            return ast.BinOp(left, operator, self.expression(binding if binding == _POWER else binding + 1))
        if word in _COMPARISONS and weakest <= _COMPARISON:
            signs, others = [], []
            while self.peek() in _COMPARISONS:
                signs.append(_COMPARISONS[self.take()])
                others.append(self.expression(_SUM))
            return ast.Compare(left, signs, others)
        if word == "%in%" and weakest <= _SPECIAL:
            self.take()
            return ast.Compare(left, [ast.In()], [self.expression(_RANGE)])
        if word == ":" and weakest <= _RANGE:
            self.take()
            return _range(left, self.expression(_SIGN))
        return None

    def operand(self) -> ast.expr:
        word = self.peek()
        if not re.match(r"[\w.(\[]", word):
            raise self.syntax_error()
        self.take()
        if re.fullmatch(_NUMBER, word):  # a longer integer would overflow a float, where this gives infinity
            return ast.Constant(int(word) if word.isdigit() and len(word) < 300 else float(word))
        if word in ("(", "["):
            items, keywords = self.arguments(")" if word == "(" else "]")
            if keywords:
                raise InputError(f"Cannot read {readable(self.code).strip()!r} in the formula. To compare, write ==.")
            if word == "[":
                return ast.List(items)
            return items[0] if len(items) == 1 and self.peek(-2) != "," else ast.Tuple(items)
        if self.peek() == "(" and word[0].isalpha():
            self.take()
            return ast.Call(ast.Name(word), *self.arguments(")"))
        return ast.Name(word)

    def arguments(self, closing: str) -> tuple[list[ast.expr], list[ast.keyword]]:
        items, keywords = [], []
        while self.peek() != closing:
            if self.peek(1) == "=" and self.peek()[0].isalpha():
                name = self.take()
                self.expect("=")
                keywords.append(ast.keyword(name, self.expression()))
            else:
                items.append(self.expression())
            if self.peek() != closing:
                self.expect(",")
        self.take()
        return items, keywords


def _range(first: ast.expr, last: ast.expr) -> ast.expr:
    """R's ``1:3``."""
    ends = [spelt(first), spelt(last)]
    if not all(re.fullmatch(r"-?\d+", end) for end in ends) or abs(int(ends[1]) - int(ends[0])) > _LONGEST_RANGE:
        raise InputError(
            f"{readable(':'.join(ends))!r} is not allowed inside a function, where ':' is a short run of whole "
            "numbers such as 1:3. For a product, write *."
        )
    start, stop = map(int, ends)
    step = 1 if stop >= start else -1
    return ast.List([ast.Constant(value) for value in range(start, stop + step, step)])


def _too_deep() -> InputError:
    return InputError(f"An expression nested more than {_DEEPEST} deep is not allowed in a formula.")
