"""Combine fits to multiply imputed tables by Rubin's rules, with Barnard and Rubin's (1999) degrees of freedom."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from mle_reference.arrays import Array, quiet
from mle_reference.contract.estimate import Estimate
from mle_reference.contract.model import Model
from mle_reference.contract.quantity import Quantity
from mle_reference.contract.spec import Spec
from mle_reference.errors import Doubt, InputError, Note, known_keywords, listing, muted, repeated, warn_of
from mle_reference.formulas.bases import State, common_state, sharing
from mle_reference.formulas.tokens import columns_in, readable
from mle_reference.numerics.covariance import Covariance
from mle_reference.progress import watched
from mle_reference.results.delta import Linearised
from mle_reference.results.effects import point
from mle_reference.results.estimated import Estimated, linearised
from mle_reference.results.fit import Fit, fit_alike
from mle_reference.results.influence import learnt_bases
from mle_reference.results.intervals import parameter_errors
from mle_reference.results.noted import Caveats, noted
from mle_reference.results.rubin import Rubin, deviations
from mle_reference.results.summary import Section, Summary
from mle_reference.tables.columns import label


class _NotPoolableError(InputError, AttributeError):
    """What one table's fit has, and Rubin's rules cannot combine."""


@dataclass(frozen=True, eq=False, repr=False)
class Pooled(Estimated):
    """What `pool` returns for fits. It has a fit's tables, tests, effects, means and predictions.

    Each is worked out in every imputed table, over that table's own rows, and then combined by Rubin's rules.

    Attributes
    ----------
    fits : tuple of Fit
        As they were given.
    model : Model
        That of the first table.
    """

    fits: tuple[Fit, ...]
    model: Model
    estimate: Estimate
    _alike: tuple[Fit, ...]  # the fits in one basis
    _df: float | None

    @cached_property
    def inference(self) -> Rubin:
        """Like ``spec``, it is for this library's own code."""
        return _rubin(self._alike, self._df)

    @property
    @quiet
    def df(self) -> pd.Series:
        """The degrees of freedom of each parameter's t distribution."""
        return self._series(parameter_errors(self.estimate, self.inference).df, "df")

    @property
    @quiet
    def missing_information(self) -> pd.Series:
        """The fraction of each parameter's information that the missing values took."""
        return self._series(self.inference.missing_information(self.inference.axes), "fmi").mask(self.bse.isna())

    @known_keywords
    def table(self, *, level: float = 0.95) -> pd.DataFrame:
        """Give the table of pooled estimates.

        Parameters
        ----------
        level : float, default 0.95
            The intervals' coverage.

        Returns
        -------
        DataFrame
            A fit's table, with ``fmi``, the fraction of missing information.
        """
        table = super().table(level=level)
        table.insert(list(table.columns).index("upper") + 1, "fmi", self.missing_information)
        return table

    @noted
    def random_effects(self, group: str | None = None, *, level: float = 0.95) -> pd.DataFrame:
        """Give each cluster's effects in a mixed model.

        Parameters
        ----------
        group : str, optional
            The grouping, by default the first.
        level : float, default 0.95
            The intervals' coverage.

        Returns
        -------
        DataFrame
            A row for each cluster. "estimate", "se", "lower" and "upper" each have a column for each effect.
        """
        return self._interval(self._across(spec.random_effects(group) for spec in self._specs), level)

    def summary(self) -> Summary:
        """Set the result out for reading.

        Returns
        -------
        Summary
            Text when printed, and HTML in a notebook.
        """
        spec = self.spec
        facts = [("Formula", spec.formula_text), *spec.row_facts(), ("Imputations", str(len(self.fits)))]
        table = Section("Estimates, by Rubin's rules", table=self.table().rename_axis(None))
        return Summary(f"{spec.title}: pooled", [Section(facts=facts), table, Section("Notes", sentences=self.notes)])

    @property
    def _specs(self) -> Sequence[Spec]:
        return [fit.spec for fit in self._alike]

    def _caveats(self) -> Caveats:
        return Caveats.of(self.estimate)

    def _by_table(self, quantity: Quantity) -> tuple[Sequence[Quantity], Array]:
        """The quantity in each table, and its values there."""
        parts = quantity.by_table or [quantity] * len(self._alike)
        return parts, np.array([point(fit, part) for fit, part in zip(self._alike, parts, strict=True)])

    def _point(self, quantity: Quantity) -> Array:
        return _pooled_mean(quantity, self._by_table(quantity)[1])[0]

    def _linearised(self, quantity: Quantity) -> Linearised:
        parts, values = self._by_table(quantity)
        spreads = [linearised(fit, part) for fit, part in zip(self._alike, parts, strict=True)]
        values = values.reshape(len(values), -1)
        centre, logged = _pooled_mean(quantity, values)
        pooled_as = np.where(logged, centre * np.log(values), values)
        return self.inference.pooled(spreads, pooled_as, np.where(logged, centre / values, 1.0))

    def _interval(self, quantity: Quantity, level: float) -> pd.DataFrame:
        # A cluster's effect is another in each table, so only its variance is carried into the interval.
        return super()._interval(replace(quantity, along_latent=None), level)

    def __getattr__(self, name: str) -> Any:
        if not name.startswith("_") and "fits" in vars(self) and hasattr(type(self.fits[0]), name):
            raise _NotPoolableError(
                f"{name} belongs to one table's fit, and cannot be pooled. Ask each of ``pooled.fits``."
            )
        raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")

    def __repr__(self) -> str:
        return f"<Pooled {self.model.formula!r}, {len(self.fits)} fits; print(pooled.summary()) shows it>"


