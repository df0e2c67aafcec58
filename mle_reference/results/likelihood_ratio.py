"""The likelihood-ratio test of two fits."""

from dataclasses import replace

import numpy as np
import pandas as pd

from mle_reference.contract.spec import Spec
from mle_reference.errors import InputError, Note, muted, warn_of
from mle_reference.numerics.inference import ASYMPTOTIC
from mle_reference.progress import watched
from mle_reference.results.design_effects import rao_scott
from mle_reference.results.fit import Fit, fit_alike, likelihood_doubts, require_design_effects
from mle_reference.results.hypotheses import Test, boundary_test
from mle_reference.results.noted import caveats_of
from mle_reference.results.small_sample_lr import for_few_clusters
from mle_reference.tables.columns import label

QUADRATURE_ERROR = 0.01  # two quadratures of the same integral give deviances that differ by less


@watched("Testing")
def lr_test(smaller: Fit, larger: Fit) -> Test:
    """Test a fit against a larger one of the same rows, by their likelihood ratio.

    A variance that the smaller model sets to zero lies on a boundary, so the p-value then comes from a mixture
    of chi-squares (Self and Liang 1987; Stram and Lee 1994). If the two likelihoods were approximated in different
    ways, both models are fitted again in one way, and a note says so. With few clusters or rows, the ratio for
    coefficients is referred to F, unless the larger fit's ``inference`` is "asymptotic". In a survey, or wherever the
    errors are a corrected sandwich, the statistic is adjusted for their design effects (Rao and Scott 1984).

    Parameters
    ----------
    smaller, larger : Fit
        The first model must be a special case of the second.

    Returns
    -------
    Test
        With ``statistic``, ``df``, ``pvalue``, ``distribution`` and ``notes``.

    Examples
    --------
    >>> import mle_reference as mle
    >>> wine = mle.datasets.load("wine")
    >>> plain = mle.OrdinalMixed("rating ~ warm + contact", wine).fit()
    >>> mixed = mle.OrdinalMixed("rating ~ warm + contact + (1 | judge)", wine).fit()
    >>> round(mle.lr_test(plain, mixed).statistic, 2)
    9.92
    """
    test, _, refitted = asymptotic_lr_test(smaller, larger)
    require_design_effects(larger)
    small, large = smaller.spec, larger.spec
    tested = [name for name in large.param_names if name not in small.param_names]
    if larger.estimate.by_sandwich:
        test = rao_scott(test, refitted.estimate, tested, large.boundary(small))
        doubts = () if large.unmodelled else small.unmodelled
    else:
        if larger.estimate.inference != ASYMPTOTIC:
            test = for_few_clusters(test, refitted, list(map(large.param_names.index, tested)), large.boundary(small))
        doubts = likelihood_doubts(larger) or small.unmodelled
    warn_of(doubts)
    return replace(test, notes=(*doubts, *test.notes)).under(caveats_of(larger))


def asymptotic_lr_test(smaller: Fit, larger: Fit) -> tuple[Test, Fit, Fit]:
    """The large-sample test, and the two fits that it compared, whose likelihoods were computed alike."""
    _require_maxima(smaller, larger)
    small, large, notes = smaller.spec, larger.spec, []
    df = _added_parameters(small, large)
    if (rule := large.common_rule(larger.estimate, small, smaller.estimate)) is not None:
        with muted():  # the user has had these from the first fits
            smaller, larger = (fit_alike(fit, fit.model, **rule) for fit in (smaller, larger))
        _require_maxima(smaller, larger)
        keywords = ", ".join(f"``{name}={value!r}``" for name, value in rule.items())
        finding = f"The two likelihoods were approximated differently, so both were fitted again with {keywords}."
        notes.append(Note(finding, "refitted"))
    statistic = 2 * (larger.llf - smaller.llf)
    if statistic < -QUADRATURE_ERROR:
        raise InputError(
            f"The larger model's log-likelihood is {-statistic / 2:.3f} lower, so the models are not nested "
            "or were fitted with different approximations."
        )
    test = boundary_test("Likelihood ratio", max(statistic, 0.0), df, large.boundary(small))
    return replace(test, notes=(*notes, *test.notes)), smaller, larger


def _require_maxima(*fits: Fit) -> None:
    for fit in fits:
        if not isinstance(fit, Fit) or not np.isfinite(fit.llf):
            raise InputError("A likelihood-ratio test needs two fits that have a likelihood. For GEE, use wald_test.")
        if not fit.estimate.at_supremum:
            raise InputError(
                f"The fit of {fit.model.formula!r} is not a valid maximum, so there is no test. See its notes."
            )


def _added_parameters(small: Spec, large: Spec) -> int:
    """How many parameters the larger model adds. Models that are not nested are refused."""
    if small.family != large.family:
        raise InputError("A likelihood-ratio test needs two models of one family.")
    if sorted(small.responses) != sorted(large.responses) or not _tally(small).equals(_tally(large)):
        raise InputError(
            f"The fits use different responses or rows ({small.nobs:,} and {large.nobs:,}). "
            "Drop the rows that are incomplete for the larger model from both."
        )
    if _design(small) != _design(large):
        raise InputError(
            "In a survey both fits need the same design and the same groupings, or their likelihoods are weighted "
            "differently. Use ``wald_test`` on the larger fit, or a variance's interval."
        )
    if not np.allclose(np.prod(small.weight_scales), np.prod(large.weight_scales), rtol=1e-9, atol=0):
        raise InputError("The fits scale their sampling weights differently, so use ``wald_test`` on the larger one.")
    added = len(large.param_names) - len(small.param_names)
    if added < 1:
        raise InputError("The second fit must have more parameters than the first: lr_test(smaller, larger).")
    large.check_nested(small)
    return added


def _design(spec: Spec) -> object:
    return spec.survey and (spec.survey.sampling, [level.name for level in spec.levels])


def _tally(spec: Spec) -> pd.Series:
    """How often each value of the responses occurs, whatever the rows' order, their weights or the dtype."""
    keys = []
    for name in sorted(spec.responses):
        codes, values = pd.factorize(spec.data[name])
        keys.append(np.array([*map(label, values.tolist()), ""], object)[codes])
    return pd.Series(spec.frequencies).groupby(keys).sum()
