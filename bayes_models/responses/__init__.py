"""The distributions of a response in PyTensor, written apart from the reference engine's. One file has one response.

- `base`: what a `Response` gives, and one at its predictors in some rows
- `rating`: what ratings share; `cumulative`, `sequential` and `adjacent` are one kind of odds each
- `binomial`: successes, which like ratings have `links`
- `count`: what the counts share; `poisson`, `negative_binomial` and `inverse_gaussian` are one each
- `several_counts`: counts that stand side by side in a row
- `linear_variance`, `inflated`, `hurdle` and `mismeasured`: wrappers of another response
"""

from bayes_models.responses.adjacent import Adjacent
from bayes_models.responses.count import MixedPoisson
from bayes_models.responses.cumulative import Cumulative
from bayes_models.responses.inverse_gaussian import InverseGaussian
from bayes_models.responses.negative_binomial import NegativeBinomial
from bayes_models.responses.rating import Rating
from bayes_models.responses.sequential import Sequential

# By the key that a count model gives its distribution.
COUNTS: dict[str, type[MixedPoisson]] = {"inverse_gaussian": InverseGaussian, "negative_binomial": NegativeBinomial}
# By the keyword ``odds=``.
RATINGS: dict[str, type[Rating]] = {"cumulative": Cumulative, "sequential": Sequential, "adjacent": Adjacent}
