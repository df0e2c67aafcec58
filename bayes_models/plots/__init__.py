"""Uncertainty plots. Each returns a matplotlib figure, uses the user's labels and reads in greyscale.

Each is built on `mle_reference.results.figures`. A family's ``plots.py`` also has ``report_figures(result)``, which
yields the captions and plots for the HTML report.
"""

from importlib import import_module
from typing import Any

# The public plots of each file.
_FILES: dict[str, tuple[str, ...]] = {
    "plots.common": ("intervals", "posteriors", "prior_posterior", "ranks", "traces"),
    "plots.predictive": ("predictive_check",),
    "plots.curves": ("effects",),
    "plots.ratios": ("forest",),
    "plots.marginal": ("means",),
    "plots.residuals": ("effect_quantiles", "influence", "quantile_residuals"),
    "plots.shares": ("category_shares", "rating_bars"),
    "plots.ratings": ("category_probabilities",),
    "plots.measurement": ("error_sensitivity", "true_values"),
    "plots.clusters": ("cluster_effects",),
    "plots.counts": ("count_histograms", "count_scatter", "joint_counts", "rootogram"),
    "families.ordinal.plots": ("exceedance", "survival_curves"),
    "families.gee.plots": ("local_odds_ratios", "structure_errors", "working_correlation"),
    "families.eiv.plots": ("corrected_line", "method_comparison", "method_differences", "true_value_residuals"),
}
_HOMES = {name: file for file, names in _FILES.items() for name in names}

__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'bayes_models.plots' has no attribute {name!r}")
    return getattr(import_module(f"bayes_models.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted(__all__)
