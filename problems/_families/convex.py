"""Small convex problems with nonlinear rows and a planted answer."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import NonlinearConstraint

from scipy_iaipal.prox import Box

from .._problem import Array, Problem
from .._quadratic import oracles
from .registry import at_least, family, stream


@dataclass(frozen=True)
class _Convex:
    """level + slope . d + |R d|^2 / 2 + sum(weights (log cosh d)), where d = x - centre."""

    centre: Array
    level: float
    slope: Array
    R: Array
    weights: Array

    def fun(self, x: Array) -> float:
        d = x - self.centre
        bends = self.weights @ (np.logaddexp(d, -d) - np.log(2))
        return float(self.level + self.slope @ d + np.sum((self.R @ d) ** 2) / 2 + bends)

    def jac(self, x: Array) -> Array:
        d = x - self.centre
        return np.asarray(self.slope + (self.R @ d) @ self.R + self.weights * np.tanh(d))

    def hessp(self, x: Array, p: Array) -> Array:
        bends = self.weights * (1 - np.tanh(x - self.centre) ** 2)
        return np.asarray((self.R @ p) @ self.R + bends * p)


@family
def convex_nlp(n: int = 4, rows: int = 2, seed: int = 0) -> Problem:
    """A strictly convex problem with curved inequalities, whose variables have ranges near 1.

    Some rows and bounds are active at the planted minimiser, and a row may leave variables out.
    One linear equality is added to a third of those with several variables.

    Parameters
    ----------
    n, rows
        Variables, and nonlinear inequalities.
    seed
        The same seed always gives the same problem.
    """
    at_least(1, n=n)
    at_least(0, rows=rows)
    rng = stream(seed)
    x, inward = rng.uniform(-1, 1, n) * (rng.rand(n) < 0.85), rng.choice([-1.0, 1.0], n)
    # Every limit that is active at x leaves room along `inward`, so Slater's condition holds.
    A = rng.standard_normal((int(n > 1 and rng.rand() < 1 / 3), n))
    A -= np.outer(A @ inward, inward) / n
    equality_multipliers = rng.standard_normal(len(A))
    pull, constraints, multipliers = equality_multipliers @ A, [], []
    for _ in range(rows):
        used = (rng.rand(n) < 0.8) | (np.arange(n) == rng.randint(n))
        slope = rng.standard_normal(n) * used
        slope -= inward * used * (slope @ inward + rng.uniform(0.5, 1.5)) / used.sum()
        R, weights = rng.standard_normal((n, n)) * used / n**0.5, rng.rand(n) * used
        row = _Convex(x, rng.uniform(0, 2), slope, R * rng.rand(), weights)
        active = rng.rand() < 0.6
        limit = row.level + (0 if active else rng.uniform(0.2, 1))
        constraints.append(NonlinearConstraint(row.fun, -np.inf, limit, jac=row.jac))
        multipliers.append(np.array([active * rng.uniform(0.3, 2)]))
        pull = pull + multipliers[-1] * slope
    kind = rng.choice(4, n, p=[0.4, 0.3, 0.15, 0.15])  # no bounds, two, one, or an active one
    behind = np.choose(kind, [np.inf, *rng.uniform(0.5, 2, (2, n)), 0.0])
    ahead = np.where(kind % 2, rng.uniform(0.5, 2, n), np.inf)
    h = Box(x - np.where(inward > 0, behind, ahead), x + np.where(inward > 0, ahead, behind))
    pull = pull - inward * (kind == 3) * rng.uniform(0.3, 2, n)
    R = np.vstack([rng.standard_normal((n, n)) / n**0.5, np.diag(rng.uniform(0.7, 1.5, n))])
    smooth = _Convex(x, rng.uniform(0, 3) * (rng.rand() < 0.8), -pull, R, rng.rand(n))
    top = float(np.linalg.norm(R, 2) ** 2 + smooth.weights.max())
    return Problem(
        **oracles(smooth),
        x0=h.prox(rng.uniform(-1.5, 1.5, n) * (rng.rand() < 0.6)),
        A=A,
        b=A @ x,
        h=h,
        nonlinear=tuple(constraints),
        curvature=(1e-3 * top, top),
        solution=x,
        multipliers=[equality_multipliers] * len(A) + multipliers,
        optimum=smooth.level,
    )
