"""Reads the Hessians that the user gives."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from .._checks import MatrixReader, wrong_shape
from .._core.model.arrays import major_indices
from .._core.model.work import Work
from .calls import guarded_operator
from .options import warn

NEGLIGIBLE = 1e-12  # a relatively smaller entry may be missing from one triangle by chance


class HessianReader:
    """Checks each value of one `hess`. One triangle, as IPOPT takes it, is completed."""

    def __init__(self, name: str, n: int, work: Work) -> None:
        self.read, self.work = MatrixReader(name, (n, n)), work
        self._triangle: bool | None = None  # unknown until there is an entry off the diagonal

    def __call__(self, value: Any) -> Any:
        """An n x n matrix or operator."""
        read = self.read
        if isinstance(value, LinearOperator):
            if value.shape != read.shape:
                raise wrong_shape(read.name, read.shape, value.shape)
            return guarded_operator(value, read.name, self.work).data
        hessian = read(value).data
        if self._triangle is None:
            self._triangle = _is_triangle(hessian)
            if self._triangle:
                warn(f"Only one triangle of {read.name} is filled. Its mirror image is added.")
        if not self._triangle or _is_triangle(hessian) is False:
            return hessian
        if sp.issparse(hessian):
            return sp.csr_array(hessian + hessian.T - sp.diags(hessian.diagonal()))
        return hessian + hessian.T - np.diag(hessian.diagonal())


def _is_triangle(H: Any) -> bool | None:
    """Whether all entries off the diagonal lie on one side of it; None if there are none."""
    entries = abs(H.data if sp.issparse(H) else H)
    significant = entries > NEGLIGIBLE * entries.max(initial=0)
    if sp.issparse(H):
        offsets = (H.indices - major_indices(H))[significant]
    else:
        offsets = np.subtract(*significant.nonzero())
    return bool(offsets.min() >= 0 or offsets.max() <= 0) if offsets.any() else None
