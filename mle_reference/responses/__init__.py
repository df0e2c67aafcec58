"""The responses: each gives a row's log-probability, with its derivatives by the row's linear predictors.

All have the one interface of `latent.response`, and know nothing of groupings, searches or one another.

- `cumulative`, `sequential` and `adjacent` are a rating under each of the `odds`. `binomial` is successes in trials.
- `poisson`, `negative_binomial` and `inverse_gaussian` are one count, and `several_counts` are counts that share a
  factor. `linear_variance` turns a count's variance from μ + τμ² into μ + τμ.
- `inflated`, `hurdle` and `mismeasured` wrap any other response.
- `cells` and `counts` hold what responses share, and `kernels` the compiled inner loops of the older ones.
"""
