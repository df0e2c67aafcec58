"""Combine fits to multiply imputed tables by Rubin's rules, with Barnard and Rubin's (1999) degrees of freedom."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from mle_reference.arrays import Array, quiet
from mle_reference.contract.spec import Spec
from mle_reference.errors import Doubt, InputError, Note, known_keywords, listing, muted, reopening, repeated, warn_of
from mle_reference.formulas.bases import State, common_state, sharing
from mle_reference.formulas.tokens import columns_in, readable
from mle_reference.numerics.inference import critical
from mle_reference.results.fit import Fit, fit_alike
from mle_reference.results.intervals import parameter_errors
from mle_reference.results.noted import Caveats, doubts_among, noted
from mle_reference.results.summary import Section, Summary
from mle_reference.tables.columns import label


@dataclass(frozen=True, eq=False, repr=False)
class Pooled:
    """What `pool` returns.

    Attributes
    ----------
    fits : tuple of Fit
        As they were given.
    params, bse, df : Series
        By parameter: the mean estimate, its standard error, and the degrees of freedom of its t distribution.
    missing_information : Series
        The fraction of each parameter's information that the missing values took.
    notes : tuple of Note
    """

    fits: tuple[Fit, ...]
    params: pd.Series
    bse: pd.Series
    df: pd.Series
    missing_information: pd.Series
    notes: tuple[Note, ...]
    _alike: tuple[Fit, ...]  # the fits in one basis
    _between: Array  # the standard error that the imputations add
    _errors: Array  # the whole one, from those that the fits' own intervals use

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values. A standard deviation, variance or τ has NaN."""
        return self.table()["p"]

    @noted
    def cov_params(self) -> pd.DataFrame:
        """Give the total covariance: the mean of the fits' own, plus (1 + 1/m) times that between their estimates.

        Returns
        -------
        DataFrame
            By parameter both ways.
        """
        within = sum(fit.cov_params() for fit in self._alike) / len(self.fits)
        return within + (1 + 1 / len(self.fits)) * pd.DataFrame([fit.params for fit in self._alike]).cov()

    @known_keywords
    @noted
    @quiet
    def table(self, *, level: float = 0.95) -> pd.DataFrame:
        """Give the table of pooled estimates.

        Parameters
        ----------
        level : float, default 0.95
            The intervals' coverage.

        Returns
        -------
        DataFrame
            By parameter: ``estimate``, ``se``, ``t``, ``df``, ``p``, ``lower``, ``upper`` and ``fmi``, the fraction
            of missing information.
        """
        parameters = self.fits[0].spec.parameters
        low, high = np.array([parameter.bounds for parameter in parameters]).T
        t = (self.params / self._errors).mask(np.array([parameter.kind == "spread" for parameter in parameters]))
        reach = critical(self.df.to_numpy(), level)
        below, above = np.array([reach * self._errors] * 2)
        for j, parameter in enumerate(parameters):
            own = [fit.inference.own_interval(j, level) for fit in self._alike]
            if parameter.kind in ("spread", "correlation") and all(ends is not None for ends in own):
                # The fits' likelihood intervals, each side widened by what the imputations add.
                added = critical(len(own) - 1 if np.isnan(reach[j]) else self.df.iloc[j], level) * self._between[j]
                below[j], above[j] = np.hypot(np.mean(np.array(own), axis=0) - self.params.iloc[j], added)
                t.iloc[j] = np.nan
        columns = {"estimate": self.params, "se": self.bse, "t": t, "df": self.df}
        columns |= {"p": 2 * special.stdtr(self.df, -t.abs())}
        columns |= {"lower": np.maximum(self.params - below, low), "upper": np.minimum(self.params + above, high)}
        return pd.DataFrame({**columns, "fmi": self.missing_information}).rename_axis("parameter")

    @known_keywords
    @noted
    def conf_int(self, *, level: float = 0.95) -> pd.DataFrame:
        """Give t intervals for the parameters.

        Parameters
        ----------
        level : float, default 0.95
            The intervals' coverage.

        Returns
        -------
        DataFrame
            ``lower`` and ``upper``, by parameter.
        """
        return self.table(level=level)[["lower", "upper"]]

    def summary(self) -> Summary:
        """Set the result out for reading.

        Returns
        -------
        Summary
            Text when printed, and HTML in a notebook.
        """
        spec = self.fits[0].spec
        facts = [("Formula", spec.formula_text), *spec.row_facts(), ("Imputations", str(len(self.fits)))]
        table = Section("Estimates, by Rubin's rules", table=self.table().rename_axis(None))
        return Summary(f"{spec.title}: pooled", [Section(facts=facts), table, Section("Notes", sentences=self.notes)])

    def _caveats(self) -> Caveats:
        return Caveats(
            doubts_among(self.notes), {name: mark for fit in self._alike for name, mark in fit.status.items()}
        )

    def __repr__(self) -> str:
        return f"<Pooled {self.fits[0].model.formula!r}, {len(self.fits)} fits; print(pooled.summary()) shows it>"


