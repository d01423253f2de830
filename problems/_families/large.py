"""Sparse problems that reach a million variables in memory proportional to their data.

Units are chosen so that a typical variable and a typical gradient entry are near 1 at any size.
"""

import math
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.optimize import LinearConstraint

from scipy_iaipal.prox import Box

from .._problem import Array, Problem
from .._quadratic import oracles
from .registry import at_least, family, stream


@dataclass(frozen=True)
class _ConcaveCosts:
    """sum(linear x + square x^2 / 2 + concave log(1 + x)) + |F x|^2 / 2.

    Below zero the logarithm goes on as its parabola, so the curvature bounds hold everywhere.
    """

    linear: Array
    square: Array
    concave: Array
    F: Array

    def fun(self, x: Array) -> float:
        logs = np.log1p(x) if x.min() >= 0 else np.where(x < 0, x - x * x / 2, np.log1p(abs(x)))
        separable = x @ (self.linear + self.square * x / 2) + self.concave @ logs
        return float(separable + np.sum((self.F @ x) ** 2) / 2)

    def jac(self, x: Array) -> Array:
        slopes = 1 / (1 + x) if x.min() >= 0 else np.where(x < 0, 1 - x, 1 / (1 + abs(x)))
        separable = self.linear + self.square * x + self.concave * slopes
        return np.asarray(separable + (self.F @ x) @ self.F)

    def hessp(self, x: Array, p: Array) -> Array:
        bends = self.square - self.concave / (1 + np.maximum(x, 0)) ** 2
        return np.asarray(bends * p + (self.F @ p) @ self.F)

    def curvature(self) -> tuple[float, float]:
        factors = float(np.linalg.eigvalsh(self.F @ self.F.T).max(initial=0))
        m_f = max(float((self.concave - self.square).max()), 1e-3)
        return m_f, max(m_f, float(self.square.max()) + factors)


@family
def portfolio(n: int = 20_000, factors: int = 10, sectors: int = 15, seed: int = 0) -> Problem:
    """A long-only factor-model portfolio with concave costs, a budget and sector ranges.

    Parameters
    ----------
    n
        Assets. Each holding is between 0 and 5, and their mean is 1.
    factors
        The rank of the dense part of the covariance.
    sectors
        Groups of assets, whose mean holdings must lie between 0.8 and 1.2.
    seed
        The same seed always gives the same problem.
    """
    at_least(1, factors=factors, sectors=sectors)
    at_least(2, n=n)
    rng, sectors = stream(seed), min(sectors, n)
    F = rng.standard_normal((factors, n))
    F[0] = 1 + 0.3 * F[0]  # the market
    F *= np.sqrt(np.r_[2, np.geomspace(20, 1, factors - 1)] / n)[:, None]
    sector = np.arange(n) % sectors
    returns = rng.standard_normal(n) + 0.3 * rng.standard_normal(sectors)[sector]
    smooth = _ConcaveCosts(-returns, rng.uniform(0.2, 1, n), rng.uniform(0.2, 1, n), F)
    members = sp.csr_array((np.ones(n), (sector, np.arange(n))), shape=(sectors, n))
    sizes = np.bincount(sector)
    return Problem(
        **oracles(smooth),
        x0=np.ones(n),
        A=sp.csr_array(np.ones((1, n))),
        b=np.array([float(n)]),
        inequalities=LinearConstraint(members, 0.8 * sizes, 1.2 * sizes),
        h=Box(0, 5),
        curvature=smooth.curvature(),
        slater=np.ones(n),
    )


@dataclass(frozen=True)
class _FusedCost:
    """<C, T> - |X' T Y|^2 / 2 + smoothing |T|^2 / 2, for the plan T."""

    C: Array
    X: Array
    Y: Array
    smoothing: float

    def fun(self, x: Array) -> float:
        return float(x @ (self.C + self.hessp(x, x) / 2))

    def jac(self, x: Array) -> Array:
        return np.asarray(self.C + self.hessp(x, x))

    def hessp(self, x: Array, p: Array) -> Array:
        moments = self.X.T @ p.reshape(len(self.X), -1) @ self.Y
        return np.asarray(self.smoothing * p - (self.X @ moments @ self.Y.T).ravel())


@family
def transport(n: int = 40_000, seed: int = 0, *, smoothing: float = 0.1) -> Problem:
    """Fused Gromov-Wasserstein transport between two clouds of sqrt(n) points.

    Parameters
    ----------
    n
        Entries of the plan, rounded down to a square.
    seed
        The same seed always gives the same problem.
    smoothing
        The weight, from 0 to 1, of a convex term ``|T|^2 / 2``.
    """
    at_least(4, n=n)
    if not 0 <= smoothing <= 1:
        raise ValueError(f"`smoothing` must be in [0, 1], got {smoothing!r}")
    rng, k = stream(seed), math.isqrt(n)
    X, Y, left, right = rng.standard_normal((4, k, 3))
    X, Y = ((cloud - cloud.mean(axis=0)) / k**0.25 for cloud in (X, Y))
    C = (left**2).sum(axis=1)[:, None] - 2 * left @ right.T + (right**2).sum(axis=1)
    source, sink = rng.uniform(0.5, 1.5, (2, k))
    sink *= source.sum() / sink.sum()
    cells = np.arange(k * k)
    where = np.r_[cells // k, k + cells % k], np.tile(cells, 2)
    m_f = max(float(np.linalg.norm(X, 2) * np.linalg.norm(Y, 2)) ** 2 - smoothing, 1e-3)
    independent = np.outer(source, sink).ravel() / source.sum()
    return Problem(
        **oracles(_FusedCost(C.ravel() / 2, X, Y, smoothing)),
        x0=independent.copy(),
        A=sp.csr_array((np.ones(2 * k * k), where), shape=(2 * k, k * k)),
        b=np.r_[source, sink],
        h=Box(0, 1.5),
        curvature=(m_f, max(m_f, smoothing)),
        slater=independent,
    )


@family
def grid_flow(n: int = 20_000, seed: int = 0) -> Problem:
    """Flow on a square grid of about n arcs, with economies of scale and congestion.

    Parameters
    ----------
    n
        Arcs, rounded down to a whole grid. Each node has an equality row.
    seed
        The same seed always gives the same problem.
    """
    at_least(4, n=n)
    rng, side = stream(seed), int(0.5 + math.sqrt(0.25 + n / 2))
    nodes = np.arange(side * side).reshape(side, side)
    ends = np.array(
        [
            np.r_[nodes[:, :-1].ravel(), nodes[:-1].ravel()],
            np.r_[nodes[:, 1:].ravel(), nodes[1:].ravel()],
        ]
    )
    arcs = 2 * side * (side - 1)
    ends = np.where(rng.rand(arcs) < 0.5, ends, ends[::-1])
    signs = np.repeat([1.0, -1.0], arcs)
    A = sp.csr_array((signs, (ends.ravel(), np.tile(np.arange(arcs), 2))), shape=(side**2, arcs))
    flow = 0.2 + 2.6 * rng.rand(arcs)
    costs = rng.rand(arcs), 0.2 + 0.8 * rng.rand(arcs), 0.2 + 1.3 * rng.rand(arcs)
    smooth = _ConcaveCosts(*costs, F=np.zeros((0, arcs)))
    return Problem(
        **oracles(smooth),
        x0=np.full(arcs, 1.5),
        A=A,
        b=A @ flow,
        h=Box(0, 3),
        curvature=smooth.curvature(),
        slater=flow,
    )
