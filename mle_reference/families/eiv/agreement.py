"""One method's readings against another's: the bias at some levels, and the limits of agreement."""

import numpy as np
import pandas as pd
from scipy import special

from mle_reference.arrays import Array, quiet, tail_probability
from mle_reference.contract.quantity import Quantity
from mle_reference.contract.spec import Spec
from mle_reference.errors import InputError, Note, choose, flag, known_keywords, listing
from mle_reference.families.eiv.response import ResponseExpression
from mle_reference.formulas.design import Design
from mle_reference.measurement.measured import Measured
from mle_reference.results.fit import Fit
from mle_reference.results.noted import with_notes
from mle_reference.tables.columns import groups_of

_ROWS = pd.Index(["mean difference", "lower limit", "upper limit"], name="agreement")
METHODS = ("exact", "bland-altman")


class Line(Spec):
    """What every model of `ErrorsInVariables` has. One without a mismeasured covariate may lack the last two."""

    design: Design
    response: ResponseExpression
    y: Array  # less any offset
    measured: Measured
    x: Array  # (rows, k) the mean readings

    @property
    def mismeasured(self) -> tuple[str, ...]:
        return self.measured.columns if hasattr(self, "measured") else ()

    @property
    def compares_two_methods(self) -> bool:
        """Whether the model is one method's readings against another's, and no more."""
        terms = self.design.source
        plain = not (self.response.transformed or terms.offsets)
        return plain and len(self.mismeasured) == 1 and terms.covariates == self.mismeasured

    def require_two_methods(self, what: str) -> None:
        if not self.compares_two_methods:
            raise InputError(
                f"{what} compares two methods, so it needs a formula such as 'new ~ old' with one mismeasured "
                f"covariate and nothing else, not {self.formula!r}. For other models use predict(new, x='true')."
            )

    def require_same_response(self, smaller: "Line") -> None:
        labels = [smaller.response.label, self.response.label]
        if labels[0] != labels[1]:
            raise InputError(f"The models have different responses, {listing(labels)}.")

    def bias(self, levels: Array, relative: bool) -> Quantity:
        self.require_two_methods("A bias")
        if relative and not levels.all():
            raise InputError("A relative bias is a share of its level, so ``at=`` cannot hold 0.")
        name = self.measured.columns[0]
        matrix = self.design.new(pd.DataFrame({name: levels}))[0]
        unit = levels / 100 if relative else 1.0
        return Quantity(
            lambda params: (matrix @ params[: matrix.shape[1]] - levels) / unit, pd.Index(levels, name=name)
        )


def differences_of(spec: Line, relative: bool | None) -> tuple[Array, Array, bool]:
    """Each row's mean of the two methods, their difference, and whether that is a percentage of the mean."""
    spec.require_two_methods("A limit of agreement")
    if "censored" in spec.options or spec.survey or spec.crossed:
        raise InputError(
            "Limits of agreement need each row's measured difference, from independent rows or clusters. They take "
            "no censoring, survey design or crossed groupings; the fit's ``bias()`` does."
        )
    relative = "proportional" in spec.options if relative is None else flag("relative", relative)
    means = (spec.x[:, 0] + spec.y) / 2
    if relative and (means <= 0).any():
        raise InputError("A relative difference needs a mean above 0 in every row. Use ``relative=False``.")
    return means, (spec.y - spec.x[:, 0]) * (100 / means if relative else 1), relative


def limits(spec: Line, differences: Array, share: float, level: float = 0.95, method: str = "exact") -> pd.DataFrame:
    """See `AgreementFit.limits_of_agreement`."""
    choose("method", method, METHODS)
    if isinstance(share, bool) or not (isinstance(share, float | np.floating) and 0 < share < 1):
        raise InputError(f"``share=`` must lie between 0 and 1, as 0.95 does, not {share!r}.")
    z, tail = -special.ndtri((1 - share) / 2), tail_probability(level)
    codes = groups_of(spec.data, spec.unit_columns).codes if spec.unit_columns else np.arange(len(differences))
    sizes = np.bincount(codes)
    n, means = len(sizes), np.bincount(codes, differences) / sizes
    # One difference varies as a cluster's mean does, and by the share of the variance within that a mean averages out.
    freedom = np.array([n - 1, max(len(codes) - n, 1)])
    within = (1 - np.mean(1 / sizes)) * np.sum((differences - means[codes]) ** 2) / freedom[1]
    parts = np.array([means.var(ddof=1), within])
    centre, sd, se = means.mean(), np.sqrt(parts.sum()), np.sqrt(parts[0] / n)
    limit_se = np.sqrt(se**2 + (z**2 * np.sum(parts**2 / freedom) / (2 * sd**2) if sd else 0.0))
    t = -special.stdtrit(n - 1, tail)
    # How far from the centre the two ends of a limit's interval lie.
    if method == "bland-altman":
        inner, outer = z * sd - t * limit_se, z * sd + t * limit_se
    elif n == len(codes):
        from scipy import stats  # slow to import, and needed only here

        inner, outer = se * stats.nct.ppf([tail, 1 - tail], n - 1, z * np.sqrt(n))
    else:  # the method of variance estimates recovery: each part's own interval gives its variance near either end
        moves = [np.linalg.norm(parts * (freedom / special.chdtri(freedom, p) - 1)) for p in (tail, 1 - tail)]
        gaps = np.sqrt(sd**2 + np.array([-moves[0], moves[1]])) - sd
        inner, outer = z * sd + np.array([-1, 1]) * np.hypot(special.ndtri(tail) * se, z * gaps)
    table = [[0, se, -t * se, t * se], [-z * sd, limit_se, -outer, -inner], [z * sd, limit_se, inner, outer]]
    return pd.DataFrame(np.add(table, [centre, 0, centre, centre]), _ROWS, ["estimate", "se", "lower", "upper"])


class AgreementFit(Fit):
    """A fit that may compare two methods."""

    @known_keywords
    @quiet
    def limits_of_agreement(
        self, *, share: float = 0.95, relative: bool | None = None, level: float = 0.95, method: str = "exact"
    ) -> pd.DataFrame:
        """Give the range that holds most differences between two methods (Bland and Altman 1986), with intervals.

        It rests on the differences alone, which it takes as normal. Under ``groups=`` or a random term, the rows of a
        cluster are repeated pairs of one subject.

        Parameters
        ----------
        share : float, default 0.95
            The share of differences that the limits hold.
        relative : bool, optional
            Whether each difference is a percentage of its pair's mean. That is the default for ``proportional=True``.
        level : float, default 0.95
            The intervals' coverage.
        method : {"exact", "bland-altman"}
            By the noncentral t, or for clusters by the method of variance estimates recovery. "bland-altman" gives
            their symmetric intervals, which fall short on the outer side in small samples.

        Returns
        -------
        DataFrame
            ``estimate``, ``se``, ``lower`` and ``upper`` of the mean difference, the lower limit and the upper limit.
        """
        spec = self.spec
        assert isinstance(spec, Line)
        _, differences, relative = differences_of(spec, relative)
        name = spec.measured.columns[0]
        other = f"the mean of {listing(spec.measured.repeated[name])}" if spec.measured.repeated else name
        unit = ", as a percentage of their mean" if relative else ""
        text = f"Each difference is {spec.response.label} less {other}{unit}"
        table = limits(spec, differences, share, level, method)
        return with_notes(table, [Note(f"{text}. The limits hold {100 * share:g}% of normal differences.", "meaning")])
