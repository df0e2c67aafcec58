"""Random effects for any response. Nothing here knows of ratings or counts.

- `groupings`: clusters, blocks of correlated effects and their factors, and rows that belong to clusters
- `priors`: the default priors of standard deviations and correlations, and their variables
- `variables`: the effects in the built graph, for known and new clusters
- `quadrature`: adaptive Gauss-Hermite quadrature, for any response that is a `quadrature.Part`
- `laplace`: Laplace's approximation, for groupings that are crossed or nested too deeply for that
- `correction`: what quadrature of each grouping in turn adds to that approximation
- `precision`: the sparse algebra of such effects
- `integrated`: the marginal likelihood and its mode, and the effects given the data
- `sampled`: the effects in the coordinates that sample best; `stages` gives those for any groupings
"""
