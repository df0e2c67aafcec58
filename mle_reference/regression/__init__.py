"""The regression core, which ratings and counts share.

- `spec` describes a model: named linear predictors, a response, groupings and weights.
- `problem` is its likelihood in search coordinates, and says where that may be degenerate.
- `estimate` is the one driver: it maximises, lets `boundary` and `degenerate` name what kind of maximum it found, and
  gives the covariance and the notes.
- `predict`, `weak_parts`, `case_deletion`, `replicates`, `model` and `result` are what follows a fit.
- `mismeasured/` wraps any such model whose covariates are read with error.
"""
