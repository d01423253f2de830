"""Evidence that the linear constraints cannot be met: a Farkas vector."""

import numpy as np

from ..model.arrays import CLEAR, ROUNDING, TINY, Array, largest
from ..model.certificate import Certificate
from ..model.feasibility import data_rounding
from ..model.problem import Problem

LEAK = 1e-9  # relative change in A under which a Farkas vector must be exact
NEGLIGIBLE = (1e-3, 1e-6, 1e-9)  # weights this far below the largest are tried as zero, in turn
# A prox from so many sizes away finds the support point. The nearer rounds less, for thin gaps.
FAR = 1e9, 1e6
DRIFT = 1e-8  # one that moves by more than this share of that distance finds none


def farkas_vector(problem: Problem, c: Certificate, ray: Array | None) -> Array | None:
    """Weights y near `ray` with  min over dom h of y'Ax  >  max over the limits of y's.

    No point can then satisfy the linear constraints, even within their tolerances.
    """
    A = problem.A
    if ray is None or not A.m:
        return None
    lower = problem.lower[: A.m]
    upper = problem.upper[: A.m]
    x = c.x
    limits = np.where(ray[: A.m] > 0, upper, lower)
    usable = np.where(np.isfinite(limits), ray[: A.m], 0.0)
    limits = np.where(np.isfinite(limits), limits, 0.0)
    lengths = A.lengths()
    influence = abs(usable) * np.where(lengths > 0, lengths, 1.0)
    if not 0 < largest(influence) < np.inf:
        return None
    tried = 0
    allowed = (c.tolerances + data_rounding(problem, c.point))[: A.m]
    for negligible in NEGLIGIBLE:
        y = np.where(influence >= negligible * largest(influence), usable, 0.0)
        kept = int(np.count_nonzero(y))
        if kept == tried:  # the same weights as at the last threshold
            continue
        tried = kept
        y /= largest(y)
        a = A.tdot(y)
        terms = A.abs_tdot(y)
        leak = np.where(abs(a) <= LEAK * terms, a, 0.0)
        a = a - leak
        rounding = abs(leak) + CLEAR**2 * ROUNDING * terms
        margin = abs(y) @ allowed + rounding @ abs(x)
        needed = y @ limits + margin
        if a @ x > needed and _above(problem, a, terms, x, needed):
            return y
    return None


def _above(problem: Problem, a: Array, terms: Array, x: Array, level: float) -> bool:
    """Whether a'z is shown to exceed `level` all over the domain of h.

    The domain is a product over blocks, so each is searched in its own unit.
    """
    h = problem.h
    moving = a != 0
    if not moving.any() or h.separable:
        return float(a[moving] @ np.where(a > 0, h.lower, h.upper)[moving]) > level
    terms = h.blocks.largest(terms)
    share = (terms @ abs(x) + abs(level)) / np.count_nonzero(terms)
    sizes = np.divide(share, terms, out=np.zeros(len(x)), where=terms > 0)
    direction = sizes * (a / (terms + TINY))
    for far in FAR:
        support, further = (h.prox(x - times * far * direction, TINY) for times in (1, 2))
        if not (abs(further - support) <= DRIFT * far * sizes)[terms > 0].all():
            return False
        gained = a @ (support - further)
        if a @ further - 2 * abs(gained) - ROUNDING * far * (a @ direction) > level:
            return True
    return False