@known_keywords
@quiet
def pool(fits: Iterable[Fit] | Mapping[object, Fit], *, df: float | None = None) -> Pooled:
    """Combine the fits of one model to multiply imputed tables, by Rubin's rules.

    Parameters
    ----------
    fits : list of Fit
        Two or more, each made in the same way from one completed table. Where a term such as ``ns(x, df=3)`` or
        ``scale(x)`` takes its basis from an imputed column, every table is fitted again in the first one's basis.
    df : float, optional
        The degrees of freedom that complete data would have, for Barnard and Rubin's adjustment. The default is the
        fits' own: those of each parameter where they use t, and infinity where they use z.

    Returns
    -------
    Pooled
        With ``params``, ``bse``, ``df``, ``table()`` and ``summary()``.

    Examples
    --------
    >>> import mle_reference as mle
    >>> wine = mle.datasets.load("wine")
    >>> tables = [wine.assign(warm=wine["warm"].mask(wine.index < 2, guess)) for guess in (0, 1, 0)]
    >>> pooled = mle.pool([mle.OrdinalMixed("rating ~ warm", table).fit() for table in tables])
    >>> bool(pooled.bse["warm"] > pooled.fits[0].bse["warm"])
    True
    """
    given = _checked(fits)
    each, bases = _in_one_basis(given)
    small_sample = [parameter_errors(fit.estimate, fit.inference) for fit in each]
    if df is None:
        complete = np.min([own.df for own in small_sample], axis=0)
    elif isinstance(df, bool) or not isinstance(df, int | float | np.number) or not df > 0:
        raise InputError(f"df must be a number above 0, not {df!r}.")
    else:
        complete = np.array(df, float)
    count, names = len(each), list(each[0].params.index)
    estimates, errors = np.array([fit.params for fit in each]), np.array([fit.bse for fit in each])
    added = (1 + 1 / count) * estimates.var(axis=0, ddof=1)
    total = np.mean(errors**2, axis=0) + added
    for_intervals = np.mean([own.errors**2 for own in small_sample], axis=0) + added
    share = added / for_intervals  # λ
    freedom = _barnard_rubin(share, count, complete)
    missing = share + (1 - share) * 2 / (freedom + 3)
    notes = [*bases, *_notes(each, names, total, missing)]
    warn_of(notes)
    series = {"estimate": estimates.mean(axis=0), "se": np.sqrt(total), "df": freedom, "fmi": missing}
    params, bse, degrees, fractions = (pd.Series(values, names, name=name) for name, values in series.items())
    return Pooled(given, params, bse, degrees, fractions, tuple(notes), each, np.sqrt(added), np.sqrt(for_intervals))


def _barnard_rubin(share: Array, count: int, complete: Array) -> Array:
    """1/ν is the sum of 1/ν for the imputations and 1/ν for the observed data."""
    observed = np.where(np.isinf(complete), np.inf, (complete + 1) / (complete + 3) * complete * (1 - share))
    return 1 / (share**2 / (count - 1) + 1 / observed)


