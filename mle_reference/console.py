"""Let notes with τ or − be printed where standard output lacks them, as with Windows-1252."""

import codecs
import io
import sys
import unicodedata

_SPELLING = "bayes_models.spell"
_SIGNS = {"−": "-", "≤": "<=", "≥": ">=", "∞": "inf", "√": "sqrt"}


def spell_out_symbols() -> None:
    """Only what would have raised UnicodeEncodeError is changed, and no stream in Unicode."""
    stream = sys.stdout
    raises = isinstance(stream, io.TextIOWrapper) and stream.errors in ("strict", "surrogateescape")
    if raises and not stream.encoding.lower().startswith("utf"):
        codecs.register_error(_SPELLING, _spelt)
        stream.reconfigure(errors=_SPELLING)  # type: ignore[union-attr]


def _spelt(error: UnicodeError) -> tuple[str, int]:
    """A Greek letter's name, a sign's usual spelling, or else an escape."""
    assert isinstance(error, UnicodeEncodeError)
    sign = error.object[error.start]
    greek = unicodedata.name(sign, "").partition("GREEK SMALL LETTER ")[2].lower()
    return _SIGNS.get(sign) or greek or ascii(sign)[1:-1], error.start + 1
