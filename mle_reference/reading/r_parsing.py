"""rdata's parser, mended: it expands R's lazy vectors wrongly, and stops at parts of fitted models and functions."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
from rdata.missing import is_na
from rdata.parser import DEFAULT_ALTREP_MAP, RObject, RObjectType, _ascii, _binary, _xdr

# Types of R's serialize.c that no table has, each with a type that rdata knows and that is laid out alike:
# the base namespace and an unbound value as the global environment, and a package as a namespace.
_ALIKE = {250: 253, 252: 253, 248: 249}
_PAIR, _RAW, _S4 = 2, 24, 25


def parse(raw: bytes) -> tuple[str, list[tuple[RObject | None, RObject]]]:
    """The encoding of the file's text, and its objects, each after the string that names it in a workspace."""
    workspace = raw.startswith(b"RD")
    kind, _, body = (raw.partition(b"\n")[2] if workspace else raw).partition(b"\n")
    base = {b"X": _xdr.ParserXDR, b"A": _ascii.ParserASCII, b"B": _binary.ParserBinary}[kind.strip()]
    lazy = {b"deferred_string": _strings, b"compact_intseq": _sequence, b"wrap_list": DEFAULT_ALTREP_MAP[b"wrap_real"]}
    parser = type("Parser", (_Tolerant, base), {})(
        memoryview(body), expand_altrep=True, altrep_constructor_dict={**DEFAULT_ALTREP_MAP, **lazy}
    )
    encoding = parser.parse_extra_info(parser.parse_versions()).encoding
    seen = list[RObject]()
    with warnings.catch_warnings(action="ignore"):  # of parts that no table has
        objects: list[Any] = [] if workspace else [(None, parser.parse_R_object(seen))]
        while workspace and parser.parse_int() & 0xFF == _PAIR:
            symbol = parser.parse_R_object(seen)
            objects.append(((symbol.referenced_object or symbol).value, parser.parse_R_object(seen)))
    parser.check_complete()
    # R under the C locale says ASCII, and passes UTF-8 through unmarked.
    return "utf-8" if encoding in (None, "ANSI_X3.4-1968", "US-ASCII", "ASCII") else encoding, objects


class _Tolerant:
    """An object begins with an integer whose last byte is its type. That is changed before rdata sees it."""

    at_object = False

    def parse_R_object(self, seen: Any, repeated: Any = None, info_int: int | None = None) -> RObject:
        self.at_object = info_int not in (2, 6, 21, 239, 240, 243, 244)  # in byte code, these are their own header
        return super().parse_R_object(seen, repeated, info_int)  # type: ignore[misc]

    def parse_int(self: Any) -> int:
        number = int(self._parse_array_values(np.int32, 1)[0])
        header, self.at_object = self.at_object, False
        if header and number & 0xFF == _RAW:  # skipped, which leaves only attributes, as an S4 object has
            length = self.parse_int()
            if hasattr(self, "_readline"):  # the ASCII format has a line for each byte
                for _ in range(length):
                    self._readline()
            else:
                self.parse_string(length)
            return number - _RAW + _S4
        return _ALIKE.get(number, number) if header else number


def _sequence(state: RObject) -> tuple[Any, Any]:
    """``n:m``."""
    length, start, step = state.value.astype(np.int64)
    return replace(state.info, type=RObjectType.INT), start + step * np.arange(length)


def _strings(state: RObject) -> tuple[Any, Any]:
    """``as.character(numbers)``."""
    numbers = state.value[0].value
    penalty = int(state.value[1].value[0])
    info = replace(state.info, type=RObjectType.CHAR, attributes=False, gp=0)
    absent = np.ma.getmaskarray(numbers) if numbers.dtype.kind == "i" else np.asarray(is_na(numbers))
    texts = (None if gone else _spelt(x, penalty).encode() for x, gone in zip(numbers.tolist(), absent, strict=True))
    return replace(info, type=RObjectType.STR), [RObject(info, text, None) for text in texts]


def _spelt(number: float, penalty: int) -> str:
    """As R writes it: to 15 digits, and with an exponent if that is shorter by more than ``options(scipen=)``."""
    if isinstance(number, int) or not np.isfinite(number):
        return str(number).replace("nan", "NaN").replace("inf", "Inf")
    mantissa, exponent = f"{number + 0.0:.14e}".split("e")
    mantissa = mantissa.rstrip("0").rstrip(".")
    fixed = f"{number + 0.0:.{max(len(mantissa.partition('.')[2]) - int(exponent), 0)}f}"
    return fixed if len(fixed) <= len(f"{mantissa}e{exponent}") + penalty else f"{mantissa}e{exponent}"
