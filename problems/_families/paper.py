"""The two families of section 4 of Kong, Melo and Monteiro's paper.

Both have f(z) = -w1/2 |D B z|^2 + w2/2 |C z - d|^2, with (w1, w2) set to give the curvature.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.optimize import brentq

from scipy_iaipal.prox import Simplex, Spectraplex

from .._problem import Array, Problem
from .._quadratic import Quadratic, oracles
from .registry import at_least, checked_curvature, family, stream


@family
def simplex_qp(
    n: int = 1000, rows: int = 20, curvature: tuple[float, float] = (1, 100), seed: int = 0
) -> Problem:
    """The paper's nonconvex QP on the simplex, with dense rows.

    Parameters
    ----------
    n, rows
        Variables, and equality rows.
    curvature
        (m_f, L_f): the Hessian's extreme eigenvalues are exactly -m_f and L_f.
    seed
        The same seed always gives the same problem.
    """
    at_least(2, n=n)
    at_least(1, rows=rows)
    curvature, rng = checked_curvature(curvature), stream(seed)
    Q, C, B = rng.rand(rows, n), rng.rand(rows, n), rng.rand(n, n)
    DB, d, start = rng.randint(1, 1001, (n, 1)) * B, rng.rand(rows), rng.rand(n)
    concave, convex = DB.T @ DB, C.T @ C
    w1, w2 = _weights(concave, convex, curvature)
    centre = np.full(n, 1 / n)
    return Problem(
        **oracles(Quadratic(w2 * convex - w1 * concave, -w2 * C.T @ d, w2 * float(d @ d) / 2)),
        x0=start / start.sum(),
        A=Q,
        b=Q @ centre,
        h=Simplex(),
        curvature=curvature,
        curvature_exact=True,
        slater=centre,
    )


@dataclass(frozen=True)
class _WeightedSquares:
    """sum(weights * (G z - target)^2) / 2."""

    G: Any
    transpose: Any
    weights: Array
    target: Array

    def fun(self, z: Array) -> float:
        return float(self.weights @ (self.G @ z - self.target) ** 2) / 2

    def jac(self, z: Array) -> Array:
        return np.asarray(self.transpose @ (self.weights * (self.G @ z - self.target)))

    def hessp(self, z: Array, p: Array) -> Array:
        return np.asarray(self.transpose @ (self.weights * (self.G @ p)))


@family
def qsdp(
    n: int = 100,
    rows: int = 30,
    curvature: tuple[float, float] = (1, 100),
    seed: int = 0,
    *,
    density: float = 0.05,
) -> Problem:
    """The paper's nonconvex quadratic SDP on the n x n spectraplex.

    Parameters
    ----------
    n
        The order of the matrix, which is flattened into n * n variables.
    rows
        Equality rows.
    curvature
        (m_f, L_f): the Hessian's extreme eigenvalues are exactly -m_f and L_f.
    seed
        The same seed always gives the same problem.
    density
        The share of nonzeros in each matrix of the data.
    """
    at_least(2, n=n)
    at_least(1, rows=rows)
    if not 0 < density <= 1:
        raise ValueError(f"`density` must be in (0, 1], got {density!r}")
    curvature, rng = checked_curvature(curvature), stream(seed)
    Q, B, C = (_symmetric_rows(rng, count, n, density) for count in (rows, n, rows))
    D, d = rng.randint(1, 1001, n).astype(float), rng.rand(rows)
    G = sp.csr_array(sp.vstack([sp.diags(D) @ B, C]))
    # The Hessian G' diag G has the nonzero eigenvalues of R diag R', where R'R = G G'.
    values, vectors = np.linalg.eigh((G @ G.T).toarray() / np.outer(*[np.r_[D, np.ones(rows)]] * 2))
    R = np.sqrt(np.maximum(values, 0))[:, None] * vectors.T * np.r_[D, np.ones(rows)]
    w1, w2 = _weights(R[:, :n] @ R[:, :n].T, R[:, n:] @ R[:, n:].T, curvature)
    weights = np.r_[np.full(n, -w1), np.full(rows, w2)]
    directions, shares = rng.rand(3, n), rng.rand(3)
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    start = directions.T @ (directions * (shares / shares.sum())[:, None])
    centre = np.eye(n).ravel() / n
    return Problem(
        **oracles(_WeightedSquares(G, G.T, weights, np.r_[np.zeros(n), d])),
        x0=((start + start.T) / 2).ravel(),
        A=Q,
        b=Q @ centre,
        h=Spectraplex(n),
        curvature=curvature,
        curvature_exact=True,
        slater=centre,
    )


def _symmetric_rows(rng: np.random.RandomState, count: int, n: int, density: float) -> Any:
    """Symmetric parts of sparse uniform matrices, one flattened matrix in each row."""
    entries = max(2, round(density * n * n))
    places = np.concatenate([rng.permutation(n * n)[:entries] for _ in range(count)])
    owners, halves = np.repeat(np.arange(count), entries), rng.rand(count * entries) / 2
    where = np.tile(owners, 2), np.r_[places, places % n * n + places // n]
    return sp.csr_array((np.tile(halves, 2), where), shape=(count, n * n))


def _weights(concave: Array, convex: Array, curvature: tuple[float, float]) -> tuple[float, float]:
    """(w1, w2) for which w2 convex - w1 concave has the extreme eigenvalues -m_f and L_f."""
    m_f, L_f = curvature
    balance = np.trace(convex) / np.trace(concave)

    def extremes(log_ratio: float) -> Array:
        return np.asarray(
            np.linalg.eigvalsh(convex - balance * math.exp(log_ratio) * concave)[[0, -1]]
        )

    def mismatch(log_ratio: float) -> float:
        least, most = extremes(log_ratio)
        return float((m_f * most + L_f * least) / (m_f * abs(most) + L_f * abs(least)))

    log_ratio = brentq(mismatch, math.log(m_f / L_f) - 15, 15, xtol=1e-12)
    least, most = extremes(log_ratio)
    if not (most > 0 and math.isclose(-least / most, m_f / L_f, rel_tol=1e-6)):
        raise ValueError("this draw cannot have the `curvature` asked for; change `seed` or `n`")
    return balance * math.exp(log_ratio) * L_f / most, L_f / most
