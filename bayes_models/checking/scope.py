"""What "agree" does not vouch for. The report prints these, and the manual and `crosscheck` repeat them."""

SHARED = (
    "The engines share the table as it was read, the parser of the formula, the options, the names of the parameters, "
    "the columns of splines, and the coding of the changed rows behind an effect or a mean."
)
NOT_COMPARED = (
    "The check does not compare results that need another fit (likelihood-ratio and score tests, profile intervals, "
    "comparisons of models, the naive fit, the bootstrap, influence, sensitivity, pooled fits), residuals, "
    "descriptive tables, a paper's own analysis, QIC, working correlations, York's MSWD, or plots. Nor does it "
    "compare a median's standard error and interval, the exact ends for a new response, a conditional mean or two "
    "counts' correlation, the allowance in a population's average for its variances' degrees of freedom, or a "
    "posterior's hypotheses, predictive draws and sensitivity to priors."
)
