"""The losses of SciPy's `least_squares`: f = scale^2 / 2 * sum rho((r / scale)^2)."""

from typing import Any

import numpy as np
from scipy.linalg.blas import ddot

from ..._checks import choice, number, real_array, wrong_shape
from ..._core.model.arrays import Array, finite
from ..._core.model.work import Work
from ..calls import UserFunction

# Each function gives rho(z) and its first two derivatives.


def _soft_l1(z: Array) -> Any:
    root = np.sqrt(1 + z)
    return 2 * z / (root + 1), 1 / root, -0.5 / root**3


def _huber(z: Array) -> Any:
    root = np.sqrt(np.maximum(z, 1.0))
    return np.where(z > 1, 2 * root - 1, z), 1 / root, (z > 1) * -0.5 / root**3


def _cauchy(z: Array) -> Any:
    first = 1 / (1 + z)
    return np.log1p(z), first, -(first**2)


def _arctan(z: Array) -> Any:
    first = 1 / (1 + z * z)
    return np.arctan(z), first, -2 * z * first**2


# The plain sum of squares needs no function.
LOSSES = {
    "linear": None,
    "soft_l1": _soft_l1,
    "huber": _huber,
    "cauchy": _cauchy,
    "arctan": _arctan,
}


class Loss:
    """A checked `loss` with its `f_scale`."""

    def __init__(self, loss: Any, scale: Any, work: Work) -> None:
        if callable(loss):
            self.rho: Any = UserFunction(loss, "`loss`", work.check_time)
        else:
            self.rho = LOSSES[choice(loss, "`loss`, unless callable,", tuple(LOSSES))]
        self.scale = 1.0 if self.rho is None else number(scale, "f_scale", above=0)

    def _at(self, z: Array) -> Array:
        rho = real_array(self.rho(z), "the value of `loss`", True)
        if rho.shape != (3, len(z)):
            raise wrong_shape("the value of `loss`", (3, len(z)), rho.shape)
        return rho

    def value(self, r: Array) -> float:
        """f. A bounded loss must not hide a residual that is infinite."""
        if self.rho is None or not finite(r):
            return float(ddot(r, r)) / 2  # unlike NumPy's product, it overflows in silence
        with np.errstate(all="ignore"):
            return self.scale**2 / 2 * float(self._at((r / self.scale) ** 2)[0].sum())

    def derivatives(self, r: Array) -> tuple[Array, ...]:
        """The `derivatives`, `curvatures`, `weights` and `roots` of a `Linearisation`."""
        if self.rho is None:
            ones = np.ones(len(r))
            return r, ones, ones, ones
        z = (r / self.scale) ** 2
        _, first, second = self._at(z)
        weights = np.maximum(first, 0.0)
        return first * r, first + 2 * second * z, weights, np.sqrt(weights)
