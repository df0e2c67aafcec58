"""A questionnaire's table of items, from the graph's own predictors."""

import re

import numpy as np

from bayes_models.checking.checked import CheckedResult
from bayes_models.checking.views import RegressionView
from bayes_models.graphs.regression.predictors import Predictor
from mle_reference.arrays import Array


def compare_items(checked: CheckedResult) -> None:
    view = checked.view
    if not (isinstance(view, RegressionView) and hasattr(checked.result, "items")):
        return
    with checked.record.attempt("items()"):
        table = checked.result.items()
        described, spec = view.graph.described, view.spec
        column = table.index.names[0]
        params = checked.points[:, : len(spec.parameters)]
        thresholds = described.thresholds
        assert thresholds is not None
        weights = spec.row_weights
        members = np.array([spec.data[column].to_numpy() == item for item in table.index.unique(0)])
        names_item = rf"(^|[:(]){re.escape(column)}[\[,)]"

        def by_item(predictor: Predictor) -> Array:
            """(points, items). A column that is the item's, or interacts with it, has its mean in the item's rows."""
            means = (members * weights) @ predictor.matrix / (members @ weights)[:, None]
            own = np.isclose(members.T @ means, predictor.matrix).all(axis=0)
            own |= np.array([bool(re.search(names_item, name)) for name in predictor.columns], bool)
            at = view.graph.parameters.positions(predictor.names)
            return params[:, at] @ np.where(own, means, np.average(predictor.matrix, 0, weights)).T

        with_intercept = [level for level in spec.levels if "Intercept" in level.names]
        people = max(with_intercept, key=lambda level: len(level.labels))
        names = [f"sd[Intercept|{level.name}]" for level in (people, *(spec.levels[k] for k in people.within))]
        sd = np.linalg.norm(params[:, np.isin(view.graph.names, names)], axis=1)[:, None, None]
        moved = np.repeat(params[:, None], len(members), axis=1)
        for name, nominal in zip(thresholds.names, thresholds.nominal, strict=True):
            moved[..., view.graph.names.index(name)] -= by_item(thresholds.mean) + by_item(nominal)
        cuts = view.thresholds(moved.reshape(-1, params.shape[1])).reshape(len(params), len(members), -1)
        scales = np.exp(by_item(described.scale)) if described.scale else np.ones(cuts.shape[:2])
        if sd[0] > 1e-4:  # without a trait, the thresholds have no unit
            first = table.index.get_level_values(1) == "discrimination"
            checked.compare("intervals", "the discriminations of items()", table[first], sd[..., 0] / scales)
            checked.compare("intervals", "the thresholds of items()", table[~first], cuts / sd)
