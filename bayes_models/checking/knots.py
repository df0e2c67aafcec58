"""Many thresholds: the check works along a few directions, as the fit does, once it has held those to the graph's."""

from dataclasses import replace

import numpy as np

from bayes_models.checking.part import Record
from bayes_models.search.mode import Mode
from mle_reference.arrays import Array
from mle_reference.results.fit import Fit


def along_the_fit(fit: Fit, mode: Mode, jacobian: Array, carried: Array, record: Record) -> Mode:
    """The mode with the fit's own few axes, in place of one for each threshold.

    Those must give the graph's standard errors, whose root is ``carried``, for all that a prediction rests on: each
    parameter, each gap between thresholds, and smooth sums over the thresholds.
    """
    ratings = fit.spec.ratings()
    axes = fit.estimate.axes
    inside = ~fit.estimate.marked("boundary")
    assert ratings is not None
    thresholds = ratings.thresholds(mode.params)
    steps = ratings.response.steps
    bells = np.exp(-((thresholds - np.quantile(thresholds, [0.02, 0.3, 0.7, 0.98])[:, None]) ** 2) / 4)
    sums = np.vstack([bells, bells * (1 if steps is None else steps)])

    def errors(root: Array) -> Array:
        own = root[: len(thresholds)]
        return np.linalg.norm(np.vstack([root[inside], np.diff(own, axis=0), sums @ own]), axis=1)

    ours = errors(carried)
    record.compare("standard errors", "A standard error along the fit's few axes", errors(axes), ours, ours)
    spread = mode.spread[inside, None]
    return replace(mode, axes=np.linalg.lstsq(jacobian[inside] / spread, axes[inside] / spread, 1e-13)[0])
