"""The report shows the plots that all counts share."""

from bayes_models.plots.counts import report_figures

__all__ = ["report_figures"]