def _checked(fits: Iterable[Fit] | Mapping[object, Fit]) -> tuple[Fit, ...]:
    each = tuple(fits.values() if isinstance(fits, Mapping) else fits if np.iterable(fits) else ())
    if len(each) < 2 or not all(isinstance(fit, Fit) for fit in each):
        raise InputError("pool needs a list of two or more fits, one for each imputed table.")
    first = each[0]
    for number, fit in enumerate(each, 1):
        if _description(fit.spec) != _description(first.spec) or fit.options.get("cov") != first.options.get("cov"):
            raise InputError(f"Fit {number} differs from the first in its family, formula, options or covariance.")
        if fit.spec.param_names != first.spec.param_names:
            odd = sorted(set(fit.spec.param_names) ^ set(first.spec.param_names)) or ["their order"]
            raise InputError(
                f"The parameters of fit {number} and the first differ in {listing(odd)}. "
                "Each imputed table must have the same levels and categories."
            )
        if _levels(fit.spec) != _levels(first.spec):
            raise InputError(f"The factors of fit {number} have other levels than the first's, or another reference.")
        if not fit.converged:
            raise InputError(f"Fit {number} has no finite, converged estimate, so it cannot be pooled. See its notes.")
    return each


def _in_one_basis(fits: tuple[Fit, ...]) -> tuple[tuple[Fit, ...], list[Note]]:
    """Coefficients can be averaged only if they multiply the same functions of the covariates in every table."""

    def learnt(fit: Fit) -> dict[str, State]:
        states: dict[str, State] = {}
        with sharing(states), muted(), reopening():
            fit.model.with_data(fit.spec.source)
        return states

    def differs(code: str) -> bool:
        first, *others = (fit.spec.data[list(columns_in(code))].reset_index(drop=True) for fit in fits)
        return not all(first.equals(other) for other in others)

    if not (codes := [code for code in learnt(fits[0]) if differs(code)]):
        return fits, []
    own = [learnt(fit) for fit in fits]
    if not (codes := [code for code in codes if own[0][code]]):  # raw powers learn nothing
        return fits, []
    with sharing({code: common_state(code, [states[code] for states in own]) for code in codes}), muted():
        again = _checked([fit_alike(fit, fit.model.with_data(fit.spec.source)) for fit in fits])
    finding = (
        f"Each table gave {listing(map(readable, codes))} a basis of its own, so all were fitted again with the first "
        "table's knots, centres and scales."
    )
    return again, [Note(finding, "common_basis", columns=columns_in(" ".join(codes)))]


def _levels(spec: Spec) -> list[list[str]]:
    factors = (factor for design in spec.designs for term in design.term_factors.values() for factor in term)
    return [list(map(label, factor.levels)) for factor in factors]


def _description(spec: Spec) -> tuple[object, ...]:
    return spec.family, "".join(spec.formula_text.split()), spec.options


def _notes(fits: tuple[Fit, ...], names: list[str], total: Array, missing: Array) -> list[Note]:
    notes: list[Note] = []
    for note in dict.fromkeys(note for fit in fits for note in fit.notes):
        having = sum(note in fit.notes for fit in fits)
        notes += repeated([note if having == len(fits) else note.headed(f"In {having} of the {len(fits)} fits")])
    if lost := [name for name, variance in zip(names, total, strict=True) if np.isnan(variance)]:
        notes.append(
            Doubt(
                f"{listing(lost)} has no standard error in some fits, as on a boundary, and so none here.",
                "no_standard_error",
                parameters=lost,
            )
        )
    if len({fit.nobs for fit in fits}) > 1:
        notes.append(
            Doubt(
                "The fits use different numbers of rows, so their tables are not complete imputations.",
                "incomplete_imputations",
            )
        )
    if (most := np.max(missing, initial=0, where=~np.isnan(missing))) > len(fits) / 100:
        notes.append(
            Note(
                f"Up to {most:.0%} of the information is missing.",
                "few_imputations",
                advice=f"With about {np.ceil(100 * most):.0f} imputations the standard errors would change little "
                "from one set to the next.",
            )
        )
    return notes
