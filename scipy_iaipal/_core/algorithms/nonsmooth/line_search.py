"""A line search by values alone, for the Goldstein conditions on the l1 merit function.

For a convex function they imply the weak Wolfe conditions, which nonsmooth BFGS needs: the step
must cross the kink that limits it, so that the update learns of that kink.
"""

import numpy as np

from ...model.arrays import NOISE, Array
from .state import State
from .subproblem import Solution

LEAST = 1e-4  # share of the predicted decrease from which a step is taken,
MOST = 0.7  # and up to which
FACTOR = 3.0  # between trial lengths, until they bracket such a step
TRIALS = 60
GROWTH = 1.02  # a longer trial must predict so much more, or limits have blocked it
# From a point on a kink every step may rise, and B must still learn of that kink.
SHORT = 0.1  # so a step of this length
RISE = 0.1  # may rise by this share of the tolerance


def line_search(state: State, qp: Solution) -> Array:
    """The next iterate; x itself if none is found."""
    noise = NOISE * state.noise
    slack = RISE * min(state.tolerance, state.decrease)
    found = state.centre.x
    low = 0.0
    high = np.inf
    before = 0.0
    length = min(1.0, FACTOR * state.reach(qp.d))
    for _ in range(TRIALS):
        longer, share = (state.step(length), 1.0) if length > 1 else (qp, length)
        trial = state.along(longer, share)
        predicted = share * state.predicted(longer)
        if np.array_equal(trial, state.centre.x) or (low and predicted > GROWTH * before):
            break
        rise = state.rise(trial)
        if not rise <= LEAST * predicted + noise + slack * (length < SHORT):
            high = length
        else:
            found = trial
            low = length
            before = predicted
            if rise >= MOST * predicted - noise:
                break
        length = FACTOR * low if high == np.inf else (low + high) / 2 if low else high / FACTOR
    return found
