"""What `qdldl` does not say for itself."""

import sys
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse as sp

from scipy_iaipal._core.linalg import sparse
from scipy_iaipal._core.linalg.kkt import Kkt
from scipy_iaipal._core.model.matrix import Matrix


@pytest.mark.parametrize("solver", [lambda A, upper: object(), lambda A: object()])
def test_a_release_without_pivots_or_triangles_is_passed_over(monkeypatch, solver):
    monkeypatch.setitem(sys.modules, "qdldl", SimpleNamespace(Solver=solver))
    assert sparse.qdldl.__wrapped__() is None


def test_a_zero_pivot_is_noticed_wherever_it_falls():
    n = 100
    kkt, ones = Kkt(n, 0), np.ones(n)
    kkt.load([], 1.0, Matrix(sp.csr_array((0, n))), np.zeros(0))
    for zero in range(n):
        assert kkt.factor(2 * ones, np.zeros(0))
        np.testing.assert_allclose(kkt.solve(ones), 0.5)
        assert not kkt.factor(ones * (np.arange(n) != zero), np.zeros(0))
