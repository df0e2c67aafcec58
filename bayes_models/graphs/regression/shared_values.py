"""True values that the rows of a cluster share, as a baseline value is in a longitudinal study.

They are declared and sampled as a row's are. In the integrated form their ε are further effects of that cluster, with
1 on the diagonal of T, and with the rows' loadings in the place of z.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayes_models import algebra as la
from bayes_models.algebra import Array, Matrix, Tensor, constant
from bayes_models.graphs.base import LatentMeans
from bayes_models.graphs.data import Scope
from bayes_models.graphs.latent.groupings import Copies, by_cluster, written_out
from bayes_models.graphs.latent.integrated import KnownClusters
from bayes_models.graphs.latent.quadrature import Conditional, Part, shift_of
from bayes_models.graphs.regression.parameters import Parameters
from bayes_models.graphs.regression.predictors import Values
from bayes_models.graphs.regression.readings import GivenReadings, Measurement
from bayes_models.graphs.regression.row_variables import Estimated, Mixture
from bayes_models.graphs.regression.true_values import TrueValues
from bayes_models.responses.base import Observed
from bayes_models.responses.mismeasured import SharedReadings
from bayes_models.rows import Rows
from bayes_models.search.mode import Mode
from bayes_models.search.surface import FixedPoint
from bayes_models.tape import fold

if TYPE_CHECKING:
    from bayes_models.new_rows import NewRows
    from mle_reference.regression.mismeasured.spec import MismeasuredSpec


class SharedValues(TrueValues):
    """A row's "owner" is its cluster."""

    def __init__(self, parameters: Parameters, scope: Scope, spec: "MismeasuredSpec", measurement: Measurement) -> None:
        assert spec.arrays.sharing.depth is not None
        self.depth = spec.arrays.sharing.depth
        self.level = spec.levels[self.depth]
        super().__init__(parameters, scope, spec, measurement)
        self.rule = None
        self.integrated_groupings = parameters.groupings.widened(self.depth, len(self.columns))

    # The built graph

    @cached_property
    def copies(self) -> Copies | None:
        if (copies := written_out(self.rows, self.described.groupings.nesting)) is None:
            return None
        owner = copies.nesting.members[self.depth][copies.rows.cluster]
        return copies._replace(rows=replace(copies.rows, data={**copies.rows.data, "owner": owner}))

    @property
    def refusal(self) -> str:
        return "Effects and true values cannot be sampled with fractional or huge cluster weights."

    @property
    def _noise_axes(self) -> dict[str, pd.Index]:
        labels = self.level.labels[self._copies.origins[self.depth]]
        return {"column[true]": pd.Index(self.columns), f"fitted {self.level.name}": labels}

    def read(self, new: "NewRows") -> tuple["NewRows", dict[str, Array]]:
        new, data = super().read(new)
        return new, data | {"owner": new.clusters(self.spec.groupings, self.level, self.spec.covariates)}

    def _given_clusters(self, values: Values) -> GivenReadings:
        rows = self._copies.rows
        return self.given_readings(values, rows.take(np.unique(rows.data["owner"], return_index=True)[1]).data)

    def _observe(self, values: Values, given: GivenReadings, owners: str) -> None:
        self._given_clusters(values).observe(owners)

    def _readings_density(self, values: Values, rows: Rows) -> Tensor:
        return self._given_clusters(values).log_density().sum()

    # The integrated form

    def factor(self, values: Values) -> Matrix:
        blocks = self.parameters.groupings.blocks
        own = [[[values.factor[i][j] for j in block.columns] for i in block.columns] for block in blocks]
        return self.integrated_groupings.joined(own)

    def _loaded(self, rows: Rows, loads: Sequence[Tensor]) -> Rows:
        return replace(rows, loads=dict(zip(self.integrated_groupings.added, loads, strict=True)))

    def integrated(
        self, values: Values, nodes: int, fixed_points: list[FixedPoint] | None, rows: Rows
    ) -> Sequence[Part]:
        parts = []
        for part in self.observed(values, rows):
            given, own = self.given_readings(values, part.rows.data), part.rows
            density = self._density_by_row(values, given, own) * self.spec.arrays.sharing.parts[own.data["place"]]
            parts.append(SharedReadings(self._loaded(own, given.loadings), part, given.mean, density))
        return parts

    def in_clusters(self, values: Values, known: KnownClusters) -> list[tuple[Mixture, Tensor, Tensor]]:
        """At its readings, a known cluster has its own true values."""
        rows = self.integrated_rows.take(known.at)
        true, measured = self.mixtures(values, known.at, None)
        loads = self.given_readings(values, rows.data).loadings
        return [
            (true, *known.moments(self._loaded(rows, [0 * each for each in loads]))),
            (Mixture.normal(measured.keywords, measured.centre, None), *known.moments(self._loaded(rows, loads))),
        ]

    def given_data(
        self, values: Values, at: Array, mode: Mode, fixed_points: list[FixedPoint], known: KnownClusters | None
    ) -> list[LatentMeans]:
        assert known is not None
        rows, found = self.integrated_rows.take(known.at), []
        given = self.given_readings(values, rows.data)
        given_readings = given.true([constant(0.0)] * len(given.x))
        for j, roots in enumerate(given.roots()):
            mean, variance = known.moments(self._loaded(replace(rows, z=0 * rows.z), roots))
            found.append(self._latent_means(j, rows, given_readings[j] + mean, variance, roots))
        return found

    # The sampled form

    def _by_owner(self, values: Tensor) -> Tensor:
        return by_cluster(values, self._copies.rows.data["owner"], len(self._copies.origins[self.depth]))

    def _to_rows(self, values: Tensor) -> Tensor:
        return values[self._copies.rows.data["owner"]]

    def near_effects(self, values: Values, estimated: Estimated) -> Conditional | None:
        """Only the innermost clusters' true values can be integrated out of their effects' Gaussian."""
        return super().near_effects(values, estimated) if self.level is self.spec.levels[-1] else None

    def expanded(self, values: Values, rows: Rows, estimated: Estimated) -> list[Observed]:
        """With the true values held at their estimates."""
        parts = []
        for part in self.observed(values, rows):
            given = self.given_readings(values, part.rows.data)
            own, shift = part.distribution, given.mean
            if estimated.true is not None:
                shift = la.inner(given.beta, list((estimated.true - self.spec.arrays.x)[part.rows.data["place"]].T))
            parts.append(replace(part, distribution=own._replace(eta=own.eta + shift)))
        return parts

    def _eta_at_modes(self, estimated: Estimated) -> Array:
        at_modes, effects = np.zeros(len(self.labels)), list(map(constant, estimated.effects))
        for part in self.expanded(estimated.values, self.rows, estimated):
            shift = shift_of(part.rows, effects) if effects else 0.0
            at_modes[part.rows.data["place"]] = fold(part.distribution.eta + shift)
        return at_modes
