"""The library's advice in the command line's words.

A note or an error knows which of its words are Python (`Message`). Each such piece becomes the option or the command
that stands for it, and nothing else in the text is touched.
"""

import ast
import shlex
from collections.abc import Iterable
from typing import Any

from bayes_models.cli import options as o
from bayes_models.options.option import Option
from mle_reference.errors import Message, marked_text


def _flags(options: Iterable[Option]) -> dict[str, str]:
    return {option.keyword: option.flag.partition("/")[0] for option in reversed(list(options))}


_OF_FAMILIES = [option for family in o.FAMILIES.values() for option in family.model + family.fit]
# A keyword's flag, by the function that takes it. One that stands alone is first of all a model's.
_FLAGS = {
    "": _flags([*_OF_FAMILIES, *o.READING, *o.CHECK, *o.RUNS, o.NULL, *o.TABLE_SETTINGS, *o.POWER, *o.PLAN]),
    "mle.read_table": _flags(o.READING),
    "conf_int": _flags(o.FIT_INTERVALS),
    "means": _flags(o.TABLE_SETTINGS),
    "calibrate": _flags(o.CALIBRATE),
}
_COMMANDS = {
    "model.fit()": "bayes-models fit",
    "mle.bootstrap": "bayes-models bootstrap",
    "mle.lr_test": "bayes-models bootstrap with --null",
    "bm.sample": "bayes-models check",
    "bm.crosscheck": "bayes-models check",
    "fit.influence()": "--influence",
    "category_shares()": "--shares",
    "analysis()": "--analysis",
    "contrast": "--pairwise with --at",
    "marginal_effects": "--effects",
}


def in_options(message: object, command: str = "fit") -> str:
    """A note, warning or error with options in place of keywords, for someone who has run ``command``."""
    return Message(marked_text(message)).worded(lambda python: _translated(python, command))


def _translated(python: str, command: str) -> str:
    if not python or python in _COMMANDS:
        return _COMMANDS.get(python, "")
    function, setting = "", python
    if python.endswith(")") and "=" not in python.partition("(")[0]:
        function, _, setting = python[:-1].removeprefix("fit.").partition("(")
    keyword, _, value = setting.removeprefix("..., ").partition("=")
    if (flag := _FLAGS.get(function, {}).get(keyword)) is None:
        return f"{python} in Python"
    elsewhere = {"conf_int": "fit", "calibrate": "calibrate"}.get(function, command)
    here = elsewhere == command or (elsewhere, command) == ("fit", "check")
    return ("" if here else f"bayes-models {elsewhere} with ") + _option(flag, value)


def _option(flag: str, value: str) -> str:
    if value == "False":
        return f"--no-{flag[2:]}"
    if value in ("True", "", "[...]"):
        return flag
    try:
        return f"{flag} {shlex.quote(_typed(ast.literal_eval(value)))}"
    except (ValueError, SyntaxError):
        return f"{flag} {value}"


def _typed(value: Any) -> str:
    if isinstance(value, dict):
        return ",".join(f"{name}={_typed(item)}" for name, item in value.items())
    if isinstance(value, list):
        return ",".join(map(_typed, value))
    return "" if value is ... else str(value)
