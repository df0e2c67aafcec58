"""Normal random effects for any response: groupings, covariance factors, nested quadrature and Laplace's method.

A row's linear predictor is η + z'Tθ, with θ standard normal. One grouping, or two that are nested, are integrated by
`quadrature`, and any others by the `laplace` approximation with a `correction`. Both start from the `modes` of θ.

1. `grouping` makes a `levels.Level` for each grouping of a formula. A level names its standard deviations and
   correlations, which come last among the parameters.
2. A `response.Response` gives its rows' log-probability, with derivatives. It need not be concave.
3. A `problem.MixedProblem` holds that response for the rows that `duplicates` leaves, and maps its own coordinates,
   which come first, to its parameters.
4. `search.search_marginal` maximises and chooses the nodes, and `accuracy` checks nodes that the user chose.
5. `effects.Conditional` gives the clusters' effects and log-likelihoods.

`regression/` does all this for ratings and counts, and `tests/mle_reference/latent/` for two small responses.
"""
