"""A problem's parts as functions of (x, r), where r is a vector of further variables.

Feasibility restoration adds such variables, and so do terms of h that have no cheap prox in x.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from .arrays import Array
from .functions import Accuracy, ConstraintFunctions, Errors, Jacobian
from .matrix import DENSE_VARIABLES, Matrix, operator


def between(left: Any, middle: Any, right: Any) -> Any:
    """The product of a matrix or an operator with sparse matrices on either side."""
    form = aslinearoperator if isinstance(middle, LinearOperator) else sp.csr_array
    return form(left) @ middle @ form(right)


def widened(matrix: Matrix, k: int, columns: Any = None) -> Matrix:
    """The matrix with k more columns: zeros, or for an explicit one these sparse `columns`."""
    m = matrix.m
    n = matrix.n
    if not matrix.explicit:
        return operator(
            (m, n + k), lambda x: matrix.dot(x[:n]), lambda y: np.pad(matrix.tdot(y), (0, k))
        )
    columns = sp.csr_array((m, k)) if columns is None else columns
    if matrix.dense and min(m, k) <= max(n, DENSE_VARIABLES):
        return Matrix(np.hstack((matrix.data, columns.toarray())))
    return Matrix(sp.csr_array(sp.hstack((sp.csr_array(matrix.data), columns))))


def widened_errors(errors: Errors | None, k: int) -> Errors | None:
    """The errors of a function's derivatives, with none in k more variables."""
    if errors is None:
        return None
    curvature = errors.curvature and widened(errors.curvature, k)
    return errors._replace(jacobian=widened(errors.jacobian, k), curvature=curvature)


class ExtendedConstraints:
    """c(x) + `columns` r, for the functions c of n variables and a sparse matrix."""

    def __init__(self, functions: ConstraintFunctions, n: int, columns: Any) -> None:
        self.functions = functions
        self.n = n
        self.columns = columns
        self.has_hessian = functions.has_hessian
        self.any_given = functions.any_given

    def values(self, x: Array) -> Array:
        """The values at (x, r)."""
        return np.asarray(self.functions.values(x[: self.n]) + self.columns @ x[self.n :])

    def jacobian(self, x: Array, probe: bool = False) -> Jacobian:
        """The Jacobian, with its errors."""
        J, errors = self.functions.jacobian(x[: self.n], probe)
        k = len(x) - self.n
        return widened(J, k, self.columns), widened_errors(errors, k)

    def hessians(self, x: Array, v: Array) -> list[Any]:
        """Matrices or operators whose sum is the Hessian of v . c(x)."""
        padding = sp.eye(self.n, len(x))
        return [
            between(padding.T, part, padding) for part in self.functions.hessians(x[: self.n], v)
        ]


@dataclass
class ExtendedAccuracy:
    """The `Accuracy` of the user's functions, which is shown their n variables alone."""

    accuracy: Accuracy
    n: int

    def __getattr__(self, name: str) -> Any:
        found = getattr(self.accuracy, name)
        if not callable(found):
            return found
        return lambda *args, **options: found(*map(self._cut, args), **options)

    def _cut(self, argument: Any) -> Any:
        """Every array that a method of `Accuracy` takes has an entry for each variable."""
        return argument[: self.n] if isinstance(argument, np.ndarray) else argument
