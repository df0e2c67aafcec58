"""The parameters that describe true values and their errors, which have the same names in every family."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mle_reference.arrays import Array
from mle_reference.contract.parameters import Kind, Parameter
from mle_reference.errors import InputError
from mle_reference.measurement.measured import Measured

MAX_PARAMETERS = 1_200
_ESTIMATED = ("replicates", "validation", "instruments")


@dataclass(frozen=True, eq=False)
class TruthPositions:
    """Where they stand in the vector of parameters."""

    gamma: Array  # (q, k) the true values' regression
    true_cov: Array  # (k, k), symmetric
    error_var: Array  # one for each covariate whose error variance is estimated
    shift: Array  # one for each of `Shifts`

    @property
    def has_many_slopes(self) -> bool:
        """Whether a summary leaves out the slopes in ``gamma``, as a long list of those would bury the rest."""
        return self.gamma[1:].size > 12


def add_parameters(
    parameters: list[Parameter], measured: Measured, mean_names: Sequence[str], later: int
) -> TruthPositions:
    """Append them to a family's list, which ``later`` more will follow. ``mean_names`` are `TruthDesign.names`."""
    columns, ways, shifts = measured.columns, measured.ways, measured.errors.shifts

    def add(name: str, kind: Kind) -> int:
        parameters.append(Parameter(name, kind))
        return len(parameters) - 1

    variance = variance_kind(measured)
    gamma = [[add(f"mean[{x}]", "other"), *(add(f"mean[{x}~{w}]", "other") for w in mean_names)] for x in columns]
    true_cov = np.diag([add(f"var[{x}]", variance) for x in columns])
    for i, j in zip(*np.triu_indices(len(columns), 1), strict=True):
        true_cov[i, j] = true_cov[j, i] = add(f"cov[{columns[i]},{columns[j]}]", "other")
    estimated = [add(f"error_var[{x}]", variance) for x in columns if ways[x] in _ESTIMATED]
    shift = [add(name, "other") for name in (shifts.names if shifts else ())]
    if (count := len(parameters) + later) > MAX_PARAMETERS:
        raise InputError(
            f"The model would have {count:,} parameters, as each exact term also enters the mean of each "
            f"mismeasured covariate; the limit is {MAX_PARAMETERS:,}. Merge rare levels, or use fewer terms."
        )
    return TruthPositions(np.array(gamma).T, true_cov, np.array(estimated, int), np.array(shift, int))


def variance_kind(measured: Measured) -> Kind:
    """Instruments split the variances only through the slope, and LIML does not keep the parts positive."""
    return "other" if measured.instruments else "spread"
