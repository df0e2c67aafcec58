"""Stateful transforms: scalings, polynomials and splines, each with its exact derivative.

Each takes a ``state``, which is empty for the fitted rows and carries what they taught it to new ones.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np
import scipy  # it loads a part at its first use, and few formulas need the splines
from formulaic.transforms import TRANSFORMS

from mle_reference.arrays import Array
from mle_reference.formulas.elementwise import Number
from mle_reference.formulas.limits import check_size

State = dict[str, Any]

_SHARED: ContextVar[dict[str, State] | None] = ContextVar("shared", default=None)


@contextmanager
def sharing(states: dict[str, State]) -> Iterator[None]:
    """Models built meanwhile take each transform's state from ``states``, by its code, or else leave it there."""
    token = _SHARED.set(states)
    try:
        yield
    finally:
        _SHARED.reset(token)


def first_state(code: str) -> State:
    """What a transform knows before it meets the fitted rows: nothing, unless models are `sharing`."""
    return {} if (states := _SHARED.get()) is None else states.setdefault(code, {})


def common_state(code: str, states: Sequence[State]) -> State:
    """The first of several tables' states. B-splines end at their bounds, so those are widened to hold every table."""
    first = states[0]
    if not code.startswith("bs("):
        return first
    low = min(state["lower_bound"] for state in states)
    high = max(state["upper_bound"] for state in states)
    moved = {first["lower_bound"]: low, first["upper_bound"]: high}
    return first | {"lower_bound": low, "upper_bound": high, "knots": [moved.get(k, k) for k in first["knots"]]}


def scale(state: State, x: Number, /, center: float = True, scale: float = True, ddof: float = 1) -> Number:
    """Subtract the mean and divide by the standard deviation. Either may be given as a number, or be False."""
    if not state:
        state["center"] = x.value.mean(axis=-1, keepdims=True) if center is True else float(center)
        state["scale"] = 1.0 if scale is False else float(scale)
        if scale is True:
            squares = ((x.value - state["center"]) ** 2).sum(axis=-1, keepdims=True)
            state["scale"] = np.sqrt(squares / (x.value.shape[-1] - ddof))
    return Number((x.value - state["center"]) / state["scale"], None if x.slope is None else x.slope / state["scale"])


def center(state: State, x: Number, /) -> Number:
    """Subtract the mean."""
    return scale(state, x, scale=False)


def standardize(state: State, x: Number, /, center: float = True, rescale: float = True, ddof: float = 0) -> Number:
    """`scale`, with patsy's keywords and divisor."""
    return scale(state, x, center, rescale, ddof)


def poly(state: State, x: Number, /, degree: int = 1, raw: bool = False) -> Number:
    """Orthogonal polynomials, or with ``raw`` the powers themselves."""
    _check_count("degree", degree, x)
    if raw:
        powers = np.arange(1, degree + 1)[:, None]
        return _basis(x, x.value**powers, lambda: powers * x.value ** (powers - 1), first=0)
    values = np.asarray(TRANSFORMS["poly"](x.value, degree, _state=state)).T

    def derivative() -> Array:
        # The three-term recurrence, differentiated.
        alpha = state["alpha"]
        norms = np.sqrt([state["norms2"][k] for k in range(degree + 1)])[:, None]
        monic = np.vstack([np.ones_like(x.value), values * norms[1:]])
        slopes = np.zeros_like(monic)
        slopes[1] = 1
        for k in range(1, degree):
            slopes[k + 1] = monic[k] + (x.value - alpha[k]) * slopes[k] - (norms[k] / norms[k - 1]) ** 2 * slopes[k - 1]
        return slopes[1:] / norms[1:]

    return _basis(x, values, derivative)


