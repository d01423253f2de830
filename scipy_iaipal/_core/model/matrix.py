"""One interface to a dense, sparse or matrix-free matrix."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property, lru_cache, reduce
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg import eigvalsh, eigvalsh_tridiagonal
from scipy.sparse.linalg import LinearOperator

from .arrays import EPS, TINY, Array, finite, norm

ArrayFunction = Callable[[Array], Array]

DENSE_VARIABLES = 250  # up to here, full matrices are the faster
SPARSE_ROWS = 20  # and so they are for fewer rows than this,
SPARSE_SHARE = 0.1  # or with a larger share of entries that are not zero
LONG_COLUMN = 20_000  # with more rows, copies of a full matrix cost more than they save
ZERO_ROW = 1e-150  # a shorter row counts as zero, since its square would underflow
PROBES = 8  # random products that stand in for the entries of an operator
NORM_PROBES = 24  # and those that estimate the norms of its rows,
CHANCE = 2.0  # to within this factor for all but one row in 10,000
FEW_OPERATOR_ROWS = 100  # the most whose Gram matrix is worth two products each
GRAM_LIMIT = 500  # largest Gram matrix that is formed to get a norm exactly
# Lanczos from a random start misses the top eigenvalue by more than the fraction e with a
# probability of at most about sqrt(n) exp(-sqrt(e) (2k - 1)) (Kuczynski and Wozniakowski, 1989):
# under 1e-20 for these values and any n that fits in memory.
LANCZOS_STEPS = 220
LANCZOS_SHORTFALL = 0.02


class Matrix:
    """An m x n array, CSR array or `LinearOperator`. A sparse one is never made dense."""

    _magnitudes: "Matrix | None" = None
    _lengths: Array | None = None

    def __init__(self, data: Any) -> None:
        self.data = data
        self.m: int = data.shape[0]
        self.n: int = data.shape[1]
        self.dense = isinstance(data, np.ndarray)
        self.explicit = self.dense or not isinstance(data, LinearOperator)

    @cached_property
    def _transpose(self) -> Any:
        return self.data.T

    def transposed(self) -> "Matrix":
        """A'."""
        sparse = self.explicit and not self.dense
        return Matrix(sp.csr_array(self._transpose) if sparse else self._transpose)

    def compact(self) -> "Matrix":
        """The same matrix, stored sparsely if it is a large array that is mostly zeros."""
        if not self.dense or self.n <= DENSE_VARIABLES or self.m < SPARSE_ROWS:
            return self
        if np.count_nonzero(self.data) > SPARSE_SHARE * self.data.size:
            return self
        return Matrix(sp.csr_array(self.data))

    def dot(self, x: Array) -> Array:
        """A x."""
        product: Array = self.data.dot(x) if self.dense else self.data @ x
        return product

    def tdot(self, y: Array) -> Array:
        """A' y."""
        product: Array = y.dot(self.data) if self.dense else self._transpose @ y
        return product

    def abs_dot(self, x: Array) -> Array:
        """|A| |x|; for an operator, a lower bound on it."""
        if self.explicit:
            return self._absolute().dot(abs(x))
        return _probe(self.dot, abs(x))

    def abs_tdot(self, y: Array) -> Array:
        """|A|' |y|; for an operator, a lower bound on it."""
        if self.explicit:
            return self._absolute().tdot(abs(y))
        return _probe(self.tdot, abs(y))

    def lengths(self) -> Array:
        """The rows' 1-norms, as `abs_dot` gives them."""
        if self._lengths is None:
            self._lengths = self.abs_dot(np.ones(self.n))
        return self._lengths

    def _absolute(self) -> "Matrix":
        magnitudes = self._magnitudes or self.mapped(abs)
        if not (self.dense and self.m > LONG_COLUMN):
            self._magnitudes = magnitudes
        return magnitudes

    def mapped(self, function: ArrayFunction) -> "Matrix":
        """An explicit matrix with a function applied to its entries; it must keep zeros zero."""
        if self.dense:
            return Matrix(function(self.data))
        return self.like(function(self.data.data))

    def like(self, entries: Array) -> "Matrix":
        """A sparse matrix with this one's pattern, without the cost of SciPy's constructors."""
        twin = Matrix(_refilled(self.data, entries))
        twin._transpose = _refilled(self._transpose, entries)
        return twin

    def is_finite(self) -> bool:
        """Whether every stored entry is finite."""
        return not self.explicit or finite(self.data if self.dense else self.data.data)

    def row_norms(self) -> Array:
        """The rows' 2-norms, estimated for an operator."""
        if not self.explicit:
            return _estimated_row_norms(self)
        if self.dense and self.n:
            tops = np.maximum(abs(self.data).max(axis=1), TINY)
            unit = self.data / tops[:, None]
            return np.asarray(tops * np.sqrt(np.einsum("ij,ij->i", unit, unit)))
        sums = np.maximum(self.lengths(), TINY)  # so that squares cannot overflow
        return sums * self.scaled(1 / sums).mapped(np.square).lengths() ** 0.5

    def unit_factors(self) -> Array:
        """The factors that give the rows unit norm; 1 for a row of zeros."""
        norms = self.row_norms()
        return 1 / np.where(norms > ZERO_ROW, norms, 1.0)

    def scaled(self, rows: Array | None = None, columns: Array | None = None) -> "Matrix":
        """diag(rows) A diag(columns)."""
        if not self.explicit:
            left, right = (1.0 if factors is None else factors for factors in (rows, columns))
            return operator(
                (self.m, self.n),
                lambda x: left * self.dot(right * x),
                lambda y: right * self.tdot(left * y),
            )
        if self.dense:
            data = self.data if rows is None else self.data * rows[:, None]
            return Matrix(data if columns is None else data * columns)
        csr = self.data
        entries = csr.data if rows is None else csr.data * np.repeat(rows, np.diff(csr.indptr))
        entries = entries if columns is None else entries * columns[csr.indices]
        return self.like(entries)

    def block(self, rows: Array) -> Array:
        """A few rows of an explicit matrix, to be placed in a dense linear system."""
        if self.dense:
            return np.asarray(self.data.take(rows, axis=0))
        starts = self.data.indptr[rows]
        counts = np.diff(self.data.indptr)[rows]
        where = np.repeat(starts - np.cumsum(counts) + counts, counts) + np.arange(counts.sum())
        block = np.zeros((len(rows), self.n))
        owners = np.repeat(np.arange(len(rows)), counts)
        block[owners, self.data.indices[where]] = self.data.data[where]
        return block

    def array(self) -> Any:
        """All the entries, however they are stored."""
        if self.explicit:
            return self.data if self.dense else self.data.toarray()
        return self.data @ np.eye(self.n)

    def gram(self) -> Array:
        """A A' as an array, for a matrix with few rows."""
        if self.explicit:
            return np.asarray(Matrix(self.data @ self._transpose).array())
        return np.array([self.dot(self.tdot(unit)) for unit in np.eye(self.m)])

    def norm_bound(self) -> float:
        """An upper bound on the spectral norm: exact to rounding unless both sides are long."""
        if not self.m:
            return 0.0
        wide = self.transposed() if self.m > self.n else self
        if wide.m <= GRAM_LIMIT:
            top = max(float(eigvalsh(wide.gram())[-1]), 0.0)
            return math.sqrt(top) * (1 + wide.n * EPS + 1e-13)
        return math.sqrt(largest_gram_eigenvalue(wide, LANCZOS_STEPS) / (1 - LANCZOS_SHORTFALL))


