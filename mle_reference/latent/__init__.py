"""Normal random effects for any response: groupings, covariance factors, nested quadrature and Laplace's method.

A row's linear predictor is η + z'Tθ, with θ standard normal. One grouping, or two that are nested, are integrated by
quadrature, and any others by Laplace's approximation with a `correction`. A family does the same for both:

1. From the formula and the table, `grouping.groupings_of` and `grouping.build_levels` make a `Level` for each
   grouping. A level names its standard deviations and correlations, which come last among the parameters.
2. The family writes a `response.Response`: its rows' log-probability, with derivatives.
3. It subclasses `problem.MixedProblem`: it calls `folding.fold`, makes its response for the rows that this picks, and
   maps its own coordinates, which come first, to its parameters.
4. `search.climb` maximises, from `problem.factors.with_factor(x, T)`. `boundary` names what kind of maximum that is,
   and `accuracy.laplace_error` says how good Laplace's approximation alone was.
5. `effects.Conditional` gives the clusters' effects and log-likelihoods, `grouping.find_clusters` the clusters of new
   rows, and `levels.draw_shifts` simulated effects. `rules.common_rule` serves likelihood-ratio tests.

`families/ordinal/likelihood.py` does steps 2 and 3 for ratings, and `tests/mle_reference/latent/` for a Poisson count.
"""
