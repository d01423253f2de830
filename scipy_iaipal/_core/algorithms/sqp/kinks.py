"""Finds kinks from the rejected trials of a line search.

The remainder of a function beyond its linearisation falls as the square of the step if it is
smooth, and only as the step if it has a kink just ahead.
"""

import numpy as np

from ...model.arrays import CLEAR, ROUNDING, Array, ArrayPair, largest
from ...model.iterate import JUMP
from .state import State

SHORTER = 20.0  # a trial this much shorter than another, and than x, can show a kink


def kinks_along(state: State, rejected: list[ArrayPair], f_noise: float) -> Array | None:
    """For each constraint and then f, whether its remainders show a kink.

    `rejected` holds the scaled step (n,) and the remainders (m + 1,) of each trial, longest first.
    The result is None if the trials are too few or too long to tell.
    """
    if len(rejected) < 2:
        return None
    scaled = state.scaled
    point = state.point
    size = state.size
    lengths = np.array([largest(step) for step, _ in rejected])
    if lengths[-1] > min(lengths[0], size) / SHORTER:
        return None
    remainders = np.array([remainder for _, remainder in rejected])
    noise = point.constraint_noise() / scaled.norms[: scaled.m] + ROUNDING * size
    clear = abs(remainders) > CLEAR * np.append(noise, f_noise)
    # For each function, its shortest trial that is clear of noise, and one that is far longer.
    near = len(lengths) - 1 - clear[::-1].argmax(axis=0)
    far = np.count_nonzero(lengths[:, None] >= SHORTER * lengths[near], axis=0) - 1
    rates = remainders / lengths[:, None]
    rate, far_rate = rates[[near, far], np.arange(len(near))]
    gradient_sizes = np.append(np.ones(scaled.m), largest(state.g))
    kinked = (abs(rate) > JUMP * gradient_sizes) & (3 * abs(rate) > abs(far_rate))
    kinked &= clear.any(axis=0) & (far >= 0) & (SHORTER * lengths[near] <= size)
    # An entropy looks like a kink to a variable that leaves its bound.
    room = state.problem.h.room(point.x) / scaled.scale
    kinked[-1] &= 0 < rate[-1] < 3 * far_rate[-1] and (abs(rejected[near[-1]][0]) <= room).all()
    return np.asarray(kinked)
