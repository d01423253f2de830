"""The user's `fun`, `jac`, `hess` and `hessp` as one counted, checked objective."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from .._checks import choice, vector
from .._core.model.arrays import Array
from .._core.model.functions import Gradient, Jacobian
from .._core.model.matrix import Matrix
from .._core.model.status import Status, Stop
from .calls import Memo, Outputs, UserFunction
from .derivatives import REMEMBERED_ENTRIES, Accuracy, Differenced
from .functions import Functions
from .matrices import HessianReader
from .options import SCHEMES, check_derivative

REMEMBERED_VALUES = 1000


class Objective:
    """f and its derivatives. `jac` is a callable, True if `fun` returns both, or else absent."""

    # Told before f is differenced at a point, it returns the constraints that are due there too.
    constraints_due: Callable[[Array, bool], list[Differenced]] | None = None

    _at: Array | None = None  # where `fun` was called last, if not for a difference
    _jac_called = False  # whether `jac` has been called since

    def __init__(self, given: Functions, accuracy: Accuracy) -> None:
        _, args, jac, hess, hessp, _ = given
        if not callable(jac):
            choice(jac, "`jac`, unless callable,", (None, True, False, *SCHEMES))
        check_derivative(hess, "`hess`")
        self._wrap(given, accuracy, 1)
        count = self.work.count_hessian
        self.hess = UserFunction(hess, "`hess`", count, args) if callable(hess) else None
        self.hessp: Any = None if hessp is None else UserFunction(hessp, "`hessp`", count, args)
        self.has_hessian = bool(self.hess or self.hessp)
        self._values: Memo[Any] = Memo(REMEMBERED_VALUES)  # what `fun` and `jac` have returned
        self._gradients: Memo[Any] = Memo(max(4, REMEMBERED_ENTRIES // self.n))
        self._shape: Any = self.n  # of the value of `jac`
        self._read_hessian = HessianReader("the Hessian from `hess`", (self.n,) * 2, self.work)
        if self.exact:
            self._register_gradient("jac")
        else:
            self._register_differences(1, objective=True)

    def _wrap(self, given: Functions, accuracy: Accuracy, size: int | None) -> None:
        """Take over `jac` and `fun`, which returns `size` values if that is known."""
        fun, args, jac, *_ = given
        self.accuracy = accuracy
        self.work = work = accuracy.work
        self.x0 = accuracy.domain.x0
        self.n = len(self.x0)
        self.fun = UserFunction(fun, "`fun`", work.count_values, args, size)
        self.jac = UserFunction(jac, "`jac`", work.count_gradient, args) if callable(jac) else None
        self.both = jac is True
        self.exact = self.both or callable(jac)

    def _register_gradient(self, name: str) -> None:
        """Have the given gradient, which messages call by this name, watched for errors."""
        self._noise = self.accuracy.given(
            lambda x: np.array([self.value(x)]),
            lambda x: Matrix(self.gradient(x, probe=True)[0][None]),
            lambda _, column: f"{name}[{column}]",
        )

    def _register_differences(self, m: int, **own: Any) -> None:
        """Have the m values of `fun` differenced, with these settings."""
        outputs = Outputs((self.fun,))
        self._differences = Differenced(self.accuracy, outputs, m, self._count_samples, **own)
        self._differences.batches.note = self._note_sample

    def visit(self, x: Array, with_jac: bool = False) -> None:
        """Leave the user's model at x, by calling `fun` unless its last call was there.

        Constraints and derivatives may read the model's state and ignore their argument. The
        constraints' Jacobians may also rely on `jac`, which is called too if `with_jac`.
        """
        if not self._is_at(x):
            self._values.put(x, self._value(x))
        if with_jac and self.jac and not self._jac_called:
            self._gradients.put(x, self._gradient(x))

    def finish(self, x: Array) -> Any:
        """f at the point that is returned, which gets the call that the budget held back."""
        self.work.maxfev += 1
        with suppress(Stop):
            self.visit(x)
        with suppress(Stop):  # the value may be known, though the call was refused
            return self.value(x)
        return np.nan

    def is_excluded(self, x: Array) -> bool:
        """Whether x is outside the constraints that are kept feasible, where nothing is called."""
        excluded = self.accuracy.domain.excluded
        return excluded is not None and excluded(x)

    def _is_at(self, x: Array) -> bool:
        return self._at is x or (self._at is not None and not np.count_nonzero(self._at != x))

    def _count_samples(self, count: int) -> None:
        self.work.count_values(count)
        self._at = None

    def _note_sample(self, x: Array, value: Array) -> None:
        if x.dtype.kind == "f":  # a complex step is no point of the problem
            self.work.note_value(x, value[0])

    def value(self, x: Array) -> Any:
        """f(x)."""
        return self._values.get(x, self._value)

    def _value(self, x: Array) -> Any:
        if self.is_excluded(x):
            return np.inf
        value = self.fun(x)
        self._at = x
        self._jac_called = False
        if self.both:
            if not (isinstance(value, tuple | list) and len(value) == 2):
                raise ValueError("`fun` must return (value, gradient) when `jac` is True")
            value, gradient = value
            self._gradients.put(x, self._checked(gradient))
        if not isinstance(value, float):
            value = self.fun.checked(self.accuracy.notice(value))[0]
        self.work.note_value(x, value)
        return float(value)

    def gradient(self, x: Array, probe: bool = False) -> Gradient:
        """The gradient, with its errors if it has any. A point `probe` is not on the path."""
        if not probe:
            self.accuracy.domain.visit(x)
        if self.exact:
            if self.both:
                self.work.count_gradient()
            return self.given_derivative(x), self._noise.errors(x)
        J, errors = self._by_differences(x, np.array([self.value(x)]), probe)
        return J.data[0], errors

    def _by_differences(self, x: Array, value: Array, probe: bool) -> Jacobian:
        """The Jacobian of what `fun` returns."""

        def compute(x: Array) -> Jacobian:
            due = self.constraints_due(x, probe) if self.constraints_due else []
            self.work.count_gradient()
            return self._differences.at(x, value, probe, due)

        return compute(x) if probe else self._differences.known.get(x, compute)

    def given_derivative(self, x: Array) -> Any:
        """The value of `jac`."""
        return self._gradients.get(x, self._gradient)

    def _gradient(self, x: Array) -> Any:
        if self.is_excluded(x):
            return self._checked(np.full(self._shape, np.nan))
        if self.jac is None:
            self._value(x)
            return self.given_derivative(x)
        self.visit(x)
        gradient = self._checked(self.jac(x))
        self._jac_called = True
        return gradient

    def _checked(self, gradient: Any) -> Any:
        return vector(self.accuracy.notice(gradient), "the gradient from `jac`", self.n)

    def hessian(self, x: Array) -> Any:
        """The Hessian, as a matrix or an operator."""
        if self.hess:
            self.visit(x)
            return self._read_hessian(self.hess(x))

        def product(p: Array) -> Array:
            self.visit(x)
            return vector(self.hessp(x, p.flatten()), "the product from `hessp`", self.n)

        return LinearOperator((self.n, self.n), product, dtype=float)

    def check_gradient(self, x: Array) -> None:
        """Stop the run, naming the entries, if any given derivative disagrees with differences."""
        if found := self.accuracy.contradiction(x, strictly=True):
            raise Stop(Status.WRONG_GRADIENT, found)
