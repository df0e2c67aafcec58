"""The report's plots for ordinal mixed models."""

from collections.abc import Iterator

from matplotlib.figure import Figure

from bayes_models.plots.clusters import cluster_effects
from bayes_models.plots.ratings import diagnostic_figures, probability_figures
from bayes_models.plots.residuals import effect_quantiles
from bayes_models.plots.results import Result, spec_of


def report_figures(result: Result) -> Iterator[tuple[str, Figure]]:
    """The captions and plots of this family for the HTML report."""
    yield from probability_figures(result)
    for level in spec_of(result).arrays.levels:
        yield f"The effect of each {level.name}, in order.", cluster_effects(result, level.name)
    yield from diagnostic_figures(result)
    for level in spec_of(result).arrays.levels:
        yield f"The effects of {level.name} against normal quantiles.", effect_quantiles(result, level.name)
