"""The rows that a model uses, with their weights and the columns that group them."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from mle_reference.arrays import Array
from mle_reference.errors import Doubt, Note, choose, listing
from mle_reference.formulas.design import Design
from mle_reference.tables.columns import Selection, groups_of, numbers, select_rows, take
from mle_reference.tables.expand import write_out
from mle_reference.tables.file_notes import carried
from mle_reference.tables.frequencies import WEIGHT_TYPES, effective_scale, survey_notes
from mle_reference.tables.sampling import Sampling
from mle_reference.tables.survey import Survey

WEIGHTED = Doubt(
    "This rests on the likelihood, which allows for sampling weights only on average.",
    "likelihood_ignores_weights",
    advice="Use the fit's own intervals, ``wald_test`` or ``mle.lr_test``, or the bootstrap of rows or clusters.",
)


class BoundRows:
    """The part of a `Spec` that knows the table, and nothing of the parameters."""

    # Set by `bind`.
    formula: Any
    options: dict[str, Any]  # the keywords that made it, as plain JSON values
    source: pd.DataFrame  # the columns in use, with every row of the input
    selection: Selection
    data: pd.DataFrame  # the columns and rows in use, in the input's order and with its index
    frequencies: Array  # how many rows each row of ``data`` stands for
    nobs: Any  # their sum
    weight_columns: tuple[str | None, str | None]  # of repeats: for rows, and for clusters
    sampling_columns: tuple[str | None, str | None]  # the same for those of the two that hold sampling weights
    weight_scales: tuple[float, float]  # what the likelihood multiplies each of the two by
    group_columns: tuple[str, ...]
    unit_columns: tuple[str, ...]  # those of them that label the units that standard errors go by
    notes: tuple[Note, ...]

    # Set by the family.
    responses: tuple[str, ...]  # the columns that `simulate` replaces
    designs: tuple[Design, ...]  # every design that predictions use
    covariates: tuple[str, ...]  # the columns that have a marginal effect
    survey: Survey | None = None  # the design, where the model was given one
    unmodelled: tuple[Note, ...] = ()  # warns of clusters that the standard errors allow for, and the likelihood not

    def bind(
        self,
        formula: Any,
        table: pd.DataFrame,
        options: Mapping[str, Any],
        *,
        required: Sequence[str],
        any_of: Sequence[Sequence[str]] = (),
        weights: str | None = None,
        group_weights: str | None = None,
        sampling_weights: Sequence[str] = (),
        groups: Sequence[str] = (),
        weight_type: str = "auto",
    ) -> None:
        """Apply the one row mask. ``groups`` are the columns that together label the independent clusters."""
        weighting = [*(name for name in (weights, group_weights) if name is not None), *sampling_weights]
        self.formula, self.options = copy.deepcopy(formula), copy.deepcopy(dict(options))
        used = [*required, *(name for names in any_of for name in names), *weighting, *groups]
        self.source = take(table, used).copy()  # the table may be a view of an array that the user writes to again
        self.source.attrs = {}
        self.selection = select_rows(self.source, required, any_of, weighting, groups)
        self.group_columns = self.unit_columns = tuple(groups)
        kept = self.selection.kept
        self.data = self.source.copy(deep=False) if kept.all() else self.source[kept]
        read = carried(table.attrs.get("notes", ()), used, weighting)
        self.source.attrs = {"notes": read}  # only now, as pandas copies them at each step
        if isinstance(labels := table.attrs.get("labels"), Mapping):
            self.source.attrs["labels"] = {name: str(labels[name]) for name in used if name in labels}
        self.notes = (*read, *self.selection.notes)
        self._read_weights((weights, group_weights), weight_type)

    def _read_weights(self, columns: tuple[str | None, str | None], weight_type: str) -> None:
        """Tell repeats from sampling weights, which fractions must be unless ``weight_type`` says otherwise."""
        choose("weight_type", weight_type, WEIGHT_TYPES)
        self.frequencies, self._sampling = np.ones(len(self.data)), np.ones(len(self.data))
        roles: list[tuple[str | None, str | None, float]] = []
        for name, groups in zip(columns, ((), self.group_columns), strict=True):
            values = np.ones(1) if name is None else numbers(self.data[name], "weight")
            fractions = bool((values % 1).any())
            sampling = name is not None and (weight_type == "sampling" or (fractions and weight_type == "auto"))
            if fractions or sampling:
                self.options["weight_type"] = weight_type
            if name is None or not sampling:
                self.frequencies = self.frequencies * values
                roles.append((name, None, 1.0))
                continue
            each = np.unique(groups_of(self.data, groups).codes, return_index=True)[1] if groups else slice(None)
            roles.append((None, name, effective_scale(values[each])))
            self._sampling = self._sampling * values * roles[-1][2]
            finding = (
                f"The weight {name} has fractions, so it is taken as a sampling weight, whose scale has no effect."
            )
            advice = "If it counts repeats, give ``weight_type='frequency'``."
            if weight_type == "auto":
                self.notes += (Note(finding, "fractional_weights", advice=advice, columns=name),)
        self.weight_columns, self.sampling_columns, self.weight_scales = zip(*roles, strict=True)
        if self.sampled:
            self.unmodelled = (WEIGHTED,)
        total = float(self.frequencies.sum())
        self.nobs = int(total) if total.is_integer() else total

    @property
    def variable_labels(self) -> Mapping[str, str]:
        """What the data's file calls the columns in use."""
        return self.source.attrs.get("labels", {})

    @property
    def sampled(self) -> bool:
        """Whether ``weights=`` or ``group_weights=`` holds sampling weights."""
        return any(self.sampling_columns)

    def choose_units(self, sampling: Sampling) -> None:
        """Let standard errors go by the outermost of ``groups=`` that is no covariate, or by ``errors_by=``."""
        self.unit_columns = columns = tuple(sampling.cluster_columns)
        errors_by, strata = sampling.errors_by, sampling.strata
        if errors_by is not None:
            choose("column of groups= for errors_by=", errors_by, [name for name in columns if name != strata])
        if len(columns) < 2:
            return
        outer = [name for name in columns[:-1] if name not in (*self.covariates, strata)]
        usual = next((name for name in outer if self.data[name].nunique() > 1), columns[-1])
        chosen = errors_by or usual
        self.unit_columns = columns[: columns.index(chosen) + 1]
        if not chosen == usual == columns[-1]:
            self.options["errors_by"] = chosen

    def _weight_notes(self) -> list[Note]:
        given = [name for name in self.weight_columns if name is not None]
        notes = []
        for name, clusters in zip(self.weight_columns, ((), self.group_columns), strict=True):
            if name is not None:
                listed = self.source[self.selection.kept | (numbers(self.source[name]) == 0)]
                notes += survey_notes(listed.drop(columns=given), name, numbers(listed[name]), self.responses, clusters)
        return notes

    @property
    def row_weights(self) -> Array:
        """Each row's weight in an average over the population, such as a marginal effect."""
        if self.survey is not None:
            return self.survey.weights
        return self.frequencies * self._sampling if self.sampled else self.frequencies

    def nesting_of(self, group: str) -> tuple[str, ...]:
        """The columns that tell apart the clusters which ``group`` labels, with any that they are nested in."""
        columns = self.group_columns
        return columns[: columns.index(group) + 1] if group in columns else (group,)

    def kept_apart(self, table: pd.DataFrame) -> pd.DataFrame:
        """``table``, whose clusters were copied and renamed, with any inner clusters still nested in them."""
        return table

    def unweighted(self) -> pd.DataFrame:
        """``data`` with each weighted row and cluster written out, and weights of 1."""
        return write_out(self.data, *self.weight_columns, self.group_columns, self.design_columns)

    def with_whole_design(self, table: pd.DataFrame) -> pd.DataFrame:
        """In a survey, a table like ``data`` with the dropped rows back in their places."""
        if self.survey is None or self.selection.kept.all():
            return table
        whole = self.source.copy()
        for name in self.responses:
            whole.iloc[self.selection.kept, list(whole.columns).index(name)] = table[name].to_numpy()
        return whole

    @property
    def design_columns(self) -> set[str]:
        """The columns that are covariates or offsets, and so cannot be relabelled."""
        return {name for design in self.designs for name in design.source.columns}

    def row_facts(self) -> list[tuple[str, str]]:
        """The summary's lines on the rows used and dropped."""
        rows = f"{len(self.data):,}" + ("" if self.nobs == len(self.data) else f" ({self.nobs:,g} with weights)")
        facts = [("Rows", rows)]
        if self.sampled:
            facts.append(("Sampling weights", listing(filter(None, self.sampling_columns))))
        if dropped := len(self.source) - len(self.data):
            facts.append(("Dropped rows", f"{dropped:,}"))
        if self.selection.dropped_clusters:
            facts.append(("Dropped clusters", f"{self.selection.dropped_clusters:,}"))
        return facts if self.survey is None else [*facts, *self.survey.facts()]