def _refilled(matrix: Any, entries: Array) -> Any:
    """A shallow copy with other entries; `copy.copy` takes ten times as long."""
    twin = object.__new__(type(matrix))
    vars(twin).update(vars(matrix), data=entries)
    return twin


def stack(blocks: Sequence[Matrix], n: int) -> Matrix:
    """The blocks one above another, in the most general of their forms."""
    if len(blocks) == 1:
        return blocks[0]
    if all(block.dense for block in blocks):
        return Matrix(np.concatenate([b.data for b in blocks]) if blocks else np.zeros((0, n)))
    if all(block.explicit for block in blocks):
        parts = [sp.csr_array(block.data) if block.dense else block.data for block in blocks]
        starts = np.cumsum([0, *(part.nnz for part in parts)])
        pointers = [[0], *(part.indptr[1:] + k for part, k in zip(parts, starts, strict=False))]
        arrays = [part.data for part in parts], [part.indices for part in parts], pointers
        shape = sum(block.m for block in blocks), n
        return Matrix(sp.csr_array(tuple(map(np.concatenate, arrays)), shape=shape))
    ends = np.cumsum([block.m for block in blocks])

    def forward(x: Array) -> Array:
        return np.concatenate([block.dot(x) for block in blocks])

    def backward(y: Array) -> Array:
        parts = zip(blocks, np.split(y, ends[:-1]), strict=True)
        return sum((block.tdot(part) for block, part in parts), np.zeros(n))

    return operator((int(ends[-1]), n), forward, backward)


