"""The KKT test. It follows "The test" in docs/success.md line by line."""

from typing import NamedTuple

import numpy as np

from ..model.arrays import CLEAR, COARSEST, EPS, ROUNDING, TINY, Array, all_true, any_true, largest
from ..model.certificate import Certificate
from ..model.problem import Problem
from ..scaling.typical import TypicalX
from .curvature import Curvature

MARGIN = 2.0  # a step that cancels one error in a derivative may meet the opposite one
CANCELLING = 1e3  # the most that the constraints' terms may count for, beside those of f


class KktTest(NamedTuple):
    """What the test found. The arrays have an entry for each variable."""

    passes: bool
    failing: Array  # whether its residual is too large, by rule (S)
    coarse: Array  # or its derivative too uncertain, by rule (E)
    scale: Array  # the size of the terms of its residual
    second: Array  # the part of that which is |H||x|
    diagonal: Array  # |H_jj|, as far as it is known
    variation: float  # V: the sum of scale_j |x_j| over the variables on no bound
    accuracy: float  # the relative accuracy that errors allow, if that is worse than `tol`; else 0


def beyond_errors(c: Certificate) -> Array:
    """How far each entry of the residual exceeds what the errors of the derivatives explain."""
    return abs(c.residual) - MARGIN * c.error


def kkt_test(problem: Problem, c: Certificate, H: Curvature, typical: TypicalX) -> KktTest:
    """Test a certificate. `typical` can only deny: no length counts for more than h.typical_x."""
    point = c.point
    h = problem.h
    tol = max(problem.tol, point.radius)
    size = h.shared(abs(point.x))
    typical_x = h.typical_x(point.x)

    # 1. The terms of each entry. Multipliers that cancel must not widen the test.
    first = abs(point.g) + point.spread
    most = CANCELLING * ((first + H.objective_terms).dot(typical_x) + abs(c.fun - point.f)) + TINY
    first += point.J.abs_tdot(np.minimum(abs(c.v), most / (point.J.abs_dot(size) + TINY)))
    second = np.minimum(np.maximum(H.terms, H.objective_terms), most / (size + TINY))
    diagonal = np.minimum(H.diagonal, most / (size * size + TINY))
    change = H.change
    if h.coupled:  # a term of h couples its variables only where it acts on them
        acts = h.shared(abs(c.subgradient)) > c.subgradient_error
        first, second, diagonal, change = (
            np.where(acts, h.shared(each), each) for each in (first, second, diagonal, change)
        )
    scale = first + second
    variation = scale.dot(size * h.inside(point.x))

    # 2. The noise in the Lagrangian's value, and the error in each entry of its gradient.
    noise = point.f_noise + point.epsilon + abs(c.v).dot(point.constraint_noise())
    noise += EPS * (abs(c.fun) + first.dot(size)) + ROUNDING**2 * second.dot(size)
    error = c.error + c.prox_error * c.penalty
    of_constraints = point.J.abs_tdot(c.v)
    rounding = np.minimum(ROUNDING * of_constraints, COARSEST * scale)
    rounding += np.minimum(of_constraints, EPS * variation / (typical_x + TINY))

    # 3. Rule (S): each entry is small beside its terms, or within what errors explain.
    beyond = abs(c.residual) + c.subgradient_error * h.movable - tol * scale - rounding
    failing = ~(beyond <= MARGIN * error + np.sqrt(diagonal * noise))

    # 4. Rule (E): those errors are themselves small.
    coarse = np.zeros(len(size), bool)
    accuracy = point.radius
    excused = np.maximum(error, beyond)
    if not all_true(excused <= problem.tol * scale) or point.c_errors:
        lengths = np.minimum(typical.known, typical_x)
        spans = typical.size if point.exact or point.radius else typical.spans(point.J)
        nearby = scale + np.sqrt(diagonal * variation) + diagonal * lengths + change
        nearby += variation / (np.maximum(spans, typical_x) + TINY)
        shares = excused / (nearby + TINY)
        coarse = ~(shares <= max(COARSEST, tol))
        if point.c_errors is not None:  # huge multipliers must not magnify errors past f itself
            magnified = point.gradient_error(c.v) - point.g_error
            share = COARSEST if point.radius else CLEAR * COARSEST
            coarse |= magnified * size * h.inside(point.x) > share * most / CANCELLING
        coarse &= ~failing
        noise_shares = (c.v != 0) * point.constraint_noise() / (point.J.abs_dot(lengths) + TINY)
        accuracy = max(accuracy, min(largest(shares), 1.0), min(largest(noise_shares), COARSEST))

    stationary = variation < np.inf and not any_true(failing | coarse)
    accuracy *= accuracy > problem.tol
    if problem.tolerances.stationarity is not None:  # it replaces both rules
        stationary = c.optimality + np.max(c.subgradient_error) <= problem.tolerances.stationarity
        coarse = failing & False
        accuracy = 0.0
    passes = bool(stationary and c.feasible and not point.uncontrolled)
    return KktTest(passes, failing, coarse, scale, second, diagonal, variation, accuracy)