def _rubin(fits: Sequence[Fit], df: float | None) -> Rubin:
    variances = [j for j, each in enumerate(fits[0].spec.parameters) if each.kind in ("spread", "correlation")]
    return Rubin.of([fit.inference for fit in fits], np.array([fit.estimate.values for fit in fits]), df, variances)


def _pooled_mean(quantity: Quantity, values: Array) -> tuple[Array, Array]:
    """The mean over the tables, and where it is that of the logarithms, as a ratio's is."""
    logged = np.asarray((values > 0).all(axis=0) & (quantity.null == 1))
    return np.where(logged, np.exp(np.log(values).mean(axis=0)), values.mean(axis=0)), logged


@known_keywords
@quiet
@watched("Pooling")
def pool(fits: Iterable[Fit] | Mapping[object, Fit], *, df: float | None = None) -> Pooled:
    """Combine the fits of one model to multiply imputed tables, by Rubin's rules, or join their posteriors.

    Parameters
    ----------
    fits : list of Fit or of Posterior
        Two or more, each made in the same way from one completed table. Where a term such as ``ns(x, df=3)`` or
        ``scale(x)`` takes its basis from an imputed column, every table is fitted again in the first one's basis.
    df : float, optional
        The degrees of freedom that complete data would have, for Barnard and Rubin's adjustment. The default is the
        fits' own: those of each parameter where they use t, and infinity where they use z.

    Returns
    -------
    Pooled
        With a fit's tables, tests, effects and predictions. Posteriors give a posterior.

    Examples
    --------
    >>> import mle_reference as mle
    >>> wine = mle.datasets.load("wine")
    >>> tables = [wine.assign(warm=wine["warm"].mask(wine.index < 2, guess)) for guess in (0, 1, 0)]
    >>> pooled = mle.pool([mle.OrdinalMixed("rating ~ warm", table).fit() for table in tables])
    >>> bool(pooled.bse["warm"] > pooled.fits[0].bse["warm"])
    True
    """
    if isinstance(fits, Mapping):
        fits = fits.values()
    listed: list[Any] = list(fits) if np.iterable(fits) else []
    if listed and hasattr(listed[0], "joined"):  # posteriors, whose package this one does not know
        if df is not None:
            raise InputError("``df=`` is for fits. Posteriors are pooled by joining their draws.")
        return listed[0].joined(*listed[1:])
    given = _checked(listed)
    each, bases = _in_one_basis(given)
    if df is not None and (isinstance(df, bool) or not isinstance(df, int | float | np.number) or not df > 0):
        raise InputError(f"df must be a number above 0, not {df!r}.")
    found = _pooled_estimate(each, df, bases)
    warn_of(found.notes)
    return Pooled(given, each[0].model, found, each, df)


def _pooled_estimate(each: tuple[Fit, ...], df: float | None, bases: Sequence[Note]) -> Estimate:
    values = np.array([fit.estimate.values for fit in each])
    inference = _rubin(each, df)
    lost = np.isnan(np.sum([fit.estimate.errors for fit in each], axis=0))
    root = np.hstack([*(fit.estimate.axes / np.sqrt(len(each)) for fit in each), deviations(values)])
    covariance = Covariance(None, root, np.hstack([fit.estimate.covariance.open for fit in each]), lost=lost)
    # Not ``fmi``, which is large with few degrees of freedom however little is missing.
    within, between = inference.freedom.variances(inference.axes)
    missing = np.where(lost, np.nan, between / (within + between))
    notes = (*bases, *_notes(each, lost, missing))
    status = {k: v for fit in each for k, v in fit.status.items()}
    return Estimate(each[0].estimate.names, values.mean(axis=0), covariance, np.nan, True, notes, {}, status)


