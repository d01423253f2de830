"""Difference formulas on plain arrays, with nodes that stay inside the bounds."""

import numpy as np

from ..model.arrays import Array, ArrayPair, all_true, clip

# Three nodes, in steps from x. The third central one is uneven, so as to round differently.
CENTRAL = np.array([[1], [-1], [1.7]])
ONE_SIDED = np.array([[1], [2], [3]])


def forward_node(x: Array, step: Array, lower: Array, upper: Array) -> Array:
    """x + step, or x - step where there is more room below."""
    upward = upper - x >= np.minimum(step, x - lower)
    return clip(x + np.where(upward, step, -step), lower, upper)


def nodes(x: Array, step: Array, lower: Array, upper: Array) -> Array:
    """Three nodes for each variable, of shape (3, n): central, or one-sided beside a bound."""
    above = upper - x
    below = x - lower
    least = np.minimum(above, below)
    if all_true(least >= 3 * step):
        return np.asarray(x + CENTRAL * step)
    room = np.maximum(above, below)
    central = (least >= step) & (room >= CENTRAL[-1] * step)
    sign = np.where(above >= np.minimum(3 * step, room), 1.0, -1.0)
    step = sign * np.where(central, step, np.minimum(step, room / 3))
    multiples = np.where(central, CENTRAL, ONE_SIDED)
    return clip(x + multiples * step, lower, upper)


def parabola(a: Array, b: Array, change_a: Array, change_b: Array) -> ArrayPair:
    """The first derivative and half the second at 0, from the changes at the offsets a and b."""
    secant = change_a / a
    half = (change_b / b - secant) / (b - a)
    return secant - a * half, half