def operator(shape: tuple[int, int], forward: ArrayFunction, backward: ArrayFunction) -> Matrix:
    """The matrix-free A with the products A x and A' y, which are given vectors alone."""
    products = lambda x: forward(x.ravel()), lambda y: backward(y.ravel())
    made = Matrix(LinearOperator(shape, *products, dtype=float))
    vars(made).update(dot=forward, tdot=backward)  # SciPy's wrappers can cost more than these do
    return made


def ones_at(row: Array, column: Array, shape: tuple[int, int]) -> Any:
    """The CSR array with a 1 at each of these places."""
    return sp.csr_array((np.ones(len(row)), (row, column)), shape=shape)


def sum_rows(groups: Sequence[Array], n: int) -> Matrix:
    """The sparse matrix whose rows sum these groups of n variables."""
    members = np.concatenate([np.zeros(0, int), *groups])
    owners = np.repeat(np.arange(len(groups)), [len(group) for group in groups])
    return Matrix(ones_at(owners, members, (len(groups), n)))


def _probe(product: ArrayFunction, x: Array) -> Array:
    """max |A (t x)| over t = 1 and random t in [-1, 1]^n, which never exceeds |A| x."""
    return reduce(np.maximum, (abs(product(t * x)) for t in (1.0, *_random_factors(len(x)))))


@lru_cache(maxsize=2)
def _random_factors(n: int) -> Array:
    """Those of `_probe`, kept for A and A', since drawing them can cost more than the products."""
    return np.random.default_rng(0).uniform(-1, 1, (PROBES, n))


def _estimated_row_norms(A: Matrix) -> Array:
    """The root mean square of products with Gaussian vectors, which is near each row's 2-norm.

    Estimates that chance may have parted from their median are set to it, so that rows of one
    length get one scale factor.
    """
    rng = np.random.default_rng(0)
    products = (A.dot(rng.standard_normal(A.n)) / NORM_PROBES**0.5 for _ in range(NORM_PROBES))
    norms = reduce(np.hypot, products)
    typical = np.median(norms[norms > 0]) if norms.any() else 0.0
    return np.where((typical < CHANCE * norms) & (norms < CHANCE * typical), typical, norms)


def largest_gram_eigenvalue(matrix: Matrix, steps: int) -> float:
    """A lower bound on that of A A', from so many steps of Lanczos's method."""
    vector = np.random.default_rng(0).standard_normal(matrix.m)
    vector /= norm(vector)
    previous = np.zeros(matrix.m)
    beta = 0.0
    diagonal = []
    beside = []
    for _ in range(steps):
        product = matrix.dot(matrix.tdot(vector))
        diagonal.append(float(vector @ product))
        product = product - diagonal[-1] * vector - beta * previous
        beta = norm(product)
        beside.append(beta)
        if beta <= EPS * max(diagonal):
            break
        previous = vector
        vector = product / beta
    if len(diagonal) == 1:
        return diagonal[0]
    return float(eigvalsh_tridiagonal(diagonal, beside[:-1])[-1])
