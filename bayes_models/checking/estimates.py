"""The estimates under check against the graph's mode: a fit's own, or a paper's with the slack of their rounding."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayes_models.checking.record import Record
from bayes_models.search.mode import SAME_LOGLIKE, Mode
from mle_reference.arrays import Array, whole_number
from mle_reference.errors import InputError, Note, listing, muted, unknown
from mle_reference.results.fit import Fit

MOST_GAP = 0.01  # in standard errors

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


class Estimates:
    """``claim`` has the estimates, and ``errors`` their standard errors. ``rule`` is `Graph.shared_rule`."""

    def __init__(self, fit: Fit, mode: Mode, claim: Claim, errors: Claim, rule: Mapping[str, Any]) -> None:
        self.fit, self.mode, self.claim, self.errors = fit, mode, claim, errors
        self.subject = "the given estimates" if claim.outside else "the estimate"
        self.gaps = self._gaps()
        self.max_gap = float(np.fmax.reduce(self.gaps))
        loglike = fit.llf
        if claim.outside and np.isfinite(fit.llf):
            with muted():
                loglike = fit.model.loglike(claim.values, **rule)  # type: ignore[attr-defined]
        self.shortfall = mode.loglike - loglike

    def _gaps(self) -> Array:
        """In standard errors. On a boundary, where there is none, the unit is the graph's `Mode.spread`."""
        fit, mode, claim = self.fit, self.mode, self.claim
        errors = self.fit.bse.to_numpy()
        gap = np.maximum(np.abs(claim.values - mode.params) - claim.slack, 0)
        usable = np.isfinite(errors) & ~(errors < 1e-2 * mode.spread)  # a singular sandwich is no unit to measure by
        gaps = np.where(gap == 0, 0, gap / np.where(usable, errors, mode.spread))
        # A correlation with an effect that does not vary has no value to compare.
        kinds = np.array([parameter.kind for parameter in fit.spec.parameters])
        undefined = (kinds == "correlation") & fit.estimate.marked("boundary") & (fit.params.to_numpy() == 0)
        return np.where(claim.given & ~undefined & ~fit.estimate.marked("unbounded"), gaps, np.nan)

    def obstacle(self) -> str:
        """Why there is no estimate or no mode to compare, or nothing if there is."""
        fit = self.fit
        if unbounded := [name for name, status in fit.status.items() if status == "unbounded"]:
            return f"No finite estimate exists for {listing(unbounded)}, so there is no mode to compare."
        if not fit.converged:
            return "The classical fit did not converge, so there is no estimate to compare."
        if not self.mode.converged:
            return "The search for the graph's mode did not converge, so there is no mode to compare."
        lost = fit.bse.isna().to_numpy() & ~fit.estimate.marked("boundary") & (fit.options.get("cov") != "opg")
        if lost.any() or np.isnan(self.gaps).all():
            which = listing(fit.params.index[lost if lost.any() else self.claim.given])
            return f"These data do not identify {which}, so there is no one mode to compare."
        return ""

    def compare(self, record: Record) -> None:
        j = int(np.nanargmax(self.gaps))
        worst = (
            f"The largest gap is {self.gaps[j]:,.3g} standard errors (the limit is {MOST_GAP}), for "
            f"{self.fit.params.index[j]}: {self.claim.values[j]:.6g} against a mode of {self.mode.params[j]:.6g}."
        )
        record.add("estimates", self.gaps[j], MOST_GAP, worst)
        if np.isnan(self.mode.loglike):
            record.skip("log-likelihood", "the model has no likelihood")
        elif self.claim.slack.any():
            record.skip("log-likelihood", "rounded estimates fall short by their rounding alone")
        else:
            record.add("log-likelihood", abs(self.shortfall), max(SAME_LOGLIKE, 1e-6 * abs(self.mode.loglike)))

    def table(self) -> pd.DataFrame:
        """The first columns of `CrossCheck.table`."""
        fit = self.fit
        table = pd.DataFrame({"estimate": fit.params, "se": fit.bse, "mode": self.mode.params, "gap": self.gaps})
        for name, own in (("given_se", self.errors), ("given", self.claim)):
            if own.outside:
                table.insert(0, name, np.where(own.given, own.values, np.nan))
        table[["lower", "upper"]] = fit.conf_int().to_numpy()
        return table.assign(graph_se=np.nan).rename_axis("parameter")

    def notes(self) -> list[Note]:
        """On the numbers that the user did not give, or gave in vain."""
        names, notes = self.fit.params.index, []
        for what, own in (("estimate", self.claim), ("standard error", self.errors)):
            if not own.given.all():
                finding = f"No {what} was given for {listing(names[~own.given])}, so the fit's own was used."
                notes.append(Note(finding, "claim_missing", parameters=names[~own.given]))
        held = names[self.errors.given & self.fit.estimate.marked("boundary")]
        if self.errors.outside and len(held):
            finding = f"The given standard error of {listing(held)} is not checked: on a boundary there is none."
            notes.append(Note(finding, "claim_unchecked", parameters=held))
        return notes

    def about_loglike(self) -> str:
        """A sentence for the verdict's reason, with a space before it."""
        shortfall = self.shortfall
        if np.isnan(shortfall):
            return ""
        if self.claim.outside and np.isinf(shortfall):
            return " They are impossible under the model: their likelihood is zero."
        if self.claim.outside:
            return f" They fall short of the maximum log-likelihood by {max(shortfall, 0):,.3f}."
        return f" The log-likelihoods differ by {abs(shortfall):{'.1e' if abs(shortfall) < 1e-3 else ',.4f'}}."
