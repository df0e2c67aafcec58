"""Working correlations side by side."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from mle_reference.contract.model import Model
from mle_reference.errors import Doubt, InputError, Note, marked_text, muted, warn_of
from mle_reference.families.gee.result import GeeFit
from mle_reference.families.gee.structures import check_choice
from mle_reference.results.noted import Caveats, doubts_among, noted
from mle_reference.results.summary import Section, Summary


@dataclass(frozen=True, eq=False, repr=False)
class StructureComparison:
    """One model under several working correlations, from `OrdinalGEE.compare_structures`.

    Attributes
    ----------
    fits : mapping
        Each structure's `GeeFit`, by the structure's name.
    notes : tuple of Note
        The fits' notes, the structures that were left out, and which has the lowest CIC.
    """

    fits: Mapping[str, GeeFit]
    notes: tuple[Note, ...]

    @property
    def params(self) -> pd.DataFrame:
        """The estimates, with a column for each structure."""
        return pd.DataFrame({name: fit.params for name, fit in self.fits.items()})

    @property
    def bse(self) -> pd.DataFrame:
        """The standard errors of the kind that ``cov`` asked for, with a column for each structure."""
        return pd.DataFrame({name: fit.bse for name, fit in self.fits.items()})

    @noted
    def table(self) -> pd.DataFrame:
        """Set the structures' criteria side by side.

        Returns
        -------
        DataFrame
            By structure: whether it converged, the counts of unbounded estimates, iterations and repaired clusters,
            ``se_ratio`` (the mean ratio of robust to model-based standard errors), QIC, CIC and the hit rate.
        """
        rows = [
            {
                "converged": fit.converged,
                "unbounded": len(fit.status),
                "iterations": fit.details["iterations"],
                "repaired": fit.details["repaired_clusters"],
                "se_ratio": fit.standard_errors()["ratio"].mean(),
                "qic": fit.qic,
                "cic": fit.cic,
                "hit_rate": fit.hit_rate,
            }
            for fit in self.fits.values()
        ]
        return pd.DataFrame(rows, pd.Index(list(self.fits), name="structure"))

    def summary(self) -> Summary:
        """Show the criteria, estimates and standard errors.

        Returns
        -------
        Summary
            Text when printed, HTML in a notebook.
        """
        errors = {name: fit.standard_errors() for name, fit in self.fits.items()}
        sections = [Section(table=self.table()), Section("Estimates", table=self.params)]
        for kind, heading in (("robust", "Robust standard errors"), ("model", "Model-based standard errors")):
            table = pd.DataFrame({name: each[kind] for name, each in errors.items()})
            sections.append(Section(heading, table=table.rename_axis(None)))
        return Summary("Working correlations side by side", [*sections, Section("Notes", sentences=self.notes)])

    def _caveats(self) -> Caveats:
        return Caveats(doubts_among(self.notes))

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


def compare(model: Model[GeeFit], structures: Sequence[Any], fit_options: Mapping[str, Any]) -> StructureComparison:
    """See `OrdinalGEE.compare_structures`."""
    if not isinstance(structures, list | tuple) or not structures:
        raise InputError("structures must be a list, such as ['independent', 'exchangeable', 'ar1'].")
    fits: dict[str, GeeFit] = {}
    refusals: list[Note] = []
    for place, choice in enumerate(map(check_choice, structures), 1):
        matrix_name = f"fixed {place}" if "fixed" in fits else "fixed"
        name = choice if isinstance(choice, str) else matrix_name
        try:
            other = type(model)(model.formula, model.spec.source, **model.options | {"correlation": choice})
        except InputError as error:
            refusals.append(Doubt(f"{name} is left out. {marked_text(error)}", "structure_refused"))
            continue
        with muted():  # the doubts are raised below, each once
            fits[name] = other.fit(**fit_options)
    if not fits:
        raise InputError(" ".join(map(marked_text, refusals)))
    notes = [*_merged(fits), *refusals, _advice(fits)]
    warn_of(notes)
    return StructureComparison(fits, tuple(notes))


def _merged(fits: Mapping[str, GeeFit]) -> list[Note]:
    """Each note once, headed by its structures unless all share it."""
    notes = []
    for note in dict.fromkeys(note for fit in fits.values() for note in fit.notes):
        names = [name for name, fit in fits.items() if note in fit.notes]
        notes.append(note if len(names) == len(fits) else note.headed(", ".join(names)))
    return notes


def _advice(fits: Mapping[str, GeeFit]) -> Note:
    solved = {name: fit for name, fit in fits.items() if fit.details["solved"]}
    if not solved or any(fit.details["robust_rank"] < fit.details["rank"] for fit in solved.values()):
        return Note(
            "se_ratio, QIC and CIC need convergence and a robust covariance of full rank, so do not use them.",
            "criteria_unavailable",
        )
    best = min(solved, key=lambda name: solved[name].cic)
    return Note(
        f"CIC is lowest for {best}. A structure that describes the data has an se_ratio near 1, not a small one.",
        "lowest_cic",
        advice="QIC and CIC have no penalty for estimated correlations, so prefer the simpler structure when they are "
        "close.",
    )
