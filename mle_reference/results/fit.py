"""The result of the reference engine, the same for every family."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from mle_reference.arrays import quiet
from mle_reference.contract.estimate import Estimate
from mle_reference.contract.model import Model
from mle_reference.errors import Doubt, InputError, Note, choose, flag, muted, warn_of
from mle_reference.files import PathLike
from mle_reference.numerics.inference import ASYMPTOTIC, SMALL_SAMPLE, Inference
from mle_reference.numerics.sandwich import POWERS
from mle_reference.progress import watched
from mle_reference.results import saving
from mle_reference.results.estimated import Estimated
from mle_reference.results.influence import influence
from mle_reference.results.noted import Caveats, noted
from mle_reference.results.summary import Section, Summary

_WIDER = 1.25  # robust errors that are this many times the model's own turn a test at 5% into one at 12%


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Estimated):
    """What ``model.fit()`` returns: estimates with their covariance, and all that follows from them.

    Attributes
    ----------
    model : Model
        The model that was fitted.

    Examples
    --------
    >>> import mle_reference as mle
    >>> fit = mle.OrdinalMixed("rating ~ warm + contact", mle.datasets.load("wine")).fit()
    >>> fit.table().loc["warm", ["estimate", "se"]].round(3).tolist()
    [2.503, 0.529]
    """

    # A family adds its own analysis as methods, and no fields.
    model: Model["Fit"]
    estimate: Estimate  # like ``spec``, for this library's own code

    interval_methods: ClassVar[tuple[str, ...]] = ("default", "wald", "profile")

    @cached_property
    @quiet
    def inference(self) -> Inference:
        """What the default intervals and tests rest on. Like ``spec``, it is for this library's own code."""
        found = self.estimate
        if found.inference == ASYMPTOTIC:
            return replace(found.wald_inference(), as_published=True)
        inference = self.spec.inference(found)
        warn_of(inference.notes)
        return inference

    @property
    def llf(self) -> float:
        """The log-likelihood at the estimate, or NaN where the model has none."""
        return self.estimate.llf

    @property
    def options(self) -> Mapping[str, Any]:
        """The keywords that make ``model.fit`` repeat this fit."""
        return {**self.estimate.options, "inference": self.estimate.inference}

    @property
    def details(self) -> Mapping[str, Any]:
        """The search's record, as plain values."""
        return copy.deepcopy(self.estimate.details)

    @property
    def df_inference(self) -> float | None:
        """The degrees of freedom of the estimator's own theory, or None for z. `table` has each parameter's."""
        return self.estimate.df_inference

    @property
    def deviance(self) -> float:
        """−2 times the log-likelihood."""
        return -2 * self.llf

    @property
    def aic(self) -> float:
        """Akaike's criterion: the deviance plus 2 for each parameter, which in a survey counts as its design effect."""
        return self.deviance + 2 * self.estimate.details.get("effective_parameters", len(self.estimate.values))

    @property
    def bic(self) -> float:
        """Schwarz's criterion: the deviance plus log(nobs) for each parameter. A survey has none, and gives NaN."""
        return np.nan if self.spec.survey else float(self.deviance + np.log(self.nobs) * len(self.estimate.values))

    @noted
    def influence(self, group: str | None = None, *, only: Any = None) -> pd.DataFrame:
        """Fit the model again without each cluster, or without each row where it has no clusters.

        Parameters
        ----------
        group : str, optional
            The column of the model whose values are left out in turn; by default the outermost clusters.
        only : list, optional
            The labels of the clusters to try, since each is a refit.

        Returns
        -------
        DataFrame
            By cluster, with a column for each parameter: the estimate without the cluster minus that with it.
            Divide by ``fit.bse`` to see it in standard errors. A fit that fails leaves NaN, with a warning.

        Examples
        --------
        >>> import mle_reference as mle
        >>> fit = mle.OrdinalMixed("rating ~ warm + contact + (1 | judge)", mle.datasets.load("wine")).fit()
        >>> int(fit.influence()["sd[Intercept|judge]"].idxmin())
        7
        """
        return influence(self.model, self.estimate, group, only)

    @quiet
    @watched("Working out the summary")
    def summary(self) -> Summary:
        """Set the whole result out for reading.

        Returns
        -------
        Summary
            Text when printed, and HTML in a notebook.
        """
        first, *others = self._sections()
        first = replace(first, facts=[*first.facts, ("Intervals and tests", self.inference.description)])
        notes = Section("Notes", sentences=(*self.notes, *self.inference.notes))
        return Summary(self.model.title, [first, *others, notes])

    @watched("Saving")
    def save(self, path: PathLike, *, labels: bool = False) -> None:
        """Write versioned JSON for `mle.load`, whole or not at all.

        Parameters
        ----------
        path : str or Path
            The file. It will hold the columns of data that the model uses.
        labels : bool, default False
            Also keep the table's index and its unused categories. Without them, rows are numbered from 0.
        """
        saving.save(self.spec, self.estimate, path, flag("labels", labels))

    def _caveats(self) -> Caveats:
        # What the intervals rest on is slow to find, and its doubts concern only the tables that needed it.
        return Caveats.of(self.estimate, self.inference.notes if "inference" in vars(self) else ())

    def _interval_doubts(self, method: str) -> Sequence[Note]:
        if method not in ("default", "wald"):
            require_design_effects(self)
        allowed_for = method in ("default", "wald", "fieller") or (method == "profile" and self.estimate.by_sandwich)
        return () if allowed_for else likelihood_doubts(self)

    def _sections(self) -> list[Section]:
        """The summary above its notes."""
        return [Section(facts=self._facts()), Section("Estimates", table=self._shown())]

    def _facts(self) -> list[tuple[str, str]]:
        facts = [("Formula", self.spec.formula_text), *self.spec.row_facts()]
        if np.isfinite(self.llf) and self.spec.survey:
            facts += [("Weighted log-likelihood", f"{self.llf:.3f}"), ("Design-based AIC", f"{self.aic:.3f}")]
        elif np.isfinite(self.llf):
            facts.append(("Log-likelihood", f"{self.llf:.3f}"))
            facts.append(("Deviance, AIC, BIC", f"{self.deviance:.3f}, {self.aic:.3f}, {self.bic:.3f}"))
        return facts

    def _shown(self, *kinds: str) -> pd.DataFrame:
        """The rows of `table` for some kinds of parameter, without the columns that are empty for them."""
        table = self.table()
        kind = np.array([parameter.kind for parameter in self.spec.parameters])
        table = table[np.isin(kind, kinds)] if kinds else table
        unused = [c for c in table.columns[2:] if (table[c].isna() | (table[c] == "")).all()]
        return table.drop(columns=unused).rename_axis(None)

    def __repr__(self) -> str:
        state = "converged" if self.converged else "not converged"
        return f"<{type(self).__name__} {self.model.formula!r}, {state}; print(fit.summary()) shows it>"


