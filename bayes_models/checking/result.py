"""The result of a cross-check."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayes_models.checking.report import write_report
from bayes_models.posterior.result import Posterior, prior_section, sampler_facts
from mle_reference.contract.model import Model
from mle_reference.errors import Note, flag
from mle_reference.files import PathLike
from mle_reference.progress import watched
from mle_reference.results.fit import Fit
from mle_reference.results.noted import Caveats, caveats_of, doubts_among, with_notes
from mle_reference.results.ratings import shown_parameters
from mle_reference.results.sharing import reported_notes
from mle_reference.results.summary import Section, Summary


@dataclass(frozen=True, eq=False, repr=False)
class CrossCheck:
    """What `crosscheck` returns.

    Attributes
    ----------
    verdict : {"agree", "disagree", "inconclusive"}
    reason : str
    parts : DataFrame
        For each thing compared, its ``gap``, the ``limit``, and the ``result``: "agree", "disagree", or
        "not compared: " with the reason. Any "disagree" decides the verdict.
    max_gap : float
        Between the mode and the estimate, in standard errors.
    shortfall : float
        The graph's maximum log-likelihood less that of the numbers checked. It is NaN without a likelihood.
    mode_llf : float
        The graph's maximum log-likelihood.
    table : DataFrame
        By parameter: estimate, se, mode, gap, the graph's se, the posterior's mean and sd, and both intervals.
    notes : tuple of Note
    fit : Fit
    posterior : Posterior or None
        None with ``draws=0``.
    """

    verdict: str
    reason: str
    max_gap: float
    shortfall: float
    mode_llf: float
    table: pd.DataFrame
    notes: tuple[Note, ...]
    fit: Fit
    posterior: Posterior | None
    parts: pd.DataFrame

    def __post_init__(self) -> None:
        object.__setattr__(self, "table", with_notes(self.table, self._caveats().notes))

    @property
    def model(self) -> Model:
        """The model that was checked."""
        return self.fit.model

    def summary(self) -> Summary:
        """Give the verdict, the comparison and the notes.

        Returns
        -------
        Summary
            Text when printed, HTML in a notebook.
        """
        verdict = Section(f"Verdict: {self.verdict}", sentences=[self.reason])
        notes = Section("Notes", sentences=self.notes)
        return Summary(f"{self.model.title}: cross-check", [verdict, *self._sections(), notes])

    def to_dict(self) -> dict[str, Any]:
        """Give the figures as plain JSON values.

        Returns
        -------
        dict
            With None for a number that is not finite.
        """
        numbers = {"max_gap": self.max_gap, "shortfall": self.shortfall, "llf": self.fit.llf, "mode_llf": self.mode_llf}
        table = {column: _plain(values) for column, values in self.table.items()}
        posterior = self.posterior
        return {
            "verdict": self.verdict,
            "reason": self.reason,
            **_plain(numbers),
            "parts": {
                name: {**_plain(row[["gap", "limit"]]), "result": row["result"]} for name, row in self.parts.iterrows()
            },
            "params": table["estimate"],
            "bse": table["se"],
            "nobs": self.fit.nobs,
            "notes": list(self.notes),
            "table": {name: {column: table[column][name] for column in table} for name in self.table.index},
            "priors": posterior and {name: repr(chosen) for name, chosen in posterior.priors.items()},
            "sampler": posterior and {**posterior.settings, "divergences": posterior.divergences},
        }

    @watched("Writing the report")
    def report(self, path: PathLike, *, labels: bool = False) -> None:
        """Write one HTML file that works offline: the verdict, notes, tables, plots, priors, seed and versions.

        Parameters
        ----------
        path : str or Path
            The file.
        labels : bool, default False
            Name the clusters and rows in the plots, and unused categories in the notes. By default they are numbered.
        """
        shown = self if flag("labels", labels) else self._unlabelled()
        write_report(shown, shown._sections(), path, labels)

    def _unlabelled(self) -> "CrossCheck":
        """With notes that name no cluster and no unused category, as the plots and tables repeat them."""
        fit, posterior = self.fit, self.posterior
        hidden = partial(reported_notes, self.model.spec)
        if hidden(self.notes + fit.notes) == self.notes + fit.notes:
            return self
        fit = type(fit)(self.model, replace(fit.estimate, notes=hidden(fit.estimate.notes)))
        posterior = posterior and replace(posterior, fit=posterior.fit and fit, notes=hidden(posterior.notes))
        return replace(self, fit=fit, posterior=posterior, notes=hidden(self.notes))

    def _caveats(self) -> Caveats:
        own = caveats_of(self.fit)
        notes = [*own.notes, *self.notes]
        if self.verdict == "disagree":
            notes.insert(0, Note(f"The cross-check disagrees. {self.reason}", "disagree", severity="error"))
        return Caveats(doubts_among(notes), own.status, own.failure)

    def _sections(self) -> list[Section]:
        table = self.table.loc[shown_parameters(self.model.spec)].rename_axis(None)
        posterior = self.posterior
        facts = list(self.fit.summary().sections[0].facts)
        if np.isfinite(self.mode_llf):
            facts.append(("Graph's log-likelihood", f"{self.mode_llf:.3f}"))
        first = table.filter(["given", "estimate", "mode", "gap", "given_se", "se", "graph_se"])
        first = first.rename(columns={"gap": "gap (se)", "given_se": "given se", "graph_se": "graph's se"})
        parts = [(str(name), _in_words(*row)) for name, row in self.parts.iterrows()]
        sections = [
            Section(facts=facts + (sampler_facts(posterior) if posterior else [])),
            Section("What was compared", facts=parts),
            Section("Does the posterior mode, under flat priors, equal the estimate?", table=first),
        ]
        if posterior:
            labels = {"lower": "lower", "upper": "upper", "mean": "mean", "sd": "sd"}
            labels |= {"posterior_lower": "2.5%", "posterior_upper": "97.5%"}
            second = table[["estimate", *labels]].rename(columns=labels)
            heading = "Do the fit's intervals and the posterior agree? The posterior is on the right."
            sections += [Section(heading, table=second), prior_section(posterior)]
        return sections

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    def __str__(self) -> str:
        return str.__str__(self.summary())

    def __repr__(self) -> str:
        return f"<CrossCheck {self.verdict}: {self.reason}>"


def _in_words(gap: float, limit: float, result: str) -> str:
    if np.isnan(limit):
        return result
    return f"{result.upper() if result == 'disagree' else result}: gap {gap:.2g}, limit {limit:.2g}"


def _plain(numbers: Any) -> dict[str, float | None]:
    return {name: float(value) if np.isfinite(value) else None for name, value in numbers.items()}
