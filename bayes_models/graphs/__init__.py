"""Each family as a PyMC graph. Nothing here calls the likelihood, score or quadrature of `mle_reference`."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from mle_reference.errors import InputError

if TYPE_CHECKING:
    from collections.abc import Mapping

    from bayes_models.graphs.base import Graph


def graph_of(model: Any, options: "Mapping[str, Any] | None" = None) -> "Graph":
    """The graph of a model. ``options`` are those of the fit that it is to be compared with."""
    if not hasattr(model, "fit") or not hasattr(model, "formula"):
        hint = " Pass fit.model." if hasattr(model, "model") else ""
        raise InputError(f"This needs a model, such as mle.OrdinalMixed(...), not a {type(model).__name__}.{hint}")
    module = import_module(f"bayes_models.graphs.{model.family}")
    return getattr(module, f"{model.family.capitalize()}Graph")(model, options or {})
