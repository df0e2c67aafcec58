"""The response at new rows, whose covariates are true or measured, and simulation."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mle_reference.arrays import Array
from mle_reference.contract.quantity import Quantity
from mle_reference.errors import InputError, choose, listing, unknown
from mle_reference.families.eiv.normal import invert
from mle_reference.families.eiv.readings import Errors, readings_of, row_variances

if TYPE_CHECKING:
    from mle_reference.families.eiv.spec import EivSpec


def predictor(spec: "EivSpec", new: pd.DataFrame, x: str | None, ddof: int, others: Mapping[str, Any]) -> Quantity:
    """The line β₀ + u'β at true values, or E[y | x] at readings from the fitted population."""
    arrays, at = spec.arrays, spec.arrays.at
    for name in others:
        raise unknown("keyword of predict", name, ["x", "interval", "level"])
    if x is None and new is not spec.data:
        raise InputError(
            f"Say whether the new {listing(arrays.columns)} is true or measured. x='true' gives the corrected line, "
            "for a value that is known or set. x='measured' allows for error like that in the fitted rows."
        )
    choose("kind of x", x or "measured", ["true", "measured"])
    rows, counts = _mean_readings(spec, new, prefer_column=x == "true" and new is not spec.data)
    matrix, offset = spec.design.new(rows)
    if x == "true":
        return Quantity(lambda params: matrix @ params[: matrix.shape[1]] + offset, new.index, name=arrays.response)

    error_sd = {name: column for name, column in spec.stated.get("error_sd", {}).items() if name != arrays.response}
    for column in [*error_sd.values(), *(spec.instruments.source.columns if spec.instruments else ())]:
        if column not in new.columns:
            raise InputError(f"The new rows lack {column!r}, which a prediction from measured values needs.")
    errors = Errors(row_variances(new, error_sd, [arrays.response, *arrays.columns]), counts, None)
    exact, measured = matrix[:, at.alpha], matrix[:, at.beta]
    outside = spec.instruments.new(new)[0][:, 1:] if spec.instruments else exact[:, :0]
    means = spec.stack_means(exact, outside)[:, spec.mean_kept] - spec.mean_centre

    def given(params: Array, drawn: Mapping[str, Array]) -> Array:
        structure = spec.structure(params, ddof, drawn)
        cov, centre = structure.observed_cov(errors), means @ structure.gamma
        shift = np.einsum("a...,ab...,...b->...", cov[0, 1:], invert(cov[1:, 1:])[0], measured - centre)
        return exact @ structure.alpha + centre @ structure.beta + shift + offset

    return Quantity(lambda params: given(params, {}), new.index, name=arrays.response, given_latent=given)


def simulate(spec: "EivSpec", params: Array, rng: np.random.Generator) -> pd.DataFrame:
    """Draw (y, x) given the exact covariates, and then replicates about their mean. Missing readings stay missing."""
    arrays, structure, table = spec.arrays, spec.structure(params), spec.data.copy()
    cov = np.moveaxis(structure.observed_cov(arrays.errors), -1, 0)
    sd = np.sqrt(cov.diagonal(0, 1, 2))[..., None]
    unit = np.where(sd > 0, sd, 1.0)
    values, vectors = np.linalg.eigh(np.nan_to_num(cov / (unit * unit.mT)))
    if np.isnan(sd).any() or values.min() < -1e-8 or (structure.repeat_var < 0).any():
        raise InputError("These parameters give the data no covariance matrix: check the variances and covariances.")
    root = unit * (vectors * np.sqrt(np.maximum(values, 0))[:, None]) @ vectors.mT
    z = structure.mean() + (root @ rng.standard_normal((len(table), cov.shape[1], 1)))[..., 0].T
    z[0] += spec.design.offset
    for name, drawn in zip([arrays.response, *arrays.columns], z, strict=True):
        table[name] = drawn
    for j, variance in zip(structure.replicated, structure.repeat_var, strict=True):
        names = spec.stated["replicates"][arrays.columns[j]]
        present = np.array([~np.isnan(readings_of(spec.data, [name])[0]) for name in names])
        noise = np.where(present, rng.normal(0, np.sqrt(variance), present.shape), np.nan)
        table[names] = (z[1 + j] + noise - np.nanmean(noise, axis=0)).T
    return table


def _mean_readings(spec: "EivSpec", new: pd.DataFrame, *, prefer_column: bool) -> tuple[pd.DataFrame, Array | None]:
    """New rows with their replicates averaged, and how many each has. A lone column is one reading."""
    repeated, means, counts = spec.stated.get("replicates", {}), {}, []
    for name in (name for name in spec.arrays.columns if name in repeated):
        present = [column for column in repeated[name] if column in new.columns]
        if name in new.columns and (prefer_column or not present):
            present = [name]
        if not present:
            raise InputError(f"The new rows lack the covariate {name!r} and its replicates {listing(repeated[name])}.")
        means[name], count, _ = readings_of(new, present)
        counts.append(np.maximum(count, 1))
    return (new.assign(**means), np.column_stack(counts)) if means else (new, None)
