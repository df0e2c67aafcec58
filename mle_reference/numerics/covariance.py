"""Covariances of estimates: from an information matrix, as a sandwich, and carried to the user's scale."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mle_reference.arrays import Array
from mle_reference.errors import Doubt, Note, listing
from mle_reference.numerics.bordered import Minor, require_dense
from mle_reference.numerics.leverages import Leverages
from mle_reference.numerics.optimise import inverse_root

COVARIANCES = {
    "observed": "observed information",
    "opg": "outer product of scores",
    "robust": "robust sandwich",
    "kauermann-carroll": "Kauermann-Carroll sandwich",
}


@dataclass(frozen=True, eq=False)
class Covariance:
    """The covariance of estimates on the user's scale.

    With a covariate far from its origin, the matrix is too near singular to give the variance of a combination.
    So its root is taken in the search's well-scaled coordinates, and all derived quantities use that.
    """

    stated: Array | None  # the `matrix`, where it is not left to follow from the rest
    root: Array  # (parameters, axes), with root @ root.T the covariance of whatever is estimable
    open: Array  # (parameters, directions) that the data leave open, each of about one unit of the predictor
    leverages: Leverages | None = None  # where intervals and tests rest on a corrected sandwich
    lost: Array | None = None  # marks parameters that the data do not determine
    minor: Minor | None = None  # among many thresholds, a part of the covariance that ``root`` leaves out

    @cached_property
    def matrix(self) -> Array:
        """With NaN for a parameter that the data do not determine."""
        require_dense(len(self.root))
        matrix = self.root @ self.root.T if self.stated is None else self.stated
        if self.minor is not None:
            matrix[np.ix_(self.minor.at, self.minor.at)] += self.minor.times(np.eye(len(self.minor.at)))
        return matrix if self.lost is None else np.where(self.lost | self.lost[:, None], np.nan, matrix)

    @cached_property
    def variances(self) -> Array:
        """The diagonal of the `matrix`, which is not formed for it."""
        variances = np.einsum("ij,ij->i", self.root, self.root) if self.stated is None else self.stated.diagonal()
        if self.minor is not None:
            variances[self.minor.at] += self.minor.band[0]
        return variances if self.lost is None else np.where(self.lost, np.nan, variances)

    @staticmethod
    def carried(inner: Array, change: Array) -> "Covariance":
        """From the covariance in search coordinates, and the Jacobian of the reported parameters."""
        if not np.isfinite(inner).all():
            return Covariance.unknown(len(change))
        return Covariance(None, change @ principal_axes(inner), np.zeros((len(change), 0)))

    @staticmethod
    def unknown(count: int) -> "Covariance":
        return Covariance(None, np.zeros((count, 0)), np.zeros((count, 0)), lost=np.ones(count, bool))

    @staticmethod
    def of(matrix: Array) -> "Covariance":
        """From the matrix alone, which serves where it is well conditioned."""
        root = principal_axes(np.where(np.isfinite(matrix), matrix, 0.0), 1e-15)
        return Covariance(matrix, root, np.zeros((len(matrix), 0)))

    def leaving_open(self, directions: Array, lost: Array | None = None) -> "Covariance":
        """With more open directions, and with no standard error for the ``lost`` parameters."""
        if self.lost is not None:
            lost = self.lost if lost is None else lost | self.lost
        return replace(self, lost=lost, open=np.hstack([self.open, directions]))


def principal_axes(matrix: Array, rcond: float = 1e-12) -> Array:
    """Principal axes of a covariance matrix, whatever its units, without those that are mere rounding."""
    scale = np.sqrt(np.abs(np.diag(matrix)))
    unit = np.where(scale > 0, scale, 1.0)
    values, vectors = np.linalg.eigh(matrix / np.outer(unit, unit))
    kept = values > rcond * values.max(initial=0)
    return scale[:, None] * vectors[:, kept] * np.sqrt(values[kept])


def generalised_inverse(matrix: Array, rcond: float = 1e-10) -> tuple[Array, Array]:
    """Invert a symmetric matrix where it is positive, whatever its units. Also gives the null directions."""
    scale = np.sqrt(np.abs(np.diag(matrix)))
    scale = np.where(scale > 0, scale, 1.0)
    values, vectors = np.linalg.eigh(matrix / np.outer(scale, scale))
    positive = values > rcond * values.max(initial=0)
    vectors = vectors / scale[:, None]
    null = vectors[:, ~positive]
    return vectors[:, positive] / values[positive] @ vectors[:, positive].T, null / np.linalg.norm(null, axis=0)


def errors_agree(hessian: Array, other: Array, within: float = 1e-4) -> bool:
    """Whether two Hessians give the same standard errors in search coordinates, to that relative gap."""
    first, second = inverse_root(hessian), inverse_root(other)
    if first is None or second is None:
        return False
    return bool(np.abs(np.linalg.norm(first, axis=0) / np.linalg.norm(second, axis=0) - 1).max() < within)


def information_root(hessian: Array, free: Array | None) -> Array:
    """A root of the inverse information, in the ``free`` directions that have any."""
    span = _span(len(hessian), free)
    return span @ principal_axes(generalised_inverse(-span.T @ hessian @ span)[0])


def _span(size: int, free: Array | None) -> Array:
    if free is None:
        return np.eye(size)
    return np.eye(size)[:, free] if free.dtype == bool else free


def covariance(
    kind: str, hessian: Array, outer: Array | None, change: Array, names: Sequence[str], free: Array | None = None
) -> tuple[Covariance, tuple[Note, ...]]:
    """The covariance on the user's scale, with NaN and a note for what the data do not determine.

    ``hessian`` and ``outer``, the sum of the units' outer products of scores, are in search coordinates.
    ``change`` is the Jacobian of the reported parameters. ``free`` is a mask of coordinates, or a matrix whose
    columns span the directions that are estimated; the rest is held fixed, as on a boundary.
    """
    span = _span(len(hessian), free)
    meat = None if outer is None else span.T @ outer @ span
    information = meat if kind == "opg" and meat is not None else -span.T @ hessian @ span
    if not np.isfinite(information).all():
        return Covariance.unknown(len(names)), ()
    inner, null = generalised_inverse(information)
    notes = []
    change = change @ span
    lost = np.linalg.norm(change @ null, axis=1) > 1e-5 * np.linalg.norm(change, axis=1)
    if lost.any():
        which = listing(name for name, gone in zip(names, lost, strict=True) if gone)
        cause = (
            "The outer product of scores is singular, as with fewer clusters than parameters"
            if kind == "opg"
            else "The information is singular, so these data do not identify the model"
        )
        advice = "Use ``cov='observed'``." if kind == "opg" else "Simplify the model."
        notes.append(
            Doubt(
                f"{cause}. There is no standard error for {which}.",
                "not_identified",
                advice=advice,
                parameters=np.array(names)[lost],
            )
        )
    return Covariance.carried(inner, change).leaving_open(change @ null, lost), tuple(notes)
