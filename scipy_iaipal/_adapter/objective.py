"""The user's `fun`, `jac`, `hess` and `hessp` as one counted, checked objective."""

from functools import partial
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from .._checks import matrix, vector
from .._core.arrays import Array, clip, irregular, largest
from .._core.status import Status, Stop
from .._core.work import Work
from .calls import Memo, UserFunction
from .differences import Differences

REMEMBERED_VALUES = 1000
REMEMBERED_ENTRIES = 1 << 16  # of gradients; the last four are always kept
AGREEMENT = 1e-4  # relative difference at which `check_gradient` complains
NAMED = 5


class Objective:
    """f and its derivatives. `jac` is a callable, True if `fun` returns both, or else absent."""

    def __init__(
        self,
        fun: Any,
        jac: Any,
        hess: Any,
        hessp: Any,
        args: tuple[Any, ...],
        differences: Differences,
        work: Work,
    ) -> None:
        if type(fun).__name__ == "MemoizeJac" and getattr(jac, "__self__", None) is fun:
            # This is how `minimize` passes jac=True. Its cache holds one point, and ours more.
            fun, jac = partial(_value_and_gradient, fun, jac), True
        self.fun = UserFunction(fun, "`fun`", args)
        self.both = jac is True
        self.jac = UserFunction(jac, "`jac`", args) if callable(jac) else None
        self.hess = UserFunction(hess, "`hess`", args) if callable(hess) else None
        self.hessp = None if hessp is None else UserFunction(hessp, "`hessp`", args)
        self.has_hessian = self.hess is not None or self.hessp is not None
        self.exact = self.both or self.jac is not None
        self.differences, self.work, self.n = differences, work, len(differences.lower)
        differences.needed |= not self.exact
        self._values: Memo[float] = Memo(REMEMBERED_VALUES)
        self._differenced_gradients: Memo[tuple[Array, float]] = Memo(4)
        self._gradients: Memo[Array] = Memo(max(4, REMEMBERED_ENTRIES // self.n))

    def value(self, x: Array) -> float:
        """f(x)."""
        return self._values.get(x, self._value)

    def _value(self, x: Array) -> float:
        self.work.count_values()
        value = self.fun(x)
        if self.both:
            if not (isinstance(value, tuple | list) and len(value) == 2):
                raise ValueError("`fun` must return (value, gradient) when `jac` is True")
            value, gradient = value
            self._gradients.get(x, lambda _: self._checked(gradient))
        if isinstance(value, float):
            return float(value)
        return float(vector(self.differences.notice(value), "the value of `fun`", 1)[0])

    def gradient(self, x: Array) -> tuple[Array, float]:
        """The gradient and its rounding noise."""
        if self.exact:
            if self.both:
                self.work.count_gradient()
            return self._gradients.get(x, self._gradient), 0.0
        return self._differenced_gradients.get(
            x, self._differenced_gradient, self.differences.scheme
        )

    def _differenced_gradient(self, x: Array) -> tuple[Array, float]:
        self.work.count_gradient()
        slopes, noise = self._differenced(x, self.fun)
        return slopes, largest(noise)

    def _gradient(self, x: Array) -> Array:
        if self.jac is None:
            self._value(x)
            return self._gradients.get(x, self._gradient)
        self.work.count_gradient()
        return self._checked(self.jac(x))

    def _checked(self, gradient: Any) -> Array:
        return vector(self.differences.notice(gradient), "the gradient from `jac`", self.n)

    def _differenced(self, x: Array, fun: UserFunction) -> tuple[Array, Array]:
        value = np.array([self.value(x)])
        J, noise = self.differences.jacobian(fun, x, value, self.work.count_values)
        return J[0], noise

    def hessian(self, x: Array) -> Any:
        """The Hessian, as a matrix or an operator."""
        if self.hess is not None:
            self.work.nhev += 1
            return checked_hessian(self.hess(x), "the Hessian from `hess`", self.n)

        def product(p: Array) -> Array:
            assert self.hessp is not None
            self.work.nhev += 1
            return vector(self.hessp(x, p.flatten()), "the product from `hessp`", self.n)

        return LinearOperator((self.n, self.n), product, dtype=float)

    def check_gradient(self, x: Array) -> None:
        """Stop the run, naming the components, if the gradient disagrees with differences."""
        if not self.exact:
            return
        given, fun = self.gradient(x)[0], self.fun
        if self.both:
            fun = UserFunction(lambda y: self.fun(y)[0], "`fun`")
        slopes, noise = self._differenced(x, fun)
        allowed = AGREEMENT * (abs(given) + abs(slopes) + AGREEMENT * largest(slopes)) + 100 * noise
        wrong = (abs(given - slopes) > allowed) & (self.differences.lower < self.differences.upper)
        if wrong.any():
            wrong &= abs(given - slopes) > allowed + self._truncation(x)
        if wrong.any():
            index = np.flatnonzero(wrong)
            shown = [f"jac[{i}] = {given[i]:.6g} against {slopes[i]:.6g}" for i in index[:NAMED]]
            more = f", and {len(index) - NAMED} more" if len(index) > NAMED else ""
            raise Stop(Status.WRONG_GRADIENT, f"Components: {', '.join(shown)}{more}.")

    def _truncation(self, x: Array) -> Array:
        """A generous bound on the differences' own error, which matters at a zero gradient."""
        lower, upper = self.differences.lower, self.differences.upper
        step = AGREEMENT**1.5 * np.where(x != 0, abs(x), 1.0) * irregular(self.n)
        near = clip(x + np.where(x + step <= upper, step, -step), lower, upper)
        return np.asarray(abs(self.gradient(near)[0] - self.gradient(x)[0]) + 1e-10 * (x == 0))


def _value_and_gradient(fun: Any, jac: Any, x: Array, *args: Any) -> tuple[Any, Any]:
    return fun(x.copy(), *args), jac(x, *args)


def checked_hessian(value: Any, name: str, n: int) -> Any:
    """An n x n matrix or operator."""
    hessian = value if isinstance(value, LinearOperator) else matrix(value, name)
    if hessian.shape != (n, n):
        raise ValueError(f"{name} must have shape ({n}, {n}), but has shape {hessian.shape}")
    return hessian