def likelihood_doubts(fit: Fit) -> tuple[Note, ...]:
    """For a result that trusts the likelihood: a warning if the fit's own standard errors show that it should not."""
    if fit.spec.unmodelled or fit.options.get("cov") not in (*POWERS, "jackknife") or not np.isfinite(fit.llf):
        return fit.spec.unmodelled
    options = {name: value for name, value in fit.estimate.options.items() if name != "cov"}
    with muted():  # the user has had these from the first fit
        plain = fit.model.fit(**options, inference=ASYMPTOTIC)
    ratios = (fit.bse / plain.bse)[[parameter.kind == "coefficient" for parameter in fit.spec.parameters]]
    if not ratios.max() >= _WIDER:
        return ()
    finding = (
        f"This rests on the likelihood, and ``cov={fit.options['cov']!r}`` changes only the standard errors. That of "
        f"{ratios.idxmax()} is {ratios.max():.1f} times the model's own, so this result may be overconfident."
    )
    advice = f"Use Wald tests and intervals, or the bootstrap of {'clusters' if fit.spec.group_columns else 'rows'}."
    return (Doubt(finding, "rests_on_likelihood", advice=advice),)


def require_design_effects(fit: Fit) -> None:
    """For a result that rests on the likelihood, which in a survey must be adjusted for the design."""
    if fit.spec.survey and not fit.estimate.by_sandwich:
        raise InputError(
            "In a survey the likelihood must be adjusted for the design, which needs the default ``cov=`` and "
            "``inference=``. Fit with those, or use Wald tests and intervals."
        )


def with_inference(found: Estimate, inference: str) -> Estimate:
    """An estimate with the user's choice of intervals."""
    choose("inference", inference, [SMALL_SAMPLE, ASYMPTOTIC])
    return replace(found, inference=str(inference))


def fit_alike(fit: Fit, model: Model[Fit], **changes: Any) -> Fit:
    """Fit another model with this fit's estimator."""
    return model.fit(**{**copy.deepcopy(dict(fit.options)), **changes})
