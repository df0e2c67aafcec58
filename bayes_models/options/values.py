"""The text of an option to the value of its keyword."""

import json
import math
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

from mle_reference.errors import InputError


def _split(text: str, separator: str) -> list[str]:
    """Split outside brackets and double quotes, since ``cor[a,b|id]`` and ``Normal(0, 1)`` hold commas."""
    parts, depth, quoted = [""], 0, False
    for sign in text:
        if sign == '"':
            quoted = not quoted
        elif sign in "([" and not quoted:
            depth += 1
        elif sign in ")]" and not quoted:
            depth = max(depth - 1, 0)
        if sign == separator and not depth and not quoted:
            parts.append("")
        else:
            parts[-1] += sign
    return [part.strip() for part in parts]


def _unquoted(text: str) -> str:
    return text[1:-1] if len(text) > 1 and text[0] == text[-1] and text[0] in '"`' else text


def words(texts: list[str]) -> list[str]:
    """``a,b`` or the option repeated."""
    return [_unquoted(part) for text in texts for part in _split(text, ",") if part]


def stages(texts: list[str]) -> str | list[str | None]:
    """The columns of sampling weights, with ``none`` for a stage that has equal ones."""
    names = words(texts)
    if len(names) == 1:
        return names[0]
    return [None if name == "none" else name for name in names]


def number(text: str) -> float:
    try:
        return float(text.replace("−", "-"))
    except (ValueError, AttributeError):
        raise InputError(f"{text!r} is not a number. Write decimals with a point.") from None


def numbers(texts: list[str]) -> list[float]:
    return [number(word) for word in words(texts)]


def number_or_word(text: str) -> Any:
    """``10`` or ``auto``, ``1.5`` or ``pearson``."""
    for kind in (int, float):
        try:
            return kind(text)
        except ValueError:
            continue
    return text


def pairs(texts: list[str]) -> dict[str, str]:
    """``a=1,b=2``, or the option repeated. What follows a comma and has no ``=`` belongs to the value before it."""
    found: dict[str, str] = {}
    for text in texts:
        name = None
        for part in _split(text, ","):
            head, *rest = _split(part, "=")
            if rest and head:
                name = _unquoted(head)
                if name in found:
                    raise InputError(f"{name} is given twice.")
                found[name] = "=".join(rest)
            elif name is None:
                raise InputError(f"{text!r} must have the form NAME=VALUE.")
            elif part:
                found[name] += f",{part}"
    return found


def by_name(convert: Callable[[str], Any]) -> Callable[[list[str]], dict[str, Any]]:
    """A parser of pairs that converts each value."""
    return lambda texts: {name: convert(value) for name, value in pairs(texts).items()}


def alone_or_by_name(convert: Callable[[str], Any]) -> Callable[[list[str]], Any]:
    """``last``, or ``town=Bern``."""
    return lambda texts: convert(texts[0]) if len(texts) == 1 and "=" not in texts[0] else by_name(convert)(texts)


def listed(text: str) -> list[str]:
    return words([text])


def counts(text: str) -> list[Any]:
    return [number_or_word(word) for word in listed(text)]


def named_texts(given: list[str]) -> dict[str, str]:
    """One ``name=text`` in each, where the text may hold any sign."""
    if lacking := [each for each in given if "=" not in each]:
        raise InputError(f"{lacking[0]!r} must have the form NAME=TEXT.")
    return dict(each.split("=", 1) for each in given)


def missing(texts: list[str]) -> list[str] | dict[str, list[str]]:
    """Codes for all columns, or ``column=codes``."""
    named = [bool(re.match(r'[^"<>=,][^=,]*=', text)) for text in texts]
    if any(named) and not all(named):
        raise InputError("Give the codes either for all columns, or each as COLUMN=CODES.")
    return by_name(listed)(texts) if any(named) else words(texts)


def parameters(texts: list[str]) -> dict[str, float]:
    """Pairs; or a file: JSON by name, the output of ``--json`` or ``--save``, or a table of names and estimates."""
    return _by_parameter(texts, "estimate", "params")


def standard_errors(texts: list[str]) -> dict[str, float]:
    """As `parameters`. A parameter on a boundary has none in a file, and is left out."""
    return {name: value for name, value in _by_parameter(texts, "se", "bse").items() if not math.isnan(value)}


def _by_parameter(texts: list[str], heading: str, attribute: str) -> dict[str, float]:
    """``heading`` is the numbers' column in a table, and ``attribute`` their name in a fit."""
    text = texts[0].strip()
    if len(texts) > 1 or ("=" in text and not text.startswith("{") and not _is_file(text)):
        return by_name(number)(texts)
    import mle_reference as mle

    if not text.startswith("{") and not text.lower().endswith(".json"):
        table = mle.read_table(text)
        column = next((name for name in table.columns if name.casefold() == heading), None)
        if table.shape[1] < 2 or (column is None and heading != "estimate"):
            raise InputError(f"{text!r} needs a column of names and a column {heading!r}.")
        rows = zip(table.iloc[:, 0], table[column or table.columns[1]], strict=True)
        return {str(name): number(str(value)) for name, value in rows}
    try:
        record = json.loads(text if text.startswith("{") else Path(text).expanduser().read_bytes())
        if "sha256" in record:
            return {str(name): value for name, value in getattr(mle.load(text), attribute).items()}
        if attribute in record:
            return {name: math.nan if v is None else number(str(v)) for name, v in record[attribute].items()}
        return {name: number(str(value)) for name, value in record.items()}
    except OSError as error:
        raise InputError(f"Cannot read {text!r}: {error.strerror}.") from None
    except (json.JSONDecodeError, UnicodeError, AttributeError, TypeError):
        raise InputError(f"{text!r} is not JSON that gives a number for each name.") from None


def priors(texts: list[str]) -> Any:
    return texts[0] if texts in (["flat"], ["default"]) else pairs(texts)


def correlation(text: str) -> Any:
    """A structure's name, a matrix as ``1,0.3;0.3,1``, or a file of its rows."""
    if text.replace("-", "").isalnum() and not text[0].isdigit():
        return text
    try:
        rows = Path(text).expanduser().read_text("utf-8-sig") if _is_file(text) else text.replace(";", "\n")
    except (OSError, UnicodeError) as error:
        raise InputError(f"Cannot read {text!r}: {error}.") from None
    rows = re.sub(r"\]\s*,", "\n", rows)
    return [[number(cell) for cell in re.findall(r"[^][,;\s]+", row)] for row in rows.splitlines() if row.strip()]


def error_cov(texts: list[str]) -> dict[str, dict[str, float]]:
    """``x=4,z=9,x:z=1``, or a file whose first column and header hold the labels."""
    if len(texts) == 1 and ("=" not in texts[0] or _is_file(texts[0])):
        import mle_reference as mle

        table = mle.read_table(texts[0])
        return table.set_index(table.columns[0]).to_dict()
    matrix: dict[str, dict[str, float]] = {}
    for name, value in by_name(number)(texts).items():
        row, _, column = name.partition(":")
        matrix.setdefault(row, {})[column or row] = value
    return matrix


def _is_file(text: str) -> bool:
    try:
        return Path(text).expanduser().is_file()
    except (OSError, RuntimeError):
        return False
