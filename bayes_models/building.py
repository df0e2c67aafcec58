"""A model's PyMC graph and its priors."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pymc.pytensorf import constant_fold
from pytensor.graph.traversal import ancestors

from bayes_models.algebra import Tensor
from bayes_models.graphs.base import graph_of
from bayes_models.graphs.data import Table
from bayes_models.graphs.given import is_random
from bayes_models.graphs.priors import Prior
from bayes_models.new_rows import NewRows
from bayes_models.posterior.predictive import replicated
from bayes_models.sampling.target import Target
from bayes_models.stack import double_precision, uncompiled
from mle_reference.arrays import Seed, generator, quiet, whole_number
from mle_reference.contract.model import Model
from mle_reference.errors import Doubt, InputError, flag, repeated, warn_of
from mle_reference.progress import watched
from mle_reference.tables.columns import as_frame


@quiet
@double_precision()
def build(model: Model, priors: Any = None, integrated: bool = False, *, term: Any = None) -> pm.Model:
    """Write a model as a plain PyMC model, to extend and sample as any other.

    Parameters
    ----------
    model : Model
        Such as ``mle.OrdinalMixed(...)``.
    priors : dict or "flat", optional
        Replacements for default priors by name: text such as ``"Normal(0, 1)"``, or ``pm.Normal.dist(0, 1)``. A
        distribution's arguments may be random variables, which several priors may share.
    integrated : bool
        Whether to integrate the latent variables out.
    term : tensor, optional
        A term of your own, such as a spatial effect, to add to the linear predictor. It has a value for each row of
        ``model.data``, and for several counts may have a column for each. Its variables are those of the block in
        which this is called.

    Returns
    -------
    pm.Model
        With a variable for each parameter, the linear predictor ``eta``, the mean ``mu``, and the rows as ``pm.Data``.
        Within another model's block, its variables join that model too.

    Examples
    --------
    >>> import bayes_models as bm, mle_reference as mle
    >>> model = mle.OrdinalMixed("rating ~ warm + (1 | judge)", mle.datasets.load("wine"))
    >>> bm.build(model).observed_RVs
    [rating]
    """
    graph, integrated = graph_of(model), flag("integrated", integrated)
    if graph.integrated_only and not integrated:
        raise InputError(f"{graph.integrated_only} Use ``integrated=True``.")
    within, table = pm.Model.get_context(error_if_none=False), graph.table(integrated)
    if term is not None:
        table = replace(table, added=_checked_term(model, table, term, within))
    warn_of(model.spec.unmodelled)
    return graph.build(graph.priors(priors), table, integrated, within)


def _checked_term(model: Model, table: Table, given: Any, within: pm.Model | None) -> Tensor:
    if not model.spec.units:
        raise InputError(f"{model.title} has no likelihood, so a term of your own cannot enter it.")
    if not len(table.labels):
        raise InputError("A term of your own needs the latent variables in the graph, so ``integrated=False``.")
    if len(table.labels) != len(model.data):
        raise InputError("With these weights there can be no ``term=``. Repeat the rows in the table instead.")
    try:
        term = pt.as_tensor(given).astype("float64")
    except (TypeError, ValueError, NotImplementedError):
        raise InputError(f"``term=`` must be a PyTensor expression, not a {type(given).__name__}.") from None
    random = {each for each in ancestors([term]) if each.name and is_random(each)}
    if not random <= set(within.root.basic_RVs if within else ()):
        raise InputError(
            "The variables of ``term=`` must be declared in the `with pm.Model():` block that calls build."
        )
    with uncompiled():
        (lengths,) = constant_fold([term.shape], raise_not_constant=False)  # which draws nothing to find them
        shape = tuple(map(int, pt.as_tensor(lengths).eval()))
    rows, counts = len(model.data), len(model.spec.outcomes)
    if shape != (rows,) and (counts == 1 or shape != (rows, counts)):
        raise InputError(
            f"``term=`` needs a value for each of the {rows:,} rows of model.data, which has no incomplete rows, but "
            f"has the shape {shape}. Index it by row, as in effect[codes]."
        )
    return term


@quiet
@double_precision()
def set_data(model: Model, new: Any) -> None:
    """Put new rows into the graph in context, so that ``pm.sample_posterior_predictive`` predicts them.

    Parameters
    ----------
    model : Model
        The model whose graph, from `build`, is in context.
    new : DataFrame or dict
        Rows as for ``predict``; the response may be left out. A cluster that the model has seen keeps its effects.
        Any other gets new ones in each draw, which its rows share.

    Examples
    --------
    >>> import bayes_models as bm, mle_reference as mle
    >>> model = mle.OrdinalMixed("rating ~ warm + (1 | judge)", mle.datasets.load("wine"))
    >>> with bm.build(model) as graph:
    ...     bm.set_data(model, {"warm": [0, 1], "judge": [3, 99]})
    >>> len(graph.coords["row"])
    2
    """
    graph = graph_of(model)
    built = pm.Model.get_context(error_if_none=False)
    rows = as_frame(new)
    if built is None:
        raise InputError("set_data needs a graph in context. Call it within `with bm.build(model):`.")
    if not len(rows):
        raise InputError("The new table has no rows.")
    graph.scope.replace(built, graph.new_table(NewRows(rows)))


@quiet
def default_priors(model: Model) -> dict[str, Prior]:
    """List the priors that a model gets.

    Parameters
    ----------
    model : Model
        Such as ``mle.OrdinalMixed(...)``.

    Returns
    -------
    dict
        By parameter. They can be passed as ``priors=`` for other data.
    """
    return graph_of(model).default_priors()


@quiet
@double_precision()
@watched("Drawing from the priors")
def prior_draws(model: Model, draws: int = 1000, *, priors: Any = None, seed: Seed = None) -> pd.DataFrame:
    """Draw the parameters from their prior.

    Parameters
    ----------
    model : Model
        Such as ``mle.OrdinalMixed(...)``.
    draws : int
        The number of draws.
    priors : dict, optional
        Replacements for default priors, as in `build`.
    seed : int or Generator, optional

    Returns
    -------
    DataFrame
        A column for each parameter.
    """
    graph = graph_of(model)
    values = graph.prior_draws(graph.priors(priors), whole_number("draws", draws), generator(seed))
    return pd.DataFrame(values, columns=list(model.param_names)).rename_axis("draw")


@watched("Simulating from the priors")
def prior_predictive(model: Model, draws: int = 200, *, priors: Any = None, seed: Seed = None) -> pd.DataFrame:
    """Simulate responses from the prior, on the model's own design.

    Parameters
    ----------
    model : Model
        Such as ``mle.OrdinalMixed(...)``.
    draws : int
        The number of simulated tables.
    priors : dict, optional
        Replacements for default priors, as in `build`.
    seed : int or Generator, optional

    Returns
    -------
    DataFrame
        The responses, indexed by draw and row.
    """
    rng = generator(seed)
    return replicated(model, np.asarray(prior_draws(model, draws, priors=priors, seed=rng)), rng)


@quiet
@double_precision()
@watched("Searching for the mode")
def find_mode(model: Model, priors: Any = "flat") -> pd.Series:
    """Find the posterior mode, with the latent variables integrated out and no Jacobian.

    Parameters
    ----------
    model : Model
        Such as ``mle.OrdinalMixed(...)``.
    priors : "flat", dict or None
        Under flat priors the mode is the estimate. None means the default priors.

    Returns
    -------
    Series
        By parameter. ``attrs`` holds "converged", "notes" and, under flat priors, "loglike".
    """
    graph = graph_of(model)
    chosen = graph.priors(priors)
    if all(prior.flat for prior in chosen.values()):
        mode = graph.find_mode()
        values, converged, notes = mode.params, mode.converged, mode.notes
        extra = {"loglike": mode.loglike}
    else:
        built = graph.build(chosen, graph.table(True), True)
        target = Target(built, graph.names, start=graph.first_guess(), jacobian=False)
        values = np.concatenate(target.program.outputs(target.mode.x[None]))
        converged, notes, extra = target.mode.converged, target.program.notes, {}
    if not converged:
        finding = "The search for the mode did not converge. There may be no finite mode."
        notes = (*notes, Doubt(finding, "mode_not_converged", severity="error"))
    warn_of(notes)
    result = pd.Series(values, list(model.param_names), name="mode")
    result.attrs = {"converged": converged, "notes": repeated(notes), **extra}
    return result
