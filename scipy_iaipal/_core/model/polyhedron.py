"""The terms h that a QP can hold: a box, an l1 norm and simplices."""

from dataclasses import dataclass

import numpy as np

from .arrays import Array, ArrayOrFloat, ArrayPair, any_true, clip


@dataclass(frozen=True, slots=True)
class Polyhedron:
    """h(x) = weights . |x - center| on lower <= x <= upper, where some groups have fixed sums."""

    lower: Array
    upper: Array
    weights: Array | None = None
    sums: tuple[tuple[Array, float], ...] = ()  # (indices, total); their lower bounds are finite
    center: ArrayOrFloat = 0.0

    @property
    def groups(self) -> list[Array]:
        """The indices of the variables in each fixed sum."""
        return [group for group, _ in self.sums]

    def value(self, x: Array) -> float:
        """h at a point of its domain."""
        return 0.0 if self.weights is None else float(self.weights.dot(abs(x - self.center)))

    def prox(self, x: Array, step: ArrayOrFloat) -> Array:
        """The proximal point."""
        if self.weights is not None:
            x = shrink(x, step * self.weights, self.center)
        y = clip(x, self.lower, self.upper)
        for group, total in self.sums:
            y[group] = project_on_sum(x[group], self.lower[group], self.upper[group], total)
        return y

    def nearest_subgradient(self, x: Array, target: Array) -> Array:
        """The element of the separable part's subdifferential at x that is nearest `target`."""
        if self.weights is None:
            on_lower = x <= self.lower
            on_upper = x >= self.upper
            if not (any_true(on_lower) or any_true(on_upper)):
                return np.zeros(len(x))
            return np.where(np.where(target < 0, on_lower, on_upper), target, 0.0)
        return clip(target, *self.subdifferential(x))

    def subdifferential(self, x: Array) -> ArrayPair:
        """The least and the largest subgradient of the separable part, in each variable."""
        least, most = self.l1_subdifferential(x)
        return np.where(x <= self.lower, -np.inf, least), np.where(x >= self.upper, np.inf, most)

    def l1_subdifferential(self, x: Array) -> ArrayPair:
        """The same for the l1 term alone."""
        w = 0.0 if self.weights is None else self.weights
        return np.where(x > self.center, w, -w), np.where(x < self.center, -w, w)

    def on_kink(self, x: Array) -> Array:
        """Which variables are at the center of an l1 term."""
        return np.asarray((x == self.center) & (self.weights is not None and self.weights > 0))

    def restore_sums(self, x: Array) -> None:
        """Make the sums exact in place, moving no variable off a bound unless it must."""
        for group, total in self.sums:
            inside = group[(x[group] > self.lower[group]) & (x[group] < self.upper[group])]
            rest = total - (x[group].sum() - x[inside].sum())
            if self.lower[inside].sum() < rest < self.upper[inside].sum():
                x[inside] = project_on_sum(x[inside], self.lower[inside], self.upper[inside], rest)
            elif x[group].sum() != total:
                x[group] = project_on_sum(x[group], self.lower[group], self.upper[group], total)


def shrink(x: Array, amount: ArrayOrFloat, center: ArrayOrFloat) -> Array:
    """Soft thresholding: the prox of `amount` times the l1 distance from `center`."""
    return clip(np.asarray(center), x - amount, x + amount)


def project_on_simplex(x: Array, total: float) -> Array:
    """The nearest point with y >= 0 and sum(y) = total; NaN if there is none."""
    top = x.max()
    if not np.isfinite(top):
        return np.full(len(x), np.nan)
    x = x - top  # the answer ignores a shift, and a large one would swamp `total`
    ordered = np.sort(x)[::-1]
    shifts = (np.cumsum(ordered) - total) / np.arange(1, len(x) + 1)
    return np.asarray(np.maximum(x - shifts[np.flatnonzero(ordered >= shifts)[-1]], 0.0))


def project_on_sum(x: Array, lower: Array, upper: Array, total: float) -> Array:
    """The nearest point with lower <= y <= upper and sum(y) = total."""
    y = lower + project_on_simplex(x - lower, max(total - lower.sum(), 0.0))
    capped = np.zeros(len(x), bool)
    # Capping a variable only raises the others, so one that is over its cap stays capped.
    while (over := y > upper).any():
        capped |= over
        y[capped] = upper[capped]
        rest = ~capped
        if rest.any():
            spare = max(total - upper[capped].sum() - lower[rest].sum(), 0.0)
            y[rest] = lower[rest] + project_on_simplex(x[rest] - lower[rest], spare)
    return y
