"""The posterior under multiple imputation is the mixture of each table's own, so their draws are joined."""

from collections.abc import Sequence

import numpy as np

from bayes_models.posterior.draws import Draws, Latent, spaced
from mle_reference.arrays import Array
from mle_reference.errors import InputError


def joined_draws(records: Sequence[Draws]) -> Draws:
    """Each table's chains in turn. Longer runs are thinned to the shortest, so that all tables count equally."""
    first = records[0]
    for number, other in enumerate(records, 1):
        if other.parts:
            raise InputError(f"Posterior {number} is pooled already. Pool those of all the tables at once.")
        if other.names != first.names or other.latent.keys() != first.latent.keys():
            raise InputError(f"Posterior {number} holds other variables than the first. Sample all in the same way.")
        for name, own in other.latent.items():
            if not all(labels.equals(first.latent[name].axes[axis]) for axis, labels in own.axes.items()):
                raise InputError(f"Posterior {number} has other labels for {name}. Index all tables' rows alike.")
    # Latent variables may have been kept in fewer draws, and must stay beside their own parameters.
    if len({(each.shape[1], each.with_latent.shape[1]) for each in records}) > 1:
        records = [each.with_latent for each in records]
    chains = min(each.shape[0] for each in records)

    def join(arrays: Sequence[Array]) -> Array:
        draws = min(each.shape[1] for each in arrays)
        return np.concatenate([each[:chains, spaced(each.shape[1], draws)] for each in arrays])

    latent = {k: Latent(join([each.latent[k].values for each in records]), v.axes) for k, v in first.latent.items()}
    shared = [name for name in first.statistics if all(name in each.statistics for each in records)]
    statistics = {name: join([each.statistics[name] for each in records]) for name in shared}
    return Draws(first.names, first.count, join([each.values for each in records]), latent, statistics, tuple(records))
