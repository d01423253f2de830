"""Compares a given Jacobian with differences, and names the entries that are wrong.

1. Test it along one direction, which clears a right one for two calls.
2. If there are many variables, bisect down to a few that fail that test.
3. Compare their entries with error-controlled differences.
4. Confirm each mismatch by a long secant, since coarse output can mislead short differences.

`check_gradient` takes step 3 alone, for all the variables and with a tighter tolerance.
"""

import numpy as np
import scipy.sparse as sp

from ..model.arrays import CLEAR, EPS, SINGLE_EPS, Array, finite, irregular
from ..model.matrix import Matrix
from .controlled import Controlled
from .domain import AROUND, NEARBY, Domain
from .given import Given
from .noise import CLEAN
from .sampling import Sampler
from .steps import Settings, Steps

# Half the relative error at which an entry is wrong:
STRICT = 1e-4  # for `check_gradient`
GROSS = 0.015  # in a run, where a derivative from an adjoint or a coarser mesh must still serve
HIDDEN = 1e-6  # share of a value that coarse digits may hide
FEW = 64  # variables whose entries are worth differencing one by one
NAMED = 5  # entries in a message


def wrong_entries(given: Given, x: Array, strictly: bool, eps: float) -> str | None:
    """The entries that differences near x contradict, in words; None if step 1 clears them all.

    `eps` is the rounding unit of the function's outputs.
    """
    domain = given.domain
    reach = domain.reach
    moving = domain.movable
    if not strictly:
        x = x + domain.inward(x, NEARBY * reach, -1)  # x itself may be on a kink
    value = given.values(x)
    J = given.jacobian(x)
    if not (finite(value) and J.is_finite()):
        return ""
    if not strictly:
        if (value.astype(np.float32) == value).all() and (value % 2**-10).any():
            eps = SINGLE_EPS
        if _predicts(given, x, value, J, moving, eps):
            return None
        while np.count_nonzero(moving) > FEW:
            half = moving & (np.cumsum(moving) <= np.count_nonzero(moving) // 2)
            moving = moving & ~half if _predicts(given, x, value, J, half, eps) else half

    part = Domain(x, np.where(moving, domain.lower, x), np.where(moving, domain.upper, x))
    part.widen(moving & (reach > CLEAR * abs(x)))
    sample = Sampler(lambda points: list(map(given.values, points)), J.m, part, None)
    found, errors = Controlled(sample, Steps(part, Settings())).jacobian(x, value, J.abs_dot(x))
    assert errors.curvature is not None
    stated = sp.csr_array(J.data)
    row, column = (abs(stated - sp.csr_array(found.data)) @ sp.diags(1.0 * moving)).nonzero()
    if not len(row):
        return ""
    matrices = stated, found.data, errors.jacobian.data, errors.curvature.data
    a, b, error, curvature = (np.ravel(matrix[row, column]) for matrix in matrices)
    # An entry that is slight beside its row, or beside its own change nearby, may be anything.
    share = STRICT if strictly else GROSS
    slight = share * found.abs_dot(reach)[row] / reach[column] + curvature * reach[column] / 3
    slight *= share if strictly else 1.0
    mismatched = abs(a - b) > CLEAR * error + share * (abs(a) + abs(b) + slight)
    wrong = [
        f"{given.name(row[k], column[k])} = {a[k]:.6g} against {b[k]:.6g}"
        for k in np.flatnonzero(mismatched)[:FEW]
        if strictly or _secant_confirms(given, x, row[k], column[k], a[k], b[k])
    ]
    more = f", and {len(wrong) - NAMED} more" if len(wrong) > NAMED else ""
    return ", ".join(wrong[:NAMED]) + more


def _predicts(given: Given, x: Array, value: Array, J: Matrix, moving: Array, eps: float) -> bool:
    """Whether J predicts a short move of some variables, whose signs are not all alike."""
    domain = given.domain
    shares = irregular(len(x))
    move = eps ** (1 / 3) * domain.reach * np.copysign(shares, shares[::-1] - 0.75) * moving
    move = domain.clip(x + 2 * move) - x
    whole = given.values(x + move) - value
    curved = whole - 2 * (given.values(x + move / 2) - value)
    rounding = CLEAN * eps / EPS * (abs(value) + J.abs_dot(x))
    allowed = STRICT * (J.abs_dot(move) + abs(curved)) + rounding
    return not (abs(whole - 2 * curved - J.dot(move)) > allowed).any()


def _secant_confirms(given: Given, x: Array, i: int, j: int, stated: float, found: float) -> bool:
    """Whether a long secant of output i in variable j is near `found`, and so far from `stated`."""
    domain = given.domain
    move = np.zeros(len(x))
    move[j] = 3 * AROUND * max(domain.reach[j], 0.0 if found else min(domain.width[j], 1.0))
    below, above = (domain.clip(x + s) for s in (-move, move))
    low = given.values(below)[i]
    high = given.values(above)[i]
    length = above[j] - below[j]
    gap = abs(stated - found) * length
    return bool(gap > HIDDEN * abs(high) and not 2 * abs(high - low - found * length) > gap)
