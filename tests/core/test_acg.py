"""Proposition A.1 of the paper, on ACG and its adaptive form."""

import math
from itertools import islice

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.linalg import norm
from scipy.optimize import lsq_linear

from scipy_iaipal._core.algorithms.iaipal import acg

SLACK = 1e-9  # rounding, relative to the terms of an inequality


class BoxedQuadratic:
    """psi_s = x'Hx/2 + g'x with eigenvalues from mu to M, and psi_n the indicator of [-1, 1]^n."""

    def __init__(self, seed, M):
        rng = np.random.RandomState(seed)
        Q = np.linalg.qr(rng.randn(5, 5))[0]
        self.mu, self.M = 0.5, M
        self.root = np.sqrt(np.geomspace(0.5, M, 5))[:, None] * Q
        self.H, self.g, self.start = (
            self.root.T @ self.root,
            3 * rng.randn(5),
            rng.uniform(-1, 1, 5),
        )

    def value(self, x):
        return x @ self.H @ x / 2 + self.g @ x

    def gradient(self, x):
        return self.H @ x + self.g

    def prox(self, x, step):
        return np.clip(x, -1, 1)

    def gap(self, x, y):
        return (y - x) @ self.H @ (y - x) / 2

    def least(self, u):
        """min of psi - <u, .>, by bounded least squares."""
        x = lsq_linear(
            self.root, np.linalg.solve(self.root.T, u - self.g), (-1, 1), method="bvls"
        ).x
        return self.value(x) - u @ x


ADAPTIVE = pytest.mark.parametrize("adaptive", [False, True])
QUADRATICS = st.builds(BoxedQuadratic, st.integers(0, 999), st.sampled_from([1.5, 20, 1e3]))


def acg_iterates(psi, adaptive, count):
    return islice(acg.acg(psi, psi.start, psi.M / 10 if adaptive else None), count)


@ADAPTIVE
@given(psi=QUADRATICS)
def test_acg_inclusion(adaptive, psi):
    """Proposition A.1(a): u_j is an eta_j-subgradient of psi at y_j."""
    for it in acg_iterates(psi, adaptive, 25):
        assert it.eta >= -SLACK
        assert psi.value(it.y) - it.u @ it.y - psi.least(it.u) <= it.eta + SLACK * psi.M


@ADAPTIVE
@given(psi=QUADRATICS, sigma=st.floats(0.01, 0.7))
def test_acg_iteration_bound(adaptive, psi, sigma):
    """Proposition A.1(b): ACG passes the relative error test within the stated count."""
    needed = (2 * psi.mu + 3) * (1 + sigma) ** 2 / sigma**2
    rate = 0.5 + math.sqrt((psi.M - psi.mu) / psi.mu)
    bound = math.ceil(rate * max(1, math.log((psi.M - psi.mu) * needed)) + 1)
    assert any(
        it.u @ it.u + 2 * it.eta <= sigma**2 * norm(psi.start - it.y + it.u) ** 2
        for it in acg_iterates(psi, adaptive, bound)
    )