def _checked(fits: Sequence[Fit]) -> tuple[Fit, ...]:
    if len(fits) < 2 or not all(isinstance(fit, Fit) for fit in fits):
        raise InputError("pool needs a list of two or more fits, or of posteriors, one for each imputed table.")
    require_alike([fit.spec for fit in fits], "fit")
    for number, fit in enumerate(fits, 1):
        if fit.options.get("cov") != fits[0].options.get("cov"):
            raise InputError(f"Fit {number} differs from the first in its covariance.")
        if not fit.converged:
            raise InputError(f"Fit {number} has no finite, converged estimate, so it cannot be pooled. See its notes.")
    return tuple(fits)


def require_alike(specs: Sequence[Spec], noun: str) -> None:
    """Refuse models whose parameters do not mean the same."""
    first = specs[0]
    for number, spec in enumerate(specs, 1):
        if _description(spec) != _description(first):
            raise InputError(f"{noun.title()} {number} differs from the first in its family, formula or options.")
        if spec.param_names != first.param_names:
            odd = sorted(set(spec.param_names) ^ set(first.param_names)) or ["their order"]
            raise InputError(
                f"The parameters of {noun} {number} and the first differ in {listing(odd)}. "
                "Each imputed table must have the same levels and categories."
            )
        if _levels(spec) != _levels(first):
            raise InputError(
                f"The factors of {noun} {number} have other levels than the first's, or another reference."
            )


def differing_bases(models: Sequence[Model]) -> dict[str, list[State]]:
    """By their code, the terms that took their knots or scales from an imputed column, with what each learnt."""

    def differs(code: str) -> bool:
        first, *others = (model.spec.data[list(columns_in(code))].reset_index(drop=True) for model in models)
        return not all(first.equals(other) for other in others)

    first_states = learnt_bases(models[0])
    codes = [code for code, state in first_states.items() if state and differs(code)]  # raw powers learn nothing
    own = [learnt_bases(model) for model in models] if codes else []
    return {code: [states[code] for states in own] for code in codes}


def gathered_notes(each: Sequence[Sequence[Note]], noun: str) -> list[Note]:
    """The notes of all the tables' results, each once."""
    counts = Counter(note for notes in each for note in dict.fromkeys(notes))
    notes = (
        note if n == len(each) else note.headed(f"In {n} of the {len(each)} {noun}s") for note, n in counts.items()
    )
    return list(repeated(notes))


def _in_one_basis(fits: tuple[Fit, ...]) -> tuple[tuple[Fit, ...], list[Note]]:
    """Coefficients can be averaged only if they multiply the same functions of the covariates in every table."""
    if not (codes := differing_bases([fit.model for fit in fits])):
        return fits, []
    with sharing({code: common_state(code, states) for code, states in codes.items()}), muted():
        again = _checked([fit_alike(fit, fit.model.with_data(fit.spec.source)) for fit in fits])
    finding = (
        f"Each table gave {listing(map(readable, codes))} a basis of its own, so all were fitted again with the first "
        "table's knots, centres and scales."
    )
    return again, [Note(finding, "common_basis", columns=columns_in(" ".join(codes)))]


def _levels(spec: Spec) -> list[list[str]]:
    terms = [term for design in spec.designs for term in design.term_factors.values()]
    return [list(map(label, factor.levels)) for term in terms for factor in term]


def _description(spec: Spec) -> tuple[object, ...]:
    return spec.family, "".join(spec.formula_text.split()), spec.options


def _notes(fits: tuple[Fit, ...], without_error: Array, missing: Array) -> list[Note]:
    notes = gathered_notes([(*fit.notes, *fit.inference.notes) for fit in fits], "fit")
    if lost := [fits[0].spec.param_names[j] for j in np.flatnonzero(without_error)]:
        finding = f"{listing(lost)} has no standard error in some fits, as on a boundary, and so none here."
        notes.append(Doubt(finding, "no_standard_error", parameters=lost))
    if len({fit.nobs for fit in fits}) > 1:
        finding = "The fits use different numbers of rows, so their tables are not complete imputations."
        notes.append(Doubt(finding, "incomplete_imputations"))
    most = np.max(missing, initial=0, where=~np.isnan(missing))
    if most > len(fits) / 100:  # the rule of an imputation for each percent that is missing
        finding = f"Up to {most:.0%} of an estimate's variance comes from the missing values."
        advice = (
            f"With about {np.ceil(100 * most):.0f} imputations the standard errors would change little from one set "
            "to the next."
        )
        notes.append(Note(finding, "few_imputations", advice=advice))
    return notes
