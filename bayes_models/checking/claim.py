"""The numbers under check: a fit's own, or those of a paper with the slack of their rounding."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from mle_reference.arrays import Array, whole_number
from mle_reference.errors import InputError, unknown
from mle_reference.results.fit import Fit

Given = Mapping[str, float] | None
Decimals = int | Mapping[str, int] | None


@dataclass(frozen=True)
class Claim:
    """One number for each parameter. Where a user gave none, the fit's own stands in."""

    values: Array
    slack: Array  # half a unit of the last decimal
    given: Array  # which parameters are checked
    outside: bool = False  # whether the user gave any


def claims(fit: Fit, estimates: Given, errors: Given, decimals: Decimals) -> tuple[Claim, Claim]:
    """Of the estimates, and of their standard errors."""
    names = fit.model.param_names
    if estimates is None and errors is None and decimals is not None:
        raise InputError(
            "``decimals=`` says how ``estimates=`` or ``standard_errors=`` were rounded, so it needs them."
        )
    for keyword, numbers in (("estimates", estimates), ("standard_errors", errors)):
        if numbers is not None and (not isinstance(numbers, Mapping | pd.Series) or not len(numbers)):
            raise InputError(f"``{keyword}=`` must give numbers by name, such as {{{names[0]!r}: 1.5}}.")
    slack = np.zeros(len(names))
    if decimals is not None:
        for name, count in (decimals if isinstance(decimals, Mapping) else dict.fromkeys(names, decimals)).items():
            slack[_position(names, name)] = 0.5 * 10.0 ** -whole_number("decimals", count, 0)

    def claim(values: Array, numbers: Given) -> Claim:
        if numbers is None:
            return Claim(values, np.zeros(len(names)), np.ones(len(names), bool))
        given = np.array([name in numbers for name in names])
        return Claim(values, np.where(given, slack, 0.0), given, outside=True)

    own = fit.estimate.values
    values = own if estimates is None else fit.spec.vector(estimates, own)
    return claim(values, estimates), claim(_errors(fit, errors), errors)


def _errors(fit: Fit, given: Given) -> Array:
    errors = fit.bse.to_numpy().copy()
    for name, value in () if given is None else given.items():
        at = _position(fit.model.param_names, name)
        if isinstance(value, bool) or not isinstance(value, int | float | np.number) or not 0 <= value < np.inf:
            raise InputError(f"The standard error of {name} must be a finite number of at least 0, not {value!r}.")
        errors[at] = value
    return errors


def _position(names: tuple[str, ...], name: str) -> int:
    if name not in names:
        raise unknown("parameter", name, names)
    return names.index(name)
