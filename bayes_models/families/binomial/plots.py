"""The plots of a binomial model's report."""

from collections.abc import Iterator

from matplotlib.figure import Figure

from bayes_models.plots import clusters, measurement
from bayes_models.plots.marginal import means
from bayes_models.plots.residuals import quantile_residuals
from bayes_models.plots.results import Result

_MOST_FACTORS = 3


def report_figures(result: Result, labels: bool = False) -> Iterator[tuple[str, Figure]]:
    """The captions and plots of this family for the HTML report."""
    yield "Randomised quantile residuals, which are normal in a good fit.", quantile_residuals(result)
    yield from clusters.report_figures(result, labels)
    yield from measurement.report_figures(result)
    for name in result.model.spec.factors[:_MOST_FACTORS]:
        yield f"The probability of a success by {name}.", means(result, name)