def bs(
    state: State,
    x: Number,
    /,
    df: int | None = None,
    knots: Sequence[float] | float | None = None,
    degree: int = 3,
    include_intercept: bool = False,
    lower_bound: float | None = None,
    upper_bound: float | None = None,
    extrapolation: str = "raise",
    *,
    intercept: bool = False,
    Boundary_knots: Sequence[float] | None = None,
) -> Number:
    """B-splines."""
    _check_count("df", df or 1, x)
    _check_count("degree", degree or 1, x)
    whole = bool(include_intercept or intercept)
    bounds = Boundary_knots or (lower_bound, upper_bound)
    inner = None if knots is None else np.sort(np.atleast_1d(knots)).tolist()
    try:
        columns = TRANSFORMS["bs"](x.value, df, inner, degree, whole, *bounds, extrapolation, _state=state)
    except ValueError as error:
        if "extend beyond" not in str(error):
            raise
        raise ValueError(
            f"some values extend beyond its bounds, {state['lower_bound']:g} and {state['upper_bound']:g}. "
            "Widen them with lower_bound= and upper_bound=, or use ns(), which goes on in a straight line."
        ) from None
    values = np.array([np.broadcast_to(column, x.value.shape) for column in columns.values()])

    def derivative() -> Array:
        all_knots = np.array(state["knots"], float)
        splines = scipy.interpolate.BSpline(all_knots, np.eye(len(all_knots) - degree - 1), degree)
        return splines(x.value, 1).T[0 if whole else 1 :] * _inside(x, state, extrapolation)

    return _basis(x, values, derivative, first=0 if whole else 1, spans_intercept=whole)


def cr(state: State, x: Number, /, df: int | None = None, *more: Any, **how: Any) -> Number:
    """Cubic regression splines, as in mgcv and patsy."""
    _check_count("df", df or 1, x)

    def at(points: Array) -> Array:
        return np.array(list(TRANSFORMS["cr"](points, df, *more, **how, _state=state).values()))

    def derivative() -> Array:
        # Each column is the cubic spline through its own values at the knots, and is straight beyond them.
        points, cyclic = np.array(state["knots"]), state["cyclic"]
        heights = at(points).T
        if cyclic:
            heights[-1] = heights[0]
        splines = scipy.interpolate.CubicSpline(points, heights, bc_type="periodic" if cyclic else "natural")
        slopes = splines(x.value if cyclic else np.clip(x.value, points[0], points[-1]), 1).T
        return slopes * _inside(x, state, how.get("extrapolation", "extend"))

    return _basis(x, at(x.value), derivative)


def ns(
    state: State,
    x: Number,
    /,
    df: int | None = None,
    knots: Sequence[float] | float | None = None,
    intercept: bool = False,
    Boundary_knots: Sequence[float] | None = None,
) -> Number:
    """Natural cubic splines in R's basis: the combinations of B-splines that have no curvature at the bounds."""
    if not state:
        _check_count("df", 1 if df is None else df, x)
        low, high = Boundary_knots or (x.value.min(), x.value.max())
        if knots is None:
            shares = np.linspace(0, 1, max((df or 1) + 1 - intercept, 2))[1:-1]
            inner = np.quantile(x.value[(x.value >= low) & (x.value <= high)], shares)
        else:
            inner = np.sort(np.atleast_1d(knots))
        if low >= high or ((inner <= low) | (inner >= high)).any():
            raise ValueError("its knots must lie strictly between its bounds. Lower df, or give knots=.")
        all_knots = np.concatenate([[low] * 4, inner, [high] * 4])
        chosen = np.eye(len(inner) + 4)[:, 0 if intercept else 1 :]
        curvature = scipy.interpolate.BSpline(all_knots, chosen, 3)([low, high], 2)
        straight = np.linalg.qr(curvature.T, mode="complete")[0][:, 2:]
        state.update(splines=scipy.interpolate.BSpline(all_knots, chosen @ straight, 3), bounds=(low, high))
    nearest = np.clip(x.value, *state["bounds"])
    slopes = state["splines"](nearest, 1).T
    return _basis(x, state["splines"](nearest).T + slopes * (x.value - nearest), lambda: slopes)


def _basis(
    x: Number, values: Array, derivative: Callable[[], Array], *, first: int = 1, spans_intercept: bool = False
) -> Number:
    slope = None if x.slope is None else derivative() * x.slope
    fields = tuple(str(first + j) for j in range(len(values)))
    return Number(values, slope, fields=fields, spans_intercept=spans_intercept)


def _inside(x: Number, state: State, extrapolation: str) -> Array | bool:
    """Where a spline is not held constant."""
    return extrapolation == "extend" or (x.value >= state["lower_bound"]) & (x.value <= state["upper_bound"])


def _check_count(keyword: str, count: object, x: Number) -> None:
    if x.value.ndim != 1 or not isinstance(count, int) or count < 1:
        raise ValueError(f"it takes one column, and {keyword} must be a whole number above 0.")
    if not np.isfinite(x.value).all():
        raise ValueError("its argument is not finite in every row.")
    check_size({f"with {keyword}={count}": count}, len(x.value))


STATEFUL: dict[str, Callable[..., Number]] = {
    function.__name__: function for function in (scale, center, standardize, poly, bs, cr, ns)
}
