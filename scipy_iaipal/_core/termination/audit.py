"""Tests a user's prox against its own value."""

import numpy as np

from ..model.arrays import TINY, Array, irregular, largest
from ..model.certificate import Certificate
from ..model.nonsmooth import Nonsmooth

MOVES = 1e-3, 3e-2  # shares of the size of x at which the subgradient inequality is tested
SLACK = 1e-3  # share of the terms of that inequality by which it may fail


def contradiction(h: Nonsmooth, c: Certificate, accuracy: float) -> float:
    """How far h falls below its supposed linearisation near x, beyond what `accuracy` explains."""
    x = c.x
    s = c.subgradient
    value = c.fun - c.point.f
    s_size = largest(s) or largest(c.point.g) or 1.0
    size = largest(x) or 1.0
    step = size / s_size
    worst = 0.0
    step = min(step, 1 / c.penalty) if c.penalty else step
    direction = size * irregular(len(x)) * np.where(s > 0, 1, -1)
    terms = abs(s) + abs(c.point.g)
    for move in (sign * share * direction for share in MOVES for sign in (1, -1)):
        y = h.prox(x + step * s + move, step)
        allowed = SLACK * terms @ abs(y - x) + TINY
        allowed += accuracy * (abs(value) + terms @ (abs(x) + abs(y)) + s_size * size)
        shortfall = value + s @ (y - x) - h.value(y)
        if shortfall > allowed:
            worst = max(worst, shortfall)
    return worst


def is_nonconvex(h: Nonsmooth, start: Array, x: Array) -> bool:
    """Whether h is above one of its chords, or its domain lacks the middle of one.

    The chords join x to points of the domain: at zero, opposite, and in an unrelated direction.
    Errors in the prox cannot cause this finding, since the ends need not be the exact ones.
    """
    size = largest(x) or largest(start) or 1.0
    for target in 0 * x, -x, 4 * size * (irregular(len(x)) - 0.75):
        y = h.prox(target, TINY)
        middle = (x + y) / 2
        chord = (h.value(x) + h.value(y)) / 2
        if h.contains(middle):
            if h.value(middle) > chord + SLACK * abs(chord):
                return True
        elif largest(h.prox(middle, TINY) - middle) > MOVES[1] * size:
            return True
    return False
