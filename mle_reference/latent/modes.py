"""The conditional modes of latent normal variables: Newton's method with step halving, and a scan for second modes.

The log density of the standardised variables θ, given the data, is g(θ) = Σ w ℓ − |θ|²/2. If every row's ℓ is concave
in its predictor, g has one mode. An inflated zero or a cauchit rating is not concave, and can give it a second.
"""

from typing import NamedTuple, Protocol

import numpy as np

from mle_reference.arrays import Array, floats
from mle_reference.latent.block import Block

_MOST_HALVINGS = 100
_ROUNDING = 1e-11  # the share of g by which a step may seem to lower it
# Prior standard deviations from the known mode, in whole SIMD vectors. A mode that is far off is about as wide as that.
_SCAN = np.concatenate([[-7, -6, -5, -4], np.arange(-6, 7) / 2, [4, 5, 6]])
_SCANNED_ROWS = 250  # in one call to the response, whose arrays then stay in the cache


class Density(Protocol):
    """The g of many independent units, such as clusters."""

    def evaluate(self, theta: Array) -> Array:
        """Move to θ, and give each unit's g there."""

    def newton_step(self) -> tuple[Array, float]:
        """The step from the last θ, and how far the worst unit is from its mode, or NaN if there is no step.

        Where g is not concave, some positive curvature stands in for its own, so that the step leads uphill.
        """


def find_modes(
    density: Density,
    theta: Array,
    tol: float,
    *,
    units: Array | slice = slice(None),
    steps: int = 200,
    slack: float = 0.0,
) -> tuple[Array, bool]:
    """Search from θ until no unit is further than ``tol``. Gives the point last evaluated, and whether all arrived.

    ``units`` has the unit of each entry along θ's last axis, unless g broadcasts against θ. Where g is
    only approximate, a step may seem to lower it by the ``slack``.
    """
    value = density.evaluate(theta)
    for _ in range(steps):
        step, decrement = density.newton_step()
        if not decrement > tol:
            return theta, decrement <= tol
        lowest = value - slack - _ROUNDING * (1 + np.abs(value))
        for _ in range(_MOST_HALVINGS):
            trial = theta + step
            value = density.evaluate(trial)
            if (rose := value >= lowest).all():
                break
            step = np.where(rose[units], step, step / 2)
        else:
            return trial, False
        theta = trial
    return theta, False


class SecondModes(NamedTuple):
    moves: Array  # (effects, units): the way from the known mode to the second, or 0
    gains: Array  # how much higher g is there, or −inf where there is no second mode


def second_modes(block: Block, shift: Array, weights: Array, units: Array, v: Array, mode: Array) -> SecondModes:
    """Scan each unit's g along the line through its mode that moves its rows' predictors most, on average.

    The units' effects have the (effects, units) ``mode`` and the (effects, rows) loads ``v``. All other effects are
    held. ``units`` has each row's unit, and ``shift`` what all the effects add to its predictor.
    """
    line = floats([np.bincount(units, weights * loads) for loads in v])
    line[:, ~line.any(axis=0)] = 1.0
    line /= np.linalg.norm(line, axis=0)
    rates, logs = (v * line[:, units]).sum(axis=0), np.empty((len(_SCAN), len(units)))
    for start in range(0, len(units), _SCANNED_ROWS):
        rows = slice(start, start + _SCANNED_ROWS)
        shifts = floats(shift[rows, None] + rates[rows, None] * _SCAN)
        firsts = np.empty((len(shifts), 1 + len(block.direction), len(_SCAN)))
        block.cells.at_nodes(start, shifts, firsts, np.empty((len(shifts), 0, len(_SCAN))))
        logs[:, rows] = weights[rows] * firsts[:, 0].T
    heights = np.array([np.bincount(units, own) for own in logs])
    heights -= ((mode * line).sum(axis=0) + _SCAN[:, None]) ** 2 / 2

    around = np.pad(heights, ((1, 1), (0, 0)), constant_values=-np.inf)
    is_second = (heights > around[:-2]) & (heights > around[2:]) & (_SCAN != 0)[:, None]
    gains = np.where(is_second, heights - heights[_SCAN == 0], -np.inf)
    return SecondModes(line * _SCAN[gains.argmax(axis=0)] * is_second.any(axis=0), gains.max(axis=0))
