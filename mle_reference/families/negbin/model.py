"""`NegativeBinomial`, as users meet it."""

from mle_reference.counts.model import CountModel
from mle_reference.counts.spec import CountSpec
from mle_reference.responses.negative_binomial import NEGATIVE_BINOMIAL


class NegativeBinomialSpec(CountSpec):
    family, title, distribution = "negbin", "Negative binomial regression", NEGATIVE_BINOMIAL


class NegativeBinomial(CountModel):
    """Regression for one overdispersed count, with log μ = x'β + offset and the variance μ + τμ².

    Given a gamma factor v with mean 1 and variance τ, the count is Poisson with mean vμ. τ is 1/θ in R's ``glm.nb``
    and in glmmTMB's ``nbinom2``. Its keywords and parameters are those of `PoissonInverseGaussian` for one count.

    Parameters
    ----------
    formula : str
        Such as ``"y ~ x + offset(log(exposure))"``, with any random effects, nested or crossed: ``(1 + x | g)``.
    data : DataFrame
        Incomplete rows are dropped, with a note.
    weights : str, optional
        A column with the weight of a row.
    weight_type : {"auto", "frequency", "sampling"}
        What the weights are. By default whole numbers count repeats, and fractions are sampling weights.
    reference : {"first", "last"} or dict, optional
        The factors' reference levels, for all or by column.
    own_dispersion : bool
        Refused, as it is for several counts.
    dispersion : str or list of str, optional
        Terms for log τ. Their coefficients ``log_tau[...]`` replace ``tau``.
    inflation, hurdle : str or list of str, optional
        Terms for the logit of an extra zero, or of any zero. ``"1"`` is a constant. The coefficients
        are ``zero[...]``.
    tau : 0, optional
        Hold τ at 0, which gives Poisson regression.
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

    Examples
    --------
    >>> import mle_reference as mle
    >>> model = mle.NegativeBinomial("hiv ~ insured", mle.datasets.load("hiv_aids"))
    >>> model.param_names
    ('hiv[Intercept]', 'hiv[insured]', 'tau')
    >>> model.fit().converged
    True
    """

    family, title, spec_class = NegativeBinomialSpec.family, NegativeBinomialSpec.title, NegativeBinomialSpec
