"""Anderson acceleration of a fixed-point iteration, of type II."""

import numpy as np

from ...model.arrays import TINY, Array, ArrayPair

MEMORY = 20  # pairs
LEAST_MEMORY = 5  # pairs, however large the problem is
MEMORY_ENTRIES = 4_000_000  # pairs with more numbers cost more time than they save steps
RIDGE = 1e-10  # relative; it keeps the weights bounded when the pairs are dependent


class Anderson:
    """Extrapolates z -> z + r(z) from the last few changes in z and r."""

    def __init__(self, n: int) -> None:
        memory = min(MEMORY, n + 1, max(MEMORY_ENTRIES // (2 * n), LEAST_MEMORY))
        self._images, self._changes = np.zeros((2, memory, n))  # differences of z + r, and of r
        self._gram = np.zeros((memory, memory))
        self.clear()

    def clear(self) -> None:
        """Forget the past, as when the map has changed."""
        self._count = 0
        self.shift()

    def shift(self) -> None:
        """Keep the past changes but not the last point, as when the map has moved by a constant."""
        self._last: ArrayPair | None = None

    def next(self, z: Array, r: Array) -> Array:
        """The combination of images whose combination of residuals is least."""
        image = z + r
        last = self._last
        self._last = image, r
        if last is None:
            self._products = self._changes @ r
            return image
        slot = self._count % len(self._gram)
        self._count += 1
        np.subtract(image, last[0], out=self._images[slot])
        np.subtract(r, last[1], out=self._changes[slot])
        changes = self._changes[: self._count]
        k = len(changes)
        gram = self._gram[:k, :k]
        products = changes @ r
        # The new change is r less the last r, so products with those two give its own, without a
        # further pass over the memory. The ridge is far above what their difference loses.
        gram[slot] = gram[:, slot] = products - self._products[:k]
        gram[slot, slot] = changes[slot] @ changes[slot]
        self._products[:k] = products
        ridge = RIDGE * (gram.diagonal() + r @ r) + TINY
        weights = np.linalg.solve(gram + np.diag(ridge), products)
        return np.asarray(image - weights @ self._images[:k])
