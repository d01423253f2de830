"""A term of a linear function of x."""

from typing import Any

from scipy.sparse.linalg import aslinearoperator

from .._checks import matrix
from .._core.model.arrays import Array
from .._core.model.matrix import Matrix
from ._blocks import as_term
from ._term import Term


class Composed(Term):
    """``term(D @ x)``, such as total variation, a trend filter or an overlapping group lasso.

    It has a value but no cheap prox, so its `prox` raises `NotImplementedError`. The solver needs
    only that of `term`, and products with D and its transpose.

    Parameters
    ----------
    term
        Any term on as many variables as D has rows, or a list of them for their sum.
    D
        An array, a sparse matrix, or a `LinearOperator` with `matvec` and `rmatvec`.

    Examples
    --------
    >>> from scipy_iaipal.prox import L1, Composed
    >>> total_variation = Composed(L1(), [[-1, 1, 0], [0, -1, 1]])
    >>> total_variation([0, 2, 1])
    3.0
    """

    def __init__(self, term: Any, D: Any) -> None:
        self.term = term
        self.D = aslinearoperator(D) if hasattr(D, "matvec") else matrix(D, "`D`")
        self._term = as_term(term, "`term`")
        self._matrix = Matrix(self.D)
        if not (self._matrix.m and self._matrix.is_finite()):
            raise ValueError("`D` must have at least one row, and hold no NaN or infinity")
        try:
            self._term._check_size(self._matrix.m)
        except ValueError as error:
            raise ValueError(f"`term` must fit the {self._matrix.m} rows of `D`: {error}") from None

    def _check_size(self, n: int) -> None:
        if n != self._matrix.n:
            raise ValueError(f"`prox`: `D` has {self._matrix.n} columns, but x has {n} entries")

    def _contains(self, x: Array) -> bool:
        return self._term._contains(self._matrix.dot(x))

    def _value(self, x: Array) -> float:
        return self._term._value(self._matrix.dot(x))
