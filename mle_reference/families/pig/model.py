"""`PoissonInverseGaussian`, as users meet it."""

from mle_reference.counts.model import CountModel
from mle_reference.counts.spec import CountSpec
from mle_reference.responses.inverse_gaussian import INVERSE_GAUSSIAN


class InverseGaussianSpec(CountSpec):
    family, title, distribution = "pig", "Poisson-inverse-Gaussian regression", INVERSE_GAUSSIAN


class PoissonInverseGaussian(CountModel):
    """Regression for one or more overdispersed counts that share an inverse Gaussian factor v.

    Given v, the counts are independent Poisson with means vμ_j, and log μ_j = x'β_j + offset. v has mean 1 and
    variance τ (Ghitany et al. 2012).

    Parameters
    ----------
    formula : str or list of str
        ``"y1 + y2 ~ x"``, or a formula for each response. An exposure is ``offset(log(exposure))``.
        Random effects may be nested or crossed, as in ``"y ~ x + (1 + x | g)"``, and several counts share them.
    data : DataFrame
        A row is used if it has any of the counts.
    weights, group_weights : str, optional
        Columns with the weight of a row, and of an outermost cluster.
    weight_type : {"auto", "frequency", "sampling"}
        What the weights are. By default whole numbers count repeats, and fractions are sampling weights.
    reference : {"first", "last"} or dict, optional
        The factors' reference levels, for all or by column.
    variance : {"quadratic", "linear"}
        A count's variance is μ + τμ² or, for one count, μ + τμ.
    own_dispersion : bool
        Give each count a factor of its own beside the shared one, with the variance ``tau[count]``.
    dispersion : str or list of str, optional
        Terms for log τ, with any offset. Their coefficients ``log_tau[...]`` replace ``tau``.
    inflation, hurdle : str or list of str, optional
        For one count: terms for the logit of an extra zero, or of any zero, with any offset. ``"1"`` is a constant.
        The coefficients are ``zero[...]``.
    tau : 0, optional
        Hold τ at 0, which gives Poisson regression or, with ``own_dispersion``, the separate fits.
    groups, errors_by : optional
        The columns that label clusters, for sandwich standard errors and the bootstrap, as for `OrdinalMixed`.
    sampling_weights, rescale, strata, population, lonely, replicate_weights, replicate_scale : optional
        A survey's design, likewise.
    error_var, reliability, error_sd, replicates, replicate_shift, validation : optional
        The errors of mismeasured covariates, likewise, such as ``error_var={"x": 0.2}``.

    Examples
    --------
    >>> import mle_reference as mle
    >>> model = mle.PoissonInverseGaussian("hiv + aids ~ insured", mle.datasets.load("hiv_aids"))
    >>> model.param_names
    ('hiv[Intercept]', 'hiv[insured]', 'aids[Intercept]', 'aids[insured]', 'tau')
    >>> model.fit().converged
    True
    """

    family, title, spec_class = InverseGaussianSpec.family, InverseGaussianSpec.title, InverseGaussianSpec
