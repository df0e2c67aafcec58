"""The design of the true values' mean: a constant, the exact covariates and any instruments."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from mle_reference.arrays import Array
from mle_reference.errors import Doubt, InputError, counted, listing
from mle_reference.formulas.design import Design
from mle_reference.numerics.matrices import independent_columns


class TruthDesign:
    """``matrix`` is a column of ones and then independent, centred columns, which ``names`` names.

    ``exact`` are the positions of the exact covariates in ``design``. Each of ``instrumented`` needs an instrument.
    Where none does, ``instruments`` are merely further exact covariates.
    """

    def __init__(
        self,
        design: Design,
        exact: Array,
        instruments: Design | None,
        instrumented: Sequence[str],
        weights: Array | None = None,
    ) -> None:
        self.instruments = instruments
        self.notes = list(instruments.notes if instruments else ())
        self._varying = exact[1:] if design.has_intercept else exact
        names = [design.names[j] for j in self._varying]
        first_instrument = 1 + len(names)
        names += instruments.names[1:] if instruments else ()
        full = self._stacked(design.matrix, instruments.matrix if instruments else None)
        independent = design.has_intercept and not instruments  # as the design itself has full rank
        self._kept = np.arange(full.shape[1]) if independent else independent_columns(full, True)[0]
        if lost := [names[j - 1] for j in range(first_instrument, full.shape[1]) if j not in self._kept]:
            self.notes.append(
                Doubt(
                    f"Set aside the instrument {listing(lost)}: aliased with the exact covariates.",
                    "aliased",
                    columns=lost,
                )
            )
        if (usable := int((self._kept >= first_instrument).sum())) < len(instrumented):
            raise InputError(
                f"The model is not identified: it has {counted(usable, 'usable instrument')} for "
                f"{listing(instrumented)}. Each needs one of its own that varies apart from the exact covariates."
            )
        self.names = [names[j - 1] for j in self._kept[1:]]
        self.matrix = full if independent else full[:, self._kept]
        self._centre = np.array([0.0, *(np.average(column, weights=weights) for column in self.matrix.T[1:])])
        self.matrix -= self._centre

    def new(self, matrix: Array, rows: pd.DataFrame) -> Array:
        """The same columns for new ``rows``, whose design is ``matrix``."""
        outside = self.instruments.new(rows)[0] if self.instruments else None
        return self._stacked(matrix, outside)[:, self._kept] - self._centre

    def _stacked(self, matrix: Array, instruments: Array | None) -> Array:
        outside = () if instruments is None else instruments.T[1:]
        return np.array([np.ones(len(matrix)), *(matrix[:, j] for j in self._varying), *outside]).T
