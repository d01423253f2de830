"""Solves a QP exactly, from a guess of its working set.

Block principal pivoting changes every wrong guess at once, and usually ends in a step or two. When
it stops gaining, a dual active-set method takes over; that is monotone, so it cannot cycle.
"""

import numpy as np

from ..linalg.dense import Singular
from ..model.arrays import Array, clip, largest
from .faces import face_solver
from .subproblem import TOLERANCE, Step, Subproblem

PATIENCE = 2  # block pivots that may fail to lower the number of wrong guesses


def active_set(qp: Subproblem, working_set: Array, q: Array, limit: int) -> Step | None:
    """The solution, from the multipliers q; None if `limit` linear systems do not find it."""
    n = len(qp.g)
    equalities = (qp.low == qp.high).nonzero()[0]
    working_set = working_set.copy()
    working_set[equalities] = 1
    dual_tolerance = TOLERANCE * largest(qp.g)
    fewest = len(working_set) + 1
    patience = PATIENCE
    best = working_set
    dual: Array | None = None  # multipliers of the right signs, once pivoting is monotone
    minimise_on = face_solver(qp, q)
    for pivot in range(limit):
        qp.work.count_inner()
        limits = np.where(working_set > 0, qp.high, qp.low)
        if not pivot:  # only a guess can hold a limit that is infinite
            working_set[np.isinf(limits)] = 0
        try:
            values, multipliers = minimise_on(working_set, limits)
        except Singular:  # too many dependent limits; the caller's other methods can cope
            return None
        wrong_sign = working_set * multipliers < -dual_tolerance
        wrong_sign[equalities] = False
        projected = clip(values, qp.low, qp.high)
        violations = values - projected
        violations[working_set.nonzero()[0]] = 0.0
        primal_tolerance = TOLERANCE * largest(values[:n])
        wrong_signs = np.count_nonzero(wrong_sign)
        stuck = qp.inexact and patience <= 0  # the errors of its solves would make pivoting cycle
        if stuck or not (wrong_signs or largest(violations) > primal_tolerance):
            return Step(projected[:n], multipliers[n:], working_set)

        violated = (abs(violations) > primal_tolerance).nonzero()[0]
        if dual is None:
            wrong_guesses = int(wrong_signs) + len(violated)
            patience -= 1
            if wrong_guesses < fewest:
                fewest = wrong_guesses
                patience = PATIENCE
                best = working_set.copy()
            elif patience < 0:
                working_set = best
                dual = np.zeros(len(best))
                continue
            working_set[wrong_sign] = 0
        elif wrong_signs:
            _drop_first(working_set, dual, multipliers, wrong_sign.nonzero()[0])
            continue
        else:
            dual = multipliers
        # Add the most violated limits: at least one, and no more than a vertex has room for.
        room = max(n - int(np.count_nonzero(working_set)), 1)
        if len(violated) > room:
            violated = violated[np.argsort(-abs(violations[violated]))[:room]]
        working_set[violated] = np.sign(violations[violated])
    return None


def _drop_first(working_set: Array, dual: Array, multipliers: Array, wrong: Array) -> None:
    """Move `dual` towards `multipliers` until one of `wrong` is zero, and drop it; in place."""
    start = np.maximum(working_set[wrong] * dual[wrong], 0.0)
    ratios = start / (start - working_set[wrong] * multipliers[wrong])
    length = ratios.min()
    dual += length * (multipliers - dual)
    first = wrong[ratios <= length]
    working_set[first] = dual[first] = 0
