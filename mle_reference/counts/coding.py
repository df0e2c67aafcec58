"""From a table to arrays: for the fitted rows, with their parameters and notes, and for new rows."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mle_reference.arrays import Array, floats
from mle_reference.contract.parameters import Kind, Parameter
from mle_reference.contract.spec import DesignBlock, LinearPredictor
from mle_reference.counts.arrays import CountArrays, Side
from mle_reference.counts.columns import check_counts, read_counts
from mle_reference.counts.statement import Statement
from mle_reference.errors import Doubt, InputError, listing, warn_of
from mle_reference.formulas.design import Design, build_design
from mle_reference.latent import grouping
from mle_reference.latent.levels import Level
from mle_reference.numerics.matrices import independent_columns
from mle_reference.regression.weighting import Weighting
from mle_reference.tables.columns import label

MAX_PARAMETERS = 2_000


class CountCoding:
    """The designs of one statement in one table."""

    def __init__(
        self,
        statement: Statement,
        data: pd.DataFrame,
        weighting: Callable[[tuple[Level, ...]], Weighting],
        groupings: Sequence[grouping.Grouping],
        **fields: Any,
    ) -> None:
        """``fields`` are those of `CountArrays` that the statement does not settle."""
        options, responses = statement.options, tuple(statement.means)
        self.data = data
        counts = np.column_stack([read_counts(data[name]) for name in responses])
        observed = ~np.isnan(counts)
        counts[~observed] = 0
        self.notes = check_counts(responses, counts, observed)
        if "hurdle" in options and counts.max() == 1:
            raise InputError(
                f"{responses[0]} is never above 1, so nothing lies beyond the hurdle to model. "
                "Use Binomial, which is logistic regression for two values."
            )
        wanted = dict.fromkeys([*statement.means.values(), *statement.sides.values()])
        built = {terms: build_design(terms, data, reference=options["reference"]) for terms in wanted}
        self.means = [built[terms] for terms in statement.means.values()]
        self.sides = {prefix: built[terms] for prefix, terms in statement.sides.items()}
        _check_size(self.means, self.sides)
        levels, self.random = grouping.build_levels(groupings, data, options["reference"])
        weighted = weighting(levels)
        weights = weighted["weights"]
        if levels:
            # A normal effect for each row can be told from Poisson chance, though hardly from τ.
            repeats = 2 * weights if "tau" in options else weights
            grouping.check_replication(levels, repeats, weighted["cluster_weights"])
        each = [*built.values(), *(design for own in self.random for design in own)]
        self.designs = tuple(design for design in each if isinstance(design, Design))
        self.notes += [note for design in self.designs for note in design.notes]

        # Behind a hurdle, only the positive counts say anything of the mean.
        self.informing = observed & (counts > 0) if "hurdle" in options else observed
        self.kept = [_determined(design, rows) for design, rows in zip(self.means, self.informing.T, strict=True)]
        self.aliased = [f"{prefix}[{name}]" for prefix, design in self.sides.items() for name in design.aliased]
        for response, design, kept in zip(responses, self.means, self.kept, strict=True):
            lost = [f"{response}[{name}]" for j, name in enumerate(design.names) if j not in kept]
            if lost:
                having = f"a positive {response}" if "hurdle" in options else response
                self.notes.append(
                    Doubt(
                        f"Set aside {listing(lost, 12)}: empty or aliased in the rows that have {having}.",
                        "aliased",
                        parameters=lost,
                    )
                )
            self.aliased += [*lost, *(f"{response}[{name}]" for name in design.aliased)]
        columns = tuple(
            tuple(design.names[j] for j in kept) for design, kept in zip(self.means, self.kept, strict=True)
        )
        own, held, hurdle = ("own_dispersion" in options, "tau" in options, "hurdle" in options)
        bare = CountArrays(responses, counts, observed, (), columns, counts, weights, own, held, hurdle=hurdle)
        self.arrays = self._filled(replace(bare, **weighted, **fields), lambda design: (design.matrix, design.offset))

    def parameters(self) -> list[Parameter]:
        """All but those of the random effects."""
        arrays = self.arrays
        found = []
        for response, design, kept in zip(arrays.responses, self.means, self.kept, strict=True):
            found += _coefficients(response, design, kept, "coefficient", "{}")
        if arrays.own:
            found += [Parameter(f"tau[{response}]", "spread") for response in arrays.responses]
        if not arrays.held and not arrays.dispersion:
            found.append(Parameter("tau", "spread"))
        for prefix, design in self.sides.items():
            found += _coefficients(prefix, design, range(len(design.names)), "other", prefix + "[{}]")
        return found

    def linear_predictors(self) -> list[LinearPredictor]:
        at = self.arrays.at
        positions = np.arange(at.effects.stop)
        found = []
        for design, block, kept, rows in zip(self.means, self.arrays.blocks, self.kept, self.informing.T, strict=True):
            own = DesignBlock(design, positions[block], np.array(kept, int))
            found.append(LinearPredictor((own,), rows=None if rows.all() else rows))
        for prefix, design in self.sides.items():
            own = DesignBlock(design, positions[at.zero if prefix == "zero" else at.tau])
            found.append(LinearPredictor((own,), term_name=prefix + "[{}]"))
        return found

    def new(self, rows: pd.DataFrame) -> CountArrays:
        """The arrays with other rows' designs and offsets. The counts, weights and levels are still the fit's."""
        if rows is self.data:
            return self.arrays
        built = {design: design.new(rows) for design in dict.fromkeys([*self.means, *self.sides.values()])}
        self._warn_of_undetermined([built[design][0] for design in self.means])
        return self._filled(self.arrays, built.__getitem__)

    def empty_levels(self, vanished: Array) -> list[str]:
        """Describe each level of a factor in which all of a response's counts are separated zeros."""
        levels = []
        for j in np.flatnonzero(vanished.any(axis=0)):
            seen = self.arrays.observed[:, j]
            design = self.means[j]
            response = self.arrays.responses[j]
            for name in design.source.covariates:
                column = self.data[name][seen]
                if name in design.factor_columns or column.nunique() == 2:
                    cells = column.to_frame("level").assign(gone=vanished[seen, j])
                    whole = cells.groupby("level", observed=True)["gone"].all()
                    levels += [f"{response} is always 0 where {name} is {label(value)}" for value in whole.index[whole]]
        return levels

    def _filled(self, arrays: CountArrays, values: Callable[[Design], tuple[Array, Array]]) -> CountArrays:
        """``values`` gives a design's matrix and offset."""
        matrices, offsets = [], []
        for design, kept in zip(self.means, self.kept, strict=True):
            matrix, offset = values(design)
            matrices.append(matrix if len(kept) == len(design.names) else floats(matrix[:, kept]))
            offsets.append(offset)
        sides = {prefix: Side(*values(design), design.names) for prefix, design in self.sides.items()}
        filled = replace(arrays, designs=tuple(matrices), offsets=np.column_stack(offsets))
        return replace(filled, dispersion=sides.get("log_tau"), zero=sides.get("zero"))

    def _warn_of_undetermined(self, matrices: list[Array]) -> None:
        """Warn of new rows that need a coefficient which was set aside for one response alone."""
        for j, (design, kept, matrix) in enumerate(zip(self.means, self.kept, matrices, strict=True)):
            lost = [k for k in range(len(design.names)) if k not in kept]
            if not lost:
                continue
            fitted = design.matrix[self.informing[:, j]]
            rows = matrix[~np.isnan(matrix).any(axis=1)]
            implied = rows[:, kept] @ np.linalg.lstsq(fitted[:, kept], fitted[:, lost])[0]
            if not np.allclose(implied, rows[:, lost], atol=1e-6 * np.abs(design.matrix[:, lost]).max()):
                names = listing(f"{self.arrays.responses[j]}[{design.names[k]}]" for k in lost)
                doubt = Doubt(
                    f"The fitted rows say nothing of {names}, so its effect is taken as 0 here.", "unseen_combination"
                )
                warn_of([doubt])


def _check_size(means: Sequence[Design], sides: dict[str, Design]) -> None:
    for prefix, design in sides.items():
        if not design.names:
            raise InputError(f"The terms for {prefix} give no column. Write '1' for a constant.")
    count = sum(len(design.names) for design in (*means, *sides.values()))
    if count > MAX_PARAMETERS:
        raise InputError(
            f"The model would have {count:,} coefficients; the limit is {MAX_PARAMETERS:,}. "
            "Merge rare levels, or give each response a shorter formula of its own."
        )


def _determined(design: Design, seen: Array) -> list[int]:
    """The columns that some of the rows can tell apart."""
    if seen.all() or not design.names:
        return list(range(len(design.names)))
    return independent_columns(design.matrix[seen], design.has_intercept)[0].tolist()


def _coefficients(prefix: str, design: Design, kept: Sequence[int], kind: Kind, term_name: str) -> list[Parameter]:
    terms = design.column_terms
    found = [Parameter(f"{prefix}[{design.names[j]}]", kind, term_name.format(terms[j])) for j in kept]
    if design.has_intercept and 0 in kept:
        found[0] = Parameter(f"{prefix}[Intercept]", "intercept" if kind == "coefficient" else kind)
    return found
