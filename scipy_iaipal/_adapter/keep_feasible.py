"""The linear inequalities outside which `fun` is never called, as `keep_feasible` asks."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.optimize import linprog

from .._core.derivatives.domain import Domain
from .._core.model.arrays import Array, any_true, clip
from .._core.model.matrix import Matrix, stack
from .constraints import Block
from .options import warn

ROUNDING = 1e-15  # share of its terms by which a computed entry of A x may be off
LEAST_ROOM = 1e-9  # a set that holds no box of this relative radius has no interior


def keep_feasible(constraints: tuple[Any, ...], blocks: list[Block], domain: Domain) -> None:
    """Confine `domain` to the linear inequalities that ask for it and that x0 satisfies.

    Warns of each constraint object that asks for more.
    """
    requests = []
    parts = []
    for given, block in zip(constraints, blocks, strict=True):
        if not np.count_nonzero(getattr(given, "keep_feasible", False)):
            continue
        A = block.A
        lower = block.lower
        upper = block.upper
        asked = np.broadcast_to(given.keep_feasible, len(lower))
        kept: Any = False
        if A and A.explicit:
            kept = np.logical_and(asked, lower < upper) & ~_violated(A, lower, upper, domain.x0)
            if kept.any():
                parts.append((Matrix(A.data[kept.nonzero()[0]]), lower[kept], upper[kept]))
        requests.append((block.name, np.count_nonzero(kept) < np.count_nonzero(asked)))
    no_interior = parts and not _confine(domain, *zip(*parts, strict=True))
    for name, refused in requests:
        if refused or no_interior:
            warn(
                f"`keep_feasible` cannot be honoured for all of {name}: only `bounds` hold "
                "throughout, and linear inequalities that `x0` satisfies and that leave room "
                "inside."
            )


def _violated(A: Matrix, lower: Array, upper: Array, x: Array) -> Array:
    """Which of lower <= A x <= upper fail by more than rounding."""
    values = A.dot(x)
    return abs(values - clip(values, lower, upper)) > ROUNDING * A.abs_dot(x)


def _confine(domain: Domain, matrices: Any, lowers: Any, uppers: Any) -> bool:
    """Exclude the points that violate these inequalities; False if they leave no interior.

    The domain's anchor becomes the centre of the largest box inside them and the bounds, within
    `radius` of x0 and in its units. A linear program finds it.
    """
    x0 = domain.x0
    n = len(x0)
    A = stack(matrices, n)
    lower = np.concatenate(lowers)
    upper = np.concatenate(uppers)
    radius = clip(abs(x0), domain.reach, domain.width)

    # With x = x0 + radius * u, the inequalities and the bounds are G u <= slacks.
    rows = sp.vstack([sp.csr_array(A.data), sp.identity(n)])
    rows = sp.csr_array(sp.vstack([rows, -rows]))
    slacks = np.r_[upper, domain.upper, -lower, -domain.lower] - rows @ x0
    G = rows @ sp.diags(radius)
    lengths = abs(G) @ np.ones(n)
    used = np.flatnonzero(np.isfinite(slacks) & (lengths > 0))
    matrix = sp.hstack([sp.diags(1 / lengths[used]) @ G[used], np.ones((len(used), 1))])
    box = [(-1, 1)] * n + [(0, 1)]
    found = linprog(np.r_[0 * x0, -1], matrix, slacks[used] / lengths[used], bounds=box)
    if not found.success or found.x[-1] <= LEAST_ROOM:
        return False
    domain.anchor = x0 + radius * found.x[:-1]
    domain.excluded = lambda x: any_true(_violated(A, lower, upper, x.real))
    return True
