"""`plan`: a model for a table that has no response yet, with the parameters that a protocol's figures imply."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from mle_reference.arrays import Array, Seed, quiet
from mle_reference.contract.model import Model
from mle_reference.errors import InputError, Note, listing, muted, warn_of
from mle_reference.families import model_class
from mle_reference.planning.assumptions import ControlArm, Correlations, assume, by_parameter
from mle_reference.planning.layouts import DROPPED
from mle_reference.results.settings import finite_numbers
from mle_reference.tables.columns import as_frame, is_missing, numbers

Shares = Sequence[float] | Mapping[Any, float]

_NAME = re.compile(r"`([^`]+)`|([^\W\d][\w.]*)(?![\w.]|\s*\()")  # in backticks, or a word that calls no function
_ROUNDING = 0.02  # how far from 1 shares may add up, as percentages in a paper do


@dataclass(frozen=True, eq=False, repr=False)
class Plan:
    """What `plan` gives: a study that can be simulated, and given to `power`.

    Attributes
    ----------
    model : Model
        The model of the planned table. Its responses only hold their places, so there is no use in fitting it.
    params : Series
        The values that are assumed.
    notes : tuple of Note
    """

    model: Model
    params: pd.Series
    notes: tuple[Note, ...] = ()
    _table: pd.DataFrame = field(default_factory=pd.DataFrame)
    dependence: Mapping[str, Any] = field(default_factory=dict)  # see `Spec.simulation_keywords`

    def simulate(self, seed: Seed = None) -> pd.DataFrame:
        """Draw the study's responses.

        Parameters
        ----------
        seed : int or Generator, optional

        Returns
        -------
        DataFrame
            The planned table with its responses, which are missing where a row is ``dropped``.
        """
        spec = self.model.spec
        drawn = spec.simulate(self.params, seed, **self.dependence)
        if not drawn.index.equals(spec.data.index):  # weights were written out
            return drawn
        responses = {name: drawn[name] for name in spec.responses}
        return self._table.drop(columns=DROPPED, errors="ignore").assign(**responses)

    def __repr__(self) -> str:
        head = f"Plan of {self.model.formula!r}, {len(self._table):,} rows, which assumes:"
        values = pd.concat([self.params, pd.Series(self.dependence, dtype=float)])
        return "\n".join([head, values.round(4).to_string(), *self.notes])


@quiet
def plan(
    family: type[Model] | str,
    formula: str,
    table: Any,
    *,
    shares: Shares | None = None,
    mean: float | None = None,
    effect: Mapping[str, float] | None = None,
    icc: Correlations | None = None,
    params: Mapping[str, float] | None = None,
    **options: Any,
) -> Plan:
    """Describe a study before it has any data.

    Parameters
    ----------
    family : class or str
        Such as ``mle.OrdinalMixed``, or its name on the command line.
    formula : str
        The model that will be fitted. The table need not have its response.
    table : DataFrame
        A row for each planned measurement, as from `mle.layouts`. A column ``dropped`` marks those that will be lost.
    shares : list or dict of float, optional
        For ratings: the control arm's share in each category, lowest first. A dict names the categories.
    mean : float, optional
        Or the control arm's mean: a count's, a measurement's, or the chance of an event. Like ``shares``, it is an
        average over the clusters and the covariates.
    effect : dict, optional
        The treatment's coefficients, such as ``{"arm": np.log(1.8)}``. The control arm is the table with these
        factors at their reference levels, and these columns of two values at the lower.
    icc : float or dict, optional
        The intraclass correlation as ``fit.icc()`` gives it, or one for each grouping. Except for counts, that is on
        the latent scale.
    params : dict, optional
        Any other parameters. Coefficients and correlations that are not given are 0; all else must be given.
    **options
        The family's own keywords, such as ``link=`` or ``groups=``.

    Returns
    -------
    Plan
        With ``params`` and ``simulate()``.

    Examples
    --------
    >>> import mle_reference as mle
    >>> table = mle.layouts.cluster_randomised(20, 30, dropout=0.1)
    >>> figures = {"shares": [0.2, 0.5, 0.3], "effect": {"arm": 0.6}, "icc": 0.05}
    >>> mle.plan(mle.OrdinalMixed, "y ~ arm + (1 | cluster)", table, **figures).params.round(2).tolist()
    [-1.44, 0.88, 0.6, 0.42]
    """
    model_type: Any = model_class(family) if isinstance(family, str) else family
    if not (isinstance(model_type, type) and issubclass(model_type, Model)):
        raise InputError(f"plan needs a family first, such as mle.OrdinalMixed, not {family!r}.")
    if (shares is None) == (mean is None):
        raise InputError("Give either the control arm's ``shares=`` of each category, or its ``mean=``.")
    planned = as_frame(table).reset_index(drop=True)
    if mean is not None:
        target = finite_numbers("mean", mean)[:1]
        placeholders = (0, 1) if model_type.family == "binomial" else (0, 1, 2, 3, 5)
        model = _placeholder_model(model_type, formula, planned, placeholders, options)
        if model.spec.ratings() is not None:
            if not 0 < mean < 1:
                raise InputError("For ratings ``mean=`` is the chance of an event. For a scale, give ``shares=``.")
            shares = {0: 1 - mean, 1: mean}
    if shares is not None:
        categories, target = _shares(shares, options.get("levels"))
        model = _placeholder_model(model_type, formula, planned, categories, options)
        if model.spec.ratings() is None:
            raise InputError(f"``shares=`` is for ratings. {model.title} takes the control arm's ``mean=``.")
    spec = model.spec
    treated = by_parameter(spec, effect)
    if icc is None and spec.group_columns and spec.simulation_keywords():
        raise InputError(f"Give ``icc=``, the latent correlation of two rows of one {spec.group_columns[-1]}.")
    rest = np.array([0.0 if each.term or each.kind == "correlation" else np.nan for each in spec.parameters])
    arm = ControlArm.of(spec, list(treated), target)
    values, dependence = assume(spec, by_parameter(spec, params) | treated, rest, icc, arm)
    spec.simulate(values, 0, **dependence)  # what would stop every replicate is better said now
    notes = tuple(note for note in model.notes if note.code in ("aliased", "idle_power"))
    warn_of(notes)
    return Plan(model, pd.Series(values, spec.param_names, name="assumed"), notes, planned, dependence)


def _shares(shares: Shares, levels: Sequence[Any] | None) -> tuple[pd.Categorical, Array]:
    named = dict(shares) if isinstance(shares, Mapping | pd.Series) else None
    values = finite_numbers("shares", shares if named is None else list(named.values()))
    if len(values) < 2 or values.min() <= 0 or abs(values.sum() - 1) > _ROUNDING:
        raise InputError(f"``shares=`` must be two or more numbers above 0 that add up to 1, not {values.tolist()}.")
    numbered = range(1, len(values) + 1) if levels is None else levels
    own = list(named or numbered)
    if len(own) != len(values) or (levels is not None and own != list(levels)):
        raise InputError(f"``shares=`` needs a share for each of the levels, {listing(levels or own, 12)}, in order.")
    return pd.Categorical(own, own, ordered=True), values / values.sum()


def _placeholder_model(
    model_type: type[Model], formula: str, table: pd.DataFrame, values: Any, options: Mapping[str, Any]
) -> Model:
    """The model, with responses that take the ``values`` equally often and are missing where rows are dropped."""
    if not isinstance(formula, str) or "~" not in formula:
        raise InputError(f"The formula {formula!r} must have the form 'response ~ terms'.")
    left = formula.partition("~")[0]
    names = [quoted or bare for quoted, bare in _NAME.findall(left)]
    absent = [name for name in dict.fromkeys(names) if name not in table or is_missing(table[name]).all()]
    if "cbind" in left and len(absent) > 1:
        raise InputError("A plan needs the number of trials. Put it into a column n, and write cbind(y, n - y).")
    lost = numbers(table[DROPPED]) == 1 if DROPPED in table else np.zeros(len(table), bool)
    filled = table.copy()
    rng = np.random.default_rng(0)
    for name in absent or names[:1]:
        turns = np.zeros(len(table), int)
        turns[~lost] = rng.permutation((~lost).sum()) % len(values)
        filled[name] = pd.Series(values).iloc[turns].set_axis(table.index).mask(lost)
    with muted():
        model = model_type(formula, filled, **options)
    ratings = model.spec.ratings()
    if ratings and isinstance(values, pd.Categorical) and ratings.response.count < len(values):
        raise InputError(f"The table has too few complete rows for {len(values)} categories.")
    return model
