"""What `qdldl` does not say for itself."""

import sys
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse as sp

from scipy_iaipal._core.linalg import sparse
from scipy_iaipal._core.linalg.dense import Singular


@pytest.mark.parametrize("solver", [lambda A, upper: object(), lambda A: object()])
def test_a_release_without_pivots_or_triangles_is_passed_over(monkeypatch, solver):
    monkeypatch.setitem(sys.modules, "qdldl", SimpleNamespace(Solver=solver))
    assert sparse.qdldl.__wrapped__() is None


@pytest.mark.parametrize("reads_pivots", [False, True])
def test_a_zero_pivot_is_noticed_wherever_it_falls(reads_pivots):
    rng, n = np.random.RandomState(0), 7
    upper = sp.csc_matrix(np.triu(rng.rand(n, n) < 0.4) + np.eye(n))
    columns = np.repeat(np.arange(n), np.diff(upper.indptr))
    rows, ldl = upper.indices.copy(), sparse.Ldl(upper)
    for zero in range(n):
        entries = rng.rand(len(rows)) + n * (rows == columns)
        M = np.zeros((n, n))
        M[rows, columns] = M[columns, rows] = entries
        for _ in range(2):  # the same matrix again leaves the factors as a failure would
            ldl.factor(entries.copy())
            np.testing.assert_allclose(M @ ldl.solve(np.ones(n)), 1)
            if reads_pivots:
                assert ldl.pivots().prod() == pytest.approx(np.linalg.det(M))
        for _ in range(2):
            with pytest.raises(Singular):
                ldl.factor(entries * (rows != zero) * (columns != zero))
