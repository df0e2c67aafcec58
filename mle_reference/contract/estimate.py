"""What an estimator gives back."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from mle_reference.arrays import Array
from mle_reference.errors import InputError, Note
from mle_reference.numerics.covariance import Covariance
from mle_reference.numerics.inference import ASYMPTOTIC, FixedFreedom, Inference, critical


@dataclass(frozen=True, eq=False)
class Estimate:
    """Estimates on the user's scale, with their covariance and the record of their search."""

    names: tuple[str, ...]
    values: Array
    covariance: Covariance
    llf: float  # NaN where the model has no likelihood
    converged: bool
    notes: tuple[Note, ...]  # what the user must know about this fit
    options: Mapping[str, Any]  # keywords that make `model.fit` repeat it, as plain JSON values
    status: Mapping[str, str] = field(default_factory=dict)  # "boundary" or "unbounded", by parameter
    details: Mapping[str, Any] = field(default_factory=dict)  # the search's record, as plain JSON values
    df_inference: float | None = None  # degrees of freedom where the estimator's own theory has t and F
    inference: str = ASYMPTOTIC  # the keyword of `model.fit` that chooses the intervals, and changes no estimate

    @property
    def at_supremum(self) -> bool:
        """Whether the search reached the maximum or, under separation, the likelihood's supremum."""
        return self.converged or bool(self.details.get("supremum"))

    @property
    def errors(self) -> Array:
        """Standard errors: NaN on a boundary, infinite for an unbounded estimate."""
        errors = np.sqrt(np.maximum(self.covariance.variances, 0))
        return np.where(self.marked("unbounded"), np.inf, np.where(self.marked("boundary"), np.nan, errors))

    @property
    def axes(self) -> Array:
        """(parameters, axes) steps of one standard error each. What lies on a boundary is taken as known."""
        return np.where(self.marked("boundary")[:, None], 0.0, np.hstack([self.covariance.root, self._minor_axes]))

    @cached_property
    def _minor_axes(self) -> Array:
        """The last of the `axes`, where the thresholds are many."""
        if (minor := self.covariance.minor) is None:
            return np.zeros((len(self.values), 0))
        own = minor.axes(self.values[minor.at])
        axes = np.zeros((len(self.values), own.shape[1]))
        axes[minor.at] = own
        return axes

    def loadings(self, matrix: Array, axes: Array) -> Array:
        """``matrix @ axes`` for this estimate's axes or its inference's, but exact for any of many thresholds."""
        loadings, minor = matrix @ axes, self.covariance.minor
        if minor is None or not matrix[:, minor.at].any():
            return loadings
        rows = matrix[:, minor.at].any(axis=1)
        width = self._minor_axes.shape[1]
        exact = np.transpose(np.linalg.qr(minor.whitened(matrix[rows][:, minor.at].T), mode="r"))
        if exact.shape[1] > width:
            raise InputError(f"With so many thresholds, at most {width} restrictions on them can be tested at once.")
        loadings[rows, -width:] = np.pad(exact, ((0, 0), (0, width - exact.shape[1])))
        return loadings

    @property
    def open_directions(self) -> Array:
        """(parameters, directions) along which the data say nothing. What changes along one is not estimable."""
        known = self.covariance.open
        unknown = ~np.isfinite(self.errors) & ~self.marked("boundary")
        unexplained = np.flatnonzero(unknown & ~known.any(axis=1))
        # Among many thresholds, one direction serves for all the minor ones.
        minor = np.isin(unexplained, () if self.covariance.minor is None else self.covariance.minor.at)
        columns = np.unique(np.where(minor, -1, unexplained), return_inverse=True)[1]
        own = np.zeros((len(known), columns.max(initial=-1) + 1))
        own[unexplained, columns] = np.where(self.values == 0, 1.0, self.values / 10)[unexplained]
        return np.hstack([known, own])

    def marked(self, status: str) -> Array:
        """Which parameters have this status."""
        if status not in self.status.values():
            return np.zeros(len(self.names), bool)
        return np.array([self.status.get(name) == status for name in self.names])

    def critical(self, level: float) -> float:
        """How many of the estimate's own standard errors a Wald interval reaches to each side."""
        return float(critical(np.inf if self.df_inference is None else self.df_inference, level))

    def wald_inference(self) -> Inference:
        """Wald intervals and tests from the estimate's own covariance, as its paper prints them."""
        if self.df_inference is None:
            return Inference(self.axes, "large-sample, by z")
        return Inference(self.axes, f"by t on {self.df_inference:,g} df", FixedFreedom(self.df_inference))

    @property
    def by_sandwich(self) -> bool:
        """Whether the default intervals and tests, those by the likelihood too, follow a corrected sandwich."""
        return self.inference != ASYMPTOTIC and self.covariance.leverages is not None

    def sandwich_inference(self) -> Inference | None:
        """Intervals and tests from the corrected sandwich, where the fit has one."""
        if (leverages := self.covariance.leverages) is None:
            return None
        description = "by t on Bell and McCaffrey's df, from the Kauermann-Carroll sandwich"
        if leverages.usual:
            description = f"by t on the design's {leverages.most:,g} df"
        if self.covariance.minor is not None:
            leverages = leverages.with_axes(self._minor_axes)
        axes = np.where(self.marked("boundary")[:, None], 0.0, leverages.axes)
        return Inference(axes, description, leverages, leverages.root)
