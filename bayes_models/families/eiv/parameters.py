"""The errors-in-variables parameters by name, and the `Structure` that they imply."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pytensor.tensor as pt

from bayes_models.algebra import Array, Tensor, constant
from bayes_models.families.eiv import density
from bayes_models.families.eiv.coordinates import Coordinates
from bayes_models.families.eiv.density import Structure, add
from bayes_models.graphs.population import Population
from bayes_models.graphs.priors import Bounds

if TYPE_CHECKING:
    from mle_reference.families.eiv.arrays import EivArrays


class EivParameters(Population):
    """One model's rows, parameters and their ranges, which all three forms share."""

    def __init__(self, arrays: "EivArrays", bounds: Mapping[str, Bounds]) -> None:
        super().__init__(arrays, bounds)
        self.arrays = arrays
        self.rows = density.all_rows(arrays)
        self.sufficient = density.sufficient_rows(self.rows)
        self.coordinates = Coordinates(arrays, self.sufficient, self.names)
        self.bounds["residual_var"] = (float(arrays.known[0, 0]), np.inf)

    def optional(self) -> dict[str, Bounds]:
        """A known variance or a reliability may have a prior instead, unless that error is correlated with another."""
        optional: dict[str, Bounds] = {}
        for j in self.arrays.stated_by("error_var", "error_cov", "reliability"):
            if not np.delete(self.arrays.known[1 + j], 1 + j).any():
                optional |= self.uncertain(j)
        return optional

    def first_guess(self) -> dict[str, Any]:
        """Least squares, and moderate errors."""
        arrays, at, coordinates = self.arrays, self.arrays.at, self.coordinates
        spread, guess = (coordinates.root**2).sum(axis=1), np.zeros(len(self.names))
        guess[at.beta], guess[at.gamma] = coordinates.naive, coordinates.gamma
        guess[at.alpha] = coordinates.alpha - coordinates.on_exact @ coordinates.gamma @ coordinates.naive
        guess[np.diag(at.true_cov)] = spread[:-1]
        guess[at.residual_var] = arrays.known[0, 0] + spread[-1] / 2
        errors = {f"error_var[{name}]": spread[j] / 4 for j, name in enumerate(arrays.columns)}
        shares = {f"reliability[{name}]": 0.8 for name in arrays.columns}
        shifts = {name: base for own in coordinates.shifts for name, base in own.items()}
        return dict(zip(self.names, guess, strict=True)) | shifts | errors | shares

    def structure(self, values: Mapping[str, Tensor], ddof: int = 0, nudge: Tensor = None) -> Structure:
        """A reliability refers to a variance over n − ``ddof``, whose explained part is moved by any ``nudge``."""
        at = self.arrays.at

        def named(positions: Array) -> list[Tensor]:
            return [values[self.names[i]] for i in positions]

        gamma = [pt.stack(named(column)) for column in at.gamma.T]
        n, errors = len(self.arrays.y), []
        for j, own in enumerate(gamma):
            explained = self.coordinates.explained(own, n / (n - ddof))
            errors.append(self.error_var(j, values, explained if nudge is None else explained + nudge[j]))
        alpha = pt.stack(named(at.alpha)) if len(at.alpha) else None
        changes = [[values[name] - constant(base) for name, base in own.items()] for own in self.coordinates.shifts]
        true_cov = list(map(named, at.true_cov))
        return Structure(alpha, gamma, named(at.beta), true_cov, errors, values["residual_var"], changes)

    def error_var(self, j: int, values: Mapping[str, Tensor], explained: Tensor) -> Tensor:
        """The error variance of one reading as the parameters imply it, or 0.0. Tensors and arrays of draws both do."""
        arrays, name = self.arrays, self.arrays.columns[j]
        if f"error_var[{name}]" in values:
            return values[f"error_var[{name}]"]
        if f"reliability[{name}]" in values or arrays.reliability[j] < 1:
            reliability = values.get(f"reliability[{name}]", arrays.reliability[j])
            return add(values[self.variances[j]], explained) * (1 / reliability - 1)
        return values["residual_var"] / arrays.ratio[j] if np.isfinite(arrays.ratio[j]) else 0.0
