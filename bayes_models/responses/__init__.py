"""The distributions of a response in PyTensor, written apart from the reference engine's. One file has one response.

- `base`: what a `Response` gives, and one at its predictors in some rows
- `cumulative`: ratings, with `links`
- `count`: what the counts share; `poisson`, `negative_binomial` and `inverse_gaussian` are one each
- `several_counts`: counts that stand side by side in a row
- `inflated`, `hurdle` and `mismeasured`: wrappers of another response
"""

from bayes_models.responses.count import MixedPoisson
from bayes_models.responses.inverse_gaussian import InverseGaussian
from bayes_models.responses.negative_binomial import NegativeBinomial

# By the key that a count model gives its distribution.
COUNTS: dict[str, type[MixedPoisson]] = {"inverse_gaussian": InverseGaussian, "negative_binomial": NegativeBinomial}
