"""Measures the noise of a function, after More and Wild, "Estimating computational noise" (2011).

The function is sampled along a short line, and what a polynomial leaves over is its noise.
"""

from collections.abc import Callable, Sequence

import numpy as np

from ..model.arrays import EPS, TINY, Array, ArrayOrFloat, ArrayPair, all_true, any_true, finite

Sample = Callable[[Sequence[Array]], Array]  # the outputs at some points, a row for each

# Places on the line. They are uneven, so that no grid of printed digits falls in step with them.
PLACES = np.array([0.0, 0.283, 0.472, 0.739, 1.0, 0.118, 0.371, 0.613, 0.877, 0.194])
FEW = 5  # so many of them show that a function is as clean as rounding allows
FIRST_SPAN = 1e-6  # of the line, as a share of the direction
SHORTER = 10.0  # divides the span, from one line to the next
LONGER = 30.0  # or multiplies it
LINES = 20  # enough shorter ones to reach the last digits of a variable that has become tiny
CLEAN = 50 * EPS  # noise below this share of a function's terms needs no second look
DEVIATIONS = 3.0  # standard deviations in the bound that is returned
LEVEL = 3.0  # estimates of one noise seldom differ by a larger factor
GROSS = 1e-4  # a larger share of an output may be no noise, but a line too long for its units
SMOOTH = 30.0  # a quintic leaves this much less of a smooth function than a cubic does


def _residual_map(places: Array, degree: int) -> Array:
    """The map from samples to a vector whose norm estimates their standard deviation."""
    basis = np.linalg.svd(np.vander(places, degree + 1))[0][:, degree + 1 :]
    return np.asarray(basis.T / basis.shape[1] ** 0.5)


_QUADRATIC = _residual_map(PLACES[:FEW], 2)
_CUBIC = np.pad(_residual_map(PLACES[1:], 3), ((0, 0), (1, 0)))  # x may be just across a kink
_QUINTIC = _residual_map(PLACES, 5)


def noise_level(
    sample: Sample,
    x: Array,
    value: Array,
    terms: ArrayOrFloat,
    direction: Array,
    longest: float,
    lengthen: bool = True,
) -> ArrayPair:
    """A bound on the noise in each output of a function near x.

    Parameters
    ----------
    value, terms
        The outputs at x, and the size of the terms that are known to be summed in them.
    direction
        A move of every variable by about its size.
    longest
        The largest share of `direction` that may be taken.
    lengthen
        Whether to go further for each output that does not change, or only if none does.

    Returns
    -------
    noise, constant
        The bounds, and which outputs never changed, so that nothing is known of their noise.
    """
    origin = np.zeros((1, len(value)))

    def line(span: float, known: Array = origin, count: int = len(PLACES)) -> Array:
        """The changes in the outputs at so many places, of which the first are known."""
        points = list(x + span * PLACES[len(known) : count, None] * direction)
        return np.concatenate((known, sample(points) - value))

    # 1. A few values settle it for a function with no more than rounding.
    span = FIRST_SPAN
    enough = all_true if lengthen else any_true
    changes = line(span, count=FEW)
    clean = CLEAN * (abs(value) + terms + abs(changes).max(axis=0))
    deviation = _deviation(_QUADRATIC, changes)
    if all_true(deviation <= clean) and enough(_varies(changes)):
        return DEVIATIONS * deviation, np.zeros(len(value), bool)

    # 2. Noise stays level as the line is shortened; what curvature or a kink leaves over does not.
    changes = line(span, changes)
    deviation = _deviation(_CUBIC, changes)
    varies = _varies(changes)
    unsettled = ~(deviation <= clean) & (varies | ~np.isfinite(deviation))
    for count in range(1, LINES + 1):
        if not any_true(unsettled):
            break
        changes = line(span / SHORTER**count)
        less = _deviation(_CUBIC, changes)
        level = (less <= LEVEL * deviation) & (deviation <= LEVEL * less)
        level &= less <= GROSS * abs(value)
        unsettled &= (_varies(changes) & ~level) | ~np.isfinite(less)
        deviation = np.where(unsettled, less, deviation)
        unsettled &= ~(less <= clean)

    # 3. Lengthen the line for outputs that are too coarse to change on it.
    changed = varies | (deviation > 0)
    while not enough(varies) and span < longest:
        span = min(LONGER * span, longest)
        changes = line(span)
        if not finite(changes):
            break
        deviation = np.where(varies, deviation, _deviation(_CUBIC, changes))
        changed |= changes.any(axis=0)
        varies |= _varies(changes)
    return DEVIATIONS * np.where(np.isfinite(deviation), deviation, 0.0), ~changed


def roughness(sample: Sample, x: Array, value: Array, move: Array) -> Array:
    """A bound on what small jumps and kinks add to each output between x - move and x + move.

    An adaptive integrator has such, and is smooth on the short lines of `noise_level`.
    """
    changes = sample([x + (2 * t - 1) * move for t in PLACES]) - value
    cubic = _deviation(_CUBIC, changes)
    rough = cubic < SMOOTH * _deviation(_QUINTIC, changes)
    rough &= cubic > CLEAN * abs(changes).max(axis=0)
    return np.where(rough, DEVIATIONS * cubic, 0.0)


def _deviation(residual_map: Array, changes: Array) -> Array:
    """The standard deviation of each output about its polynomial."""
    deviation: Array = np.hypot.reduce(residual_map.dot(changes))
    return deviation * (deviation > TINY)


def _varies(changes: Array) -> Array:
    """Whether each output took at least three values, as it must to show its noise."""
    ordered = np.sort(changes, axis=0)
    return np.asarray(np.add.reduce(ordered[1:] != ordered[:-1]) > 1)
