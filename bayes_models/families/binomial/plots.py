"""The plots of a binomial model's report."""

from collections.abc import Iterator

from matplotlib.figure import Figure

from bayes_models.plots import measurement
from bayes_models.plots.clusters import cluster_effects
from bayes_models.plots.marginal import means
from bayes_models.plots.residuals import effect_quantiles, quantile_residuals
from bayes_models.plots.results import Result, spec_of

_MOST_FACTORS = 3


def report_figures(result: Result, labels: bool = False) -> Iterator[tuple[str, Figure]]:
    """The captions and plots of this family for the HTML report."""
    spec = spec_of(result)
    yield "Randomised quantile residuals, which are normal in a good fit.", quantile_residuals(result)
    for level in spec.levels:
        yield f"The effect of each {level.name}, in order.", cluster_effects(result, level.name, labels=labels)
        yield f"The effects of {level.name} against normal quantiles.", effect_quantiles(result, level.name)
    yield from measurement.report_figures(result)
    for name in spec.factors[:_MOST_FACTORS]:
        yield f"The probability of a success by {name}.", means(result, name)
