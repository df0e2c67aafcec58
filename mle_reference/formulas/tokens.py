"""Formula text to tokenised code, in which a plain token stands for each column name and each quoted text.

Whatever splits or parses the code afterwards therefore meets none of the user's own characters.
"""

import re
from collections.abc import Sequence
from functools import lru_cache

from mle_reference.errors import InputError, unknown
from mle_reference.formulas.vocabulary import ADVICE, CONSTANTS, CONTRASTS, FUNCTIONS, SPELLINGS

_LEXEME = re.compile(
    r"""`(?P<quoted>[^`]+)`
      | (?P<string>"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*')
      | (?P<package>(?:base|stats|splines|survival)::)
      | (?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?(?![\w.]))
      | (?P<name>\w[\w.\u0300-\u036f\u0900-\u0dff]*)(?P<after>\s*(?:\(|=(?!=)))?
      | (?P<sign>%in%|[-+*/:^~|&<>=!%,()\[\]\s])
      | (?P<other>.)""",
    re.VERBOSE | re.DOTALL,
)
COLUMN = re.compile(r"\b_v((?:[0-9a-f]{2})+)_")
TEXT = re.compile(r"\b_s((?:[0-9a-f]{2})*)_")
_EITHER = re.compile(r"\b_([vs])((?:[0-9a-f]{2})*)_")
_STRAY_ADVICE = {"'": "Close the quotation", '"': "Close the quotation", "{": "Put arithmetic inside I()"}
_ESCAPES = {"n": "\n", "t": "\t", "r": "\r", "\\": "\\", "'": "'", '"': '"'}


def token(column: str) -> str:
    """The identifier that stands for a column."""
    return f"_v{column.encode().hex()}_"


def decoded(identifier: str) -> str:
    """The column name or the text that one token stands for."""
    return bytes.fromhex(identifier[2:-1]).decode()


@lru_cache(maxsize=1_024)
def readable(code: str) -> str:
    """Put the column names and the quoted texts back."""
    return _EITHER.sub(lambda match: decoded(match[0]) if match[1] == "v" else repr(decoded(match[0])), code)


@lru_cache(maxsize=1_024)
def columns_in(code: str) -> tuple[str, ...]:
    """The columns that a piece of tokenised formula uses."""
    return tuple(dict.fromkeys(decoded(match[0]) for match in COLUMN.finditer(code)))


def tokenise(text: object, columns: Sequence[str]) -> str:
    """The code of a formula or a part of one. Every name in it must be a column or in the vocabulary."""
    if not isinstance(text, str):
        raise InputError(f"A formula must be text such as 'y ~ x', not a {type(text).__name__}.")
    code = "".join(_piece(match, columns) for match in _LEXEME.finditer(text))
    depths = [depth for _, _, depth in scan(code + " ")]
    if depths[-1] or min(depths) < 0:
        raise InputError(f"The brackets of the formula {text!r} do not match.")
    return code


@lru_cache(maxsize=256)  # each split of a piece of code asks again
def scan(code: str) -> tuple[tuple[int, str, int], ...]:
    """Each sign outside numbers, with its position and the depth of brackets around it."""
    depth, found = 0, []
    for match in _LEXEME.finditer(code):
        sign = match["sign"] or (match["after"] or " ")[-1]
        depth -= sign in ")]"
        found.append((match.end() - 1, sign, depth))
        depth += sign in "(["
    return tuple(found)


def _piece(match: re.Match[str], columns: Sequence[str]) -> str:
    text = match.string
    name = match["quoted"] or match["name"]
    after = match["after"] or ""
    if match["other"]:
        advice = _STRAY_ADVICE.get(match[0], "Put an unusual column name in backticks")
        raise InputError(f"Cannot read {match[0]!r} in the formula {text!r}. {advice}.")
    if match["string"]:
        meant = re.sub(r"\\(.)", lambda escape: _ESCAPES.get(escape[1], escape[0]), match[0][1:-1])
        return f" _s{meant.encode().hex()}_ "
    if match["package"]:
        return ""
    if name is None:
        return " " if match[0].isspace() else match[0]
    if name in SPELLINGS and name not in columns and "=" not in after:
        return SPELLINGS[name] + after
    is_response = name == "cbind" and "~" in text and not text[: match.start()].strip()
    if "(" in after and name not in FUNCTIONS and not is_response:
        if name in ADVICE:
            raise InputError(f"There is no formula function {name!r}. {ADVICE[name]}")
        raise unknown("formula function", name, [known for known in FUNCTIONS if not known.startswith("np.")])
    if "=" in after and name.startswith("_"):
        raise InputError(f"The keyword {name!r} is not allowed in a formula.")
    if after:
        return name + after.strip()
    if name in columns:
        return token(name)
    if name in CONSTANTS or name in CONTRASTS:
        return name
    if re.fullmatch(r"[0-9]+L", name):  # R's whole number
        return name[:-1]
    spaced = [c for c in columns if c != name and name in re.findall(r"[\w.]+", c) and c in text]
    if spaced:
        raise InputError(f"Write the column {spaced[0]!r} in backticks: `{spaced[0]}`.")
    raise unknown("column", name, columns)
