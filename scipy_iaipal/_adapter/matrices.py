"""Reads the Jacobians and Hessians that the user gives."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from .._checks import matrix, wrong_shape
from .._core.model.arrays import major_indices
from .._core.model.matrix import Matrix
from .._core.model.work import Work
from .calls import guarded_operator
from .options import warn

NEGLIGIBLE = 1e-12  # a relatively smaller entry may be missing from one triangle by chance


@dataclass
class MatrixReader:
    """`matrix` for a function's successive outputs, which is cheap while their pattern stays.

    Operators are taken if there is a `work`, to whose time limit their products keep.
    """

    name: str
    shape: tuple[int, int]
    work: Work | None = None
    _pattern: Any = None

    def __call__(self, value: Any) -> Matrix:
        """The checked copy. A single row or column may come either way up."""
        found = self._copy(value)
        shape = found.data.shape
        if shape == self.shape:
            return found
        if 1 in shape and shape[::-1] == self.shape:
            return found.transposed()
        raise wrong_shape(self.name, self.shape, shape)

    def _copy(self, value: Any) -> Matrix:
        if self.work and isinstance(value, LinearOperator):
            return guarded_operator(value, self.name, self.work)
        compressed = getattr(value, "format", None) in ("csr", "csc") and value.ndim == 2
        if not compressed or value.dtype != np.float64:
            return Matrix(matrix(value, self.name, True))
        pattern = value.format, value.shape, value.indptr.tobytes(), value.indices.tobytes()
        if pattern != self._pattern:
            # Number the entries, and see where the conversion takes each.
            numbered = value.copy()
            numbered.data[:] = np.arange(numbered.nnz)
            csr = matrix(numbered, self.name)
            if csr.nnz < len(value.data):  # entries were summed
                return Matrix(matrix(value, self.name))
            self._pattern = pattern
            self._order = csr.data.astype(np.intp)
            self._template = Matrix(csr)
        return self._template.like(value.data[self._order])


class HessianReader(MatrixReader):
    """Checks each value of one `hess`. One triangle, as IPOPT takes it, is completed."""

    _triangle: bool | None = None  # unknown until there is an entry off the diagonal

    def __call__(self, value: Any) -> Any:
        """An n x n matrix or operator."""
        found = super().__call__(value)
        hessian = found.data
        if not (found.explicit and hessian.size):
            return hessian
        if self._triangle is None:
            self._triangle = _is_triangle(hessian)
            if self._triangle:
                warn(f"Only one triangle of {self.name} is filled. Its mirror image is added.")
        if self._triangle and _is_triangle(hessian) is not False:
            return matrix(hessian + hessian.T - sp.diags(hessian.diagonal()), self.name)
        return hessian


def _is_triangle(H: Any) -> bool | None:
    """Whether all entries off the diagonal lie on one side of it; None if there are none."""
    entries = abs(H.data if sp.issparse(H) else H)
    significant = entries > NEGLIGIBLE * entries.max(initial=0)
    if sp.issparse(H):
        offsets = (H.indices - major_indices(H))[significant]
    else:
        offsets = np.subtract(*significant.nonzero())
    return bool(offsets.min() >= 0 or offsets.max() <= 0) if offsets.any() else None
