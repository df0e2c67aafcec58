"""`NegativeBinomial`, as users meet it."""

from mle_reference.counts.model import CountModel
from mle_reference.counts.spec import CountSpec
from mle_reference.responses.negative_binomial import NEGATIVE_BINOMIAL


class NegativeBinomialSpec(CountSpec):
    family, title, distribution = "negbin", "Negative binomial regression", NEGATIVE_BINOMIAL


class NegativeBinomial(CountModel):
    """Regression for one or more overdispersed counts that share a gamma factor v.

    Given v, the counts are independent Poisson with means vμ_j, and log μ_j = x'β_j + offset. v has mean 1 and
    variance τ, which is 1/θ in R's ``glm.nb`` and in glmmTMB's ``nbinom2``.

    Parameters
    ----------
    formula : str or list of str
        Such as ``"y ~ x + offset(log(exposure))"``, with any random effects, nested or crossed: ``(1 + x | g)``.
    data : DataFrame
        A row is used if it has any of the counts.
    variance : {"quadratic", "linear"}
        A count's variance is μ + τμ² or, for one count, μ + τμ, which is glmmTMB's ``nbinom1``.
    inflation, hurdle, dispersion, own_dispersion, tau : optional
        Models of the zeros and of τ, as for `PoissonInverseGaussian`.
    weights, group_weights, weight_type, reference, groups, errors_by : optional
        The rows' weights, the reference levels and the clusters, as for `OrdinalMixed`.
    sampling_weights, rescale, strata, population, lonely, replicate_weights, replicate_scale : optional
        A survey's design, likewise.
    error_var, reliability, error_sd, replicates, replicate_shift, validation : optional
        The errors of mismeasured covariates, likewise.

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
