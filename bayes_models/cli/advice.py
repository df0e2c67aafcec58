"""The library's advice, reworded so that it can be followed on the command line."""

import ast
import re
import shlex
from typing import Any

from bayes_models.cli import options as o

_FLAGS = {
    option.keyword: option.flag.partition("/")[0]
    for group in (
        (*o.TABLE_SETTINGS, o.NULL, *o.RUNS, *o.CHECK, *o.READING[::-1]),
        *(family.model + family.fit for family in o.FAMILIES.values()),
    )
    for option in group
}
_VALUE = r"True|False|'[^']*'|\{(?:[^{}]|\{[^{}]*\})*\}|\[[^\[\]]*\]|-?\d+(?:\.\d+)?"
_KEYWORD = re.compile(rf"(?<![-\w'=])({'|'.join(_FLAGS)})=({_VALUE}|(?![\w\[{{]))")
_INTERVAL = re.compile(r"(?:fit\.)?conf_int\(method='(\w+)'\)")
# Advice that is not of the form keyword=value.
_PHRASES = {
    r" \(--levels on the command line\)": "",
    r"mle\.read_table\(\.\.\., (\w+=)\)": r"\1",
    r"(?<=missing=) when reading the file": "",
    r"\bRaise draws or target_accept\b": "Raise draws=",
    r"\bRaise maxiter\b(?!=)": "Raise maxiter=",
    r"\bPrefer 'exchangeable'": "Prefer correlation='exchangeable'",
    r"\bcrosscheck with draws=": "bayes-models check with draws=",
    r"\bmodel\.fit\(\)": "bayes-models fit",
    r"\bmle\.bootstrap\b(?!\()": "bayes-models bootstrap",
    r"\bbm\.(?:sample|crosscheck)\b(?!\()": "bayes-models check",
    r"\bwald_test or a profile interval": "conf_int(method='profile')",
    r"(?<=\)) or 'profile'": " or conf_int(method='profile')",
    r"\bweights='(equal|proportional)'": r"--average \1",
    r"\bscale='(latent|response)', or contrast\([^)]*\)": r"--on \1",
    r"\bscale=('\w+') is for ratings(.*)leave scale= out": r"--on \1 is for ratings\2leave --on out",
    r"\bas in (contrast\(.*\)), and name the other covariates in marginal_effects": (
        r"with --pairwise and --at, and name the other covariates in --effects"
    ),
    r"give numbers or an ordered Categorical": "give numbers",
    r"Choose them with names=": "Choose them with bayes-models calibrate --only",
}
# What no option offers: a call such as descriptives(), or a keyword such as integrated=True.
_PYTHON_ONLY = re.compile(r"(?<![\w'.])(?:[a-z_]+\.)*[a-z_]+(?:\(\)|=(?:True|False)\b)")


def in_options(message: str, command: str = "fit") -> str:
    """``message`` with options in place of keywords, for someone who has run ``command``."""
    for phrase, replacement in _PHRASES.items():
        message = re.sub(phrase, replacement, message)
    elsewhere = "" if command in ("fit", "check") else "bayes-models fit with "
    message = _INTERVAL.sub(rf"{elsewhere}--interval \1", message)
    return _PYTHON_ONLY.sub(r"\g<0> in Python", _KEYWORD.sub(_option, message))


def _option(match: re.Match[str]) -> str:
    flag, value = _FLAGS[match[1]], match[2]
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
    return ",".join(map(_typed, value)) if isinstance(value, list) else str(value)
