"""Derivatives with error bounds, and the rule that balances truncation against noise."""

from typing import NamedTuple

import numpy as np

from ..model.arrays import CLEAR, EPS, TINY, Array, clip
from . import stencil
from .layout import Layout

WORTHWHILE = 2.0  # a smaller factor on a step is not worth its calls
LONGER = 30.0  # the largest factor on a step in one try
SHORTER = 1e-3  # and the least


class Estimate(NamedTuple):
    """Arrays with a number for each entry of the Jacobian."""

    derivative: Array
    error: Array  # a bound, from truncation and noise
    rounding: Array  # the part of it that is from noise
    curvature: Array  # the second derivative; zero if it is lost in the noise
    changed: Array  # whether the output changed at all

    @classmethod
    def of(cls, offsets: list[Array], changes: list[Array], noise: Array) -> "Estimate":
        """From the changes in the outputs at three offsets, by Newton's divided differences.

        The derivative is that of the parabola through x and the first two nodes. Its truncation
        error is its distance from that of the cubic through all four.
        """
        a, b, c = offsets
        changed = (changes[0] != 0) | (changes[1] != 0) | (changes[2] != 0)
        # The arrays may be large, so few are held at once.
        error = stencil.parabola(a, c, *changes[::2])[1]
        derivative, curvature = stencil.parabola(a, b, *changes[:2])
        error = abs((error - curvature) / (c - b) * (a * b))
        curvature *= 2 * (abs(curvature) * (a * a) > 2 * noise)
        error += EPS * abs(changes[0] / a)  # values far from x have rounding of their own
        ratio = b / a
        rounding = noise * ((abs(ratio) + abs(1 / ratio) + abs(ratio - 1 / ratio)) / abs(b - a))
        error += rounding
        undefined = ~np.isfinite(error)
        error[undefined] = np.inf
        curvature[undefined] = 0.0
        return cls(derivative, error, rounding, curvature, changed)

    @property
    def truncation(self) -> Array:
        """The part of the error that noise cannot explain."""
        return np.asarray(np.maximum(self.error - 3 * self.rounding, 0.0))

    def magnitude(self, distance: Array) -> Array:
        """How large the derivative is known to become within a distance of x."""
        size = abs(self.derivative)
        return np.asarray(np.where(size > self.error, size, 0.0) + abs(self.curvature) * distance)

    def merged(self, other: "Estimate", tried: Array) -> "Estimate":
        """The better of each entry that was `tried` again.

        A step that changed nothing never beats one that found a clear derivative. Nor does a longer
        one that it contradicts: far beyond a small variable's size, a logarithm looks flat.
        """
        mine, theirs = (abs(each.derivative) > CLEAR * each.error for each in (self, other))
        better = (other.error < self.error) & (other.changed | ~mine)
        contradicted = abs(other.derivative) > CLEAR * (abs(self.derivative) + self.error)
        refuted = ~self.changed | (contradicted & (other.rounding > self.rounding))
        better = tried & (better | (theirs & refuted))
        return Estimate(*(np.where(better, new, old) for new, old in zip(other, self, strict=True)))


def output_weights(layout: Layout, magnitude: Array, sizes: Array, pooled: bool) -> Array:
    """One over how much each output varies across the variables' sizes; 0 if it does not."""
    variation = layout.matrix(magnitude).dot(sizes)
    if pooled:
        variation = np.maximum(variation, variation.max())
    return np.where(variation > 0, 1 / variation, 0.0)


def balancing_factor(layout: Layout, estimate: Estimate, weights: Array, noise: Array) -> Array:
    """The factor on each variable's step that would balance its truncation and its noise."""
    # Outputs that show no variation still have a say where no other has.
    weights = np.where(weights > 0, weights, TINY / (noise + TINY))[layout.row]
    rounding = layout.column_max(estimate.rounding * weights)
    truncation = layout.column_max(estimate.truncation * weights)
    factor = np.where(truncation > 0, np.cbrt(rounding / (2 * truncation)), LONGER)
    return clip(factor, SHORTER, LONGER)
