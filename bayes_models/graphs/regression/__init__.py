"""One graph for ratings and counts: linear predictors, a response, random effects, and perhaps mismeasured covariates.

What the model is:

- `description`: the reference engine's arrays as a response and its `predictors`. No other file reads them.
- `parameters`: the search's coordinates; `priors`: the parameters as variables of a PyMC model
- `row_variables`: the rows given their effects. They may have a latent variable each: `true_values`, which are
  normal given the `readings`, or a `factor` of their counts, or a `shared_factor` beside each count's own.

Its three forms are `graph`, `integrated` and `sampled`, and `predictions` gives the rest of the cross-check.
"""
