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
    weights : str, optional
        A column with the weight of a row.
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
    groups : str or list of str, optional
        The columns that label clusters, outermost first, for sandwich standard errors and the bootstrap. In a survey
        they are the sampling units. The clusters of any random terms must lie within them.
    errors_by : str, optional
        The one of ``groups`` that standard errors go by. The default is the outermost that is not in the formula.
    sampling_weights : str or list of str, optional
        A survey's column of weights, where 0 puts a row outside the subpopulation. With random effects, list the rows'
        weights within their cluster, and then each grouping's from the inside out.
    rescale : {"size", "effective", "none"}
        What such inner weights are made to add up to in each cluster: its size, or its effective size.
    strata, population : str, optional
        A survey's columns of strata, and of each stratum's number of sampling units in the population.
    lonely : {"refuse", "adjust", "average"}
        How to treat a stratum with one unit: centre it at the grand mean, or give it the other strata's average.
    replicate_weights : list of str, optional
        A survey's columns of replicate weights, in place of ``groups`` and ``strata``.
    replicate_scale : float, list or str, optional
        What their squared deviations are multiplied by, or a method such as "fay", "brr" or "jackknife".
    error_var, reliability : dict, optional
        For a mismeasured covariate: its known error variance, as in ``{"x": 0.2}``, or its reliability.
    error_sd : dict, optional
        Or the column with each row's standard deviation of error, as in ``{"x": "x_se"}``.
    replicates : dict, optional
        Or its repeated readings, as in ``{"x": ["x1", "x2"]}``, where ``x`` is their name in the formula.
    replicate_shift : bool, default False
        Whether each later reading has its own mean, as ``shift[x2]`` above that of the first.
    validation : dict, optional
        The column that holds the covariate's true value in some rows, as in ``{"x": "gold"}``. Those rows show the
        error variance, unless another keyword states it.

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
