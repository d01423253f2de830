"""Problems whose right answer is a failure."""

from dataclasses import replace

import numpy as np

from scipy_iaipal.prox import Box

from .._problem import Problem
from .._quadratic import LEAST_M, Quadratic, oracles
from .planted import box_qp
from .registry import at_least, family, stream


@family
def infeasible_qp(n: int = 20, rows: int = 5, seed: int = 0, *, gap: float = 0.1) -> Problem:
    """A box QP whose rows have a combination that the box misses by `gap`.

    Parameters
    ----------
    n, rows
        Variables, and equality rows (fewer than n).
    seed
        The same seed always gives the same problem.
    gap
        By how much a unit combination of the rows is out of reach.
    """
    at_least(1, rows=rows)
    if not 0 < gap < np.inf:
        raise ValueError(f"`gap` must be positive, got {gap!r}")
    base = box_qp(n, rows, seed=seed)
    y = stream(seed).uniform(0.5, 1, rows)
    y /= np.linalg.norm(y)
    reach = abs(y @ base.A).sum()  # the most that y'Ax can be on [-1, 1]^n
    b = base.b + (reach + gap - y @ base.b) * y
    return replace(base, b=b, expected="infeasible", slater=None, solution=None, multipliers=None)


@family
def unbounded_qp(n: int = 20, rows: int = 5, seed: int = 0) -> Problem:
    """A convex QP on x >= 0 that falls linearly along a feasible ray.

    Parameters
    ----------
    n, rows
        Variables, and equality rows (fewer than n).
    seed
        The same seed always gives the same problem.
    """
    at_least(0, rows=rows)
    at_least(max(2, rows + 1), n=n)
    rng = stream(seed)
    ray = rng.uniform(0.5, 1, n)
    across = np.eye(n) - np.outer(ray, ray) / (ray @ ray)
    A, root = rng.standard_normal((rows, n)) @ across, rng.standard_normal((n // 2, n)) @ across
    inside, top = rng.uniform(0.5, 1, n), float(np.linalg.norm(root, 2)) ** 2
    return Problem(
        **oracles(Quadratic(root.T @ root, across @ rng.standard_normal(n) - ray)),
        x0=np.ones(n),
        A=A,
        b=A @ inside,
        h=Box(0, np.inf),
        curvature=(LEAST_M * top, top),
        slater=inside,
        expected="unbounded",
    )
