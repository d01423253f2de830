"""A function that returns residuals, as an objective. The residuals are differenced, not f."""

from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..._checks import real_array, sparsity
from ..._core.algorithms.levenberg_marquardt.squares import Linearisation
from ..._core.model.arrays import EPS, Array, finite
from ..._core.model.functions import Errors, Gradient
from ..._core.model.matrix import Matrix
from ..._core.model.status import Status, Stop
from ..calls import Memo, escaping
from ..derivatives import REMEMBERED_ENTRIES, Accuracy
from ..functions import AnyFunction, Functions
from ..matrices import MatrixReader
from ..objective import Objective
from .loss import Loss

LARGEST_OPERATOR = 1 << 22  # entries, up to which an operator is turned into its matrix
MOST = 64  # residuals and Jacobians that are remembered, if they are small


class Residuals(Objective):
    """f = loss(r(x)). `evaluations` leaves out the calls for differences, as SciPy does.

    What `fun` and `jac` return is here the residuals and their Jacobian.
    """

    has_hessian = False
    operator = False  # whether `jac` returns one; a small one is turned into its matrix
    is_complex = False  # whether `fun` is; r then holds its real parts and its imaginary ones
    evaluations = m = 0

    def __init__(
        self, given: Functions, accuracy: Accuracy, loss: Loss, pattern: Any, budget: float
    ) -> None:
        self._wrap(given, accuracy, None)
        self.loss = loss
        self.budget = budget
        first = self._value(self.x0)
        self.m = len(first)
        self._shape = self.m, self.n
        self._read = MatrixReader("the value of `jac`", self._shape, self.work)
        self._values = Memo(2 + _capacity(self.m))
        self._values.put(self.x0, first)
        self._gradients = Memo(4)
        self._losses: Memo[float] = Memo(MOST)
        self._linearisations: Memo[Linearisation] = Memo(_capacity(self.m * self.n))
        if not self.exact:
            if pattern is not None:
                copies = 1 + self.is_complex
                pattern = sparsity(pattern, "`jac_sparsity`", (self.m // copies, self.n))
                pattern = sp.vstack([pattern] * copies)
            self._register_differences(self.m, pooled=True, sparsity=pattern)
            self._differences.known.capacity = self._linearisations.capacity
        elif self.given_derivative(self.x0).explicit:
            self._noise = accuracy.given(self.residuals, self._gradient, "jac[{}, {}]".format)
        else:  # an operator has no entries to test, but the gradient has
            self._register_gradient("(jac.T @ fun)")

    def _value(self, x: Array) -> Array:
        if self.is_excluded(x):
            return np.full(self.m, np.inf)
        self._check_budget()
        value = self.accuracy.notice(self.fun(x))
        self.evaluations += 1
        self._at = x
        self._jac_called = False
        if not self.m and np.iscomplexobj(value):
            self.is_complex = True
            value = _in_parts(np.ravel(value))
            self.fun.function = partial(_parts_of_value, self.fun.function)
        r = self.fun.checked(value)
        if not self.m and (np.ndim(value) > 1 or not len(r)):
            raise ValueError(f"`fun` must return a non-empty vector, not shape {np.shape(value)}")
        return r

    def _check_budget(self) -> None:
        if self.evaluations >= self.budget:
            raise Stop(Status.MAXFEV)

    def _note_sample(self, x: Array, value: Array) -> None:
        # A robust loss is dear, so it waits for the error-controlled differences near the end.
        due = self.loss.rho is None or self.accuracy.controlled
        if due and x.dtype.kind == "f":  # a complex step is no point of the problem
            self.work.note_value(x, self.loss.value(value))

    residuals = Objective.value  # r(x)

    def sample(self, x: Array) -> Array:
        """r at a guess of ours, or NaN if it fails. With no `jac` it counts as a difference's."""
        return self._values.get(x, self._sample)  # type: ignore[no-any-return]

    def _sample(self, x: Array) -> Array:
        if self.is_excluded(x):
            return np.full(self.m, np.nan)
        self._check_budget()
        self._count_samples(1)
        self.evaluations += self.exact
        fun = self.fun
        return fun.checked(escaping(_or_nan, fun.function, self.m, x.copy(), *fun.args))

    def forgive(self) -> None:
        """Let the model fail anywhere from now on, since the fit has an ending to go back to."""
        self.fun.function = partial(_or_nan, self.fun.function, self.m)

    def value(self, x: Array) -> float:
        """f(x)."""
        value = self._losses.get(x, lambda _: self.loss.value(self.residuals(x)))
        self.work.note_value(x, value)
        return value

    def _checked(self, gradient: Any) -> Matrix:
        J = self._read(self.accuracy.notice(_in_parts(gradient) if self.is_complex else gradient))
        if J.explicit:
            return J
        self.operator = True
        return Matrix(J.array()) if J.m * J.n <= LARGEST_OPERATOR else J

    def _linearise(self, x: Array, probe: bool = False) -> Linearisation:
        r = self.residuals(x)
        if self.exact:
            J = self.given_derivative(x)
            errors = self._noise.errors(x) if J.explicit else None
        else:
            J, errors = self._by_differences(x, r, probe)
        return Linearisation(r, J, errors, *self.loss.derivatives(r))

    def skip_errors(self, x: Array) -> None:
        """Let differences at x go without error bounds, unless those are due."""
        if self.accuracy.uncontrolled and not self.accuracy.noisy:
            self.work.count_gradient()
            found = self._differences.by_scheme(x, self.residuals(x), bounded=False)
            if found[0].is_finite():
                self._differences.known.put(x, found)

    def linearisation(self, x: Array) -> Linearisation:
        """That from which the gradient at x was last taken."""
        return self._linearisations.get(x, self._linearise)

    def gradient(self, x: Array, probe: bool = False) -> Gradient:
        """The gradient, with its errors if it has any. A point `probe` is not on the path."""
        if not probe:
            self.accuracy.domain.visit(x)
        lin = self._linearise(x, probe)
        g = lin.J.tdot(lin.derivatives)
        if finite(g) and not probe:
            self._linearisations.replace(x, lin)
        errors = _errors_of_sum(lin) if lin.J.explicit else self._noise.errors(x)
        return g, errors


def _in_parts(A: Any) -> Any:
    """The real part of a vector or a matrix, over its imaginary part."""
    if sp.issparse(A):
        return sp.vstack([A.real, A.imag])
    A = real_array(A, "the value of `fun` or `jac`", True, True)
    return np.concatenate((A.real, A.imag))


def _parts_of_value(fun: AnyFunction, *args: Any) -> Any:
    return _in_parts(np.ravel(fun(*args)))


def _or_nan(fun: AnyFunction, m: int, *args: Any) -> Any:
    with suppress(ArithmeticError, AssertionError, ValueError, Warning):
        return fun(*args)
    return np.full(m, np.nan)


def weighted_jacobian(lin: Linearisation, J: Matrix | None = None) -> Matrix:
    """J, with row factors for which J'J is the Gauss-Newton Hessian, kept positive.

    By default it is the linearisation's own.
    """
    return (J or lin.J).scaled(np.sqrt(np.maximum(lin.curvatures, EPS)))


def _capacity(size: int) -> int:
    return min(1 + REMEMBERED_ENTRIES // size, MOST)


def _errors_of_sum(lin: Linearisation) -> Errors | None:
    """Bounds for f, from those for the residuals and their Jacobian."""
    errors = lin.errors
    if errors is None:
        return None
    # The size of df/dr, and the error in it.
    size = abs(lin.derivatives)
    error = np.maximum(abs(lin.curvatures), lin.weights) * errors.noise
    noise = (size + error / 2).dot(errors.noise)
    in_gradient = errors.jacobian.tdot(size + error) + lin.J.abs_tdot(error)
    curvature = None
    if errors.curvature is not None:
        # H_jj is sum_i loss''_i J_ij^2 + loss'_i d2r_i. Only the size of d2r_i is known, so all of
        # it counts against the first sum, as do the errors in J.
        in_squares = 2 * Matrix(lin.J.data * errors.jacobian.data).abs_tdot(lin.curvatures)
        first = abs(lin.J.mapped(np.square).tdot(lin.curvatures))
        least = first - in_squares - errors.curvature.tdot(size)
        curvature = Matrix(np.maximum(least, 0.0)[None])
    return Errors(np.array([noise]), Matrix(in_gradient[None]), curvature)
