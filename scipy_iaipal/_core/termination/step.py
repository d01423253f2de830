"""The termination step, which alone can find that a point is a solution.

1. Renew the derivatives: error-controlled differences, and any noise, measured at the point itself.
2. Take the KKT test. While it fails, try negligible multipliers as zeros, and take the gradient at
   up to three probes, for the lower bounds on the Hessian that the test allows for.
3. Deny a point that passes but may lie far up a flat valley.
4. For the default method: look for a lower point, among the values that the run has seen and by
   the second-order check. The run restarts from there.

`evaluate` takes steps 1 to 3; step 4 is in `refutation.py` and `second_order.py`. The run's
history, as the typical x and the next step, chooses where to probe and never what error is excused.
"""

import numpy as np

from ..model.arrays import FINEST, TINY, Array, any_true, irregular, largest
from ..model.certificate import Certificate, recertify
from ..model.iterate import Iterate
from ..model.point import Point
from ..model.problem import Problem
from ..scaling.typical import TypicalX
from .candidate import Candidate
from .curvature import PROBE, curvature
from .kkt import KktTest, kkt_test
from .valley import is_far_from_goal, valley_goal

PROBES = 3
NEGLIGIBLE = 1e-8  # share of the largest term below which a constraint's is tried as zero
STEADY = 100.0  # a variable so many times as large as its next step is not heading for zero


def _renewed(problem: Problem, iterate: Iterate) -> Iterate:
    """Step 1. Gradients that were combined at a kink come from the points around x, and stay."""
    c = iterate.certificate
    if c.point.radius:
        return iterate
    if not c.point.exact or c.point.uncontrolled:
        problem.accuracy.renew(c.x)
    point = problem.refined(c.point)
    if point is None:
        return iterate
    return iterate._replace(certificate=recertify(problem, c, point, c.v_estimate))


def evaluate(problem: Problem, iterate: Iterate, typical: TypicalX, step: Array) -> Candidate:
    """Steps 1 to 3 at an iterate, from which about `step` seems to be left."""
    iterate = _renewed(problem, iterate)
    c = iterate.certificate
    probes: tuple[Point, ...] = ()
    test = _test(problem, c, probes, typical)
    can_pass = c.feasible and problem.tolerances.stationarity is None
    failures = 0
    for count in range(PROBES + 1):
        if test.passes or not can_pass:
            break
        zeroed = _with_zero_multipliers(problem, c, test, typical)
        if zeroed is not None:
            (c, test) = zeroed
            probes = ()
            break
        wanted = test.failing | test.coarse
        failures, before = int(np.count_nonzero(wanted)), failures
        futile = count > 1 and failures >= before and test.diagonal[wanted].all()
        if count == PROBES or futile:
            break
        probe = _probe(problem, c, wanted, count, typical, step)
        if probe is not None:
            probes += (probe,)
            test = _test(problem, c, probes, typical)

    iterate = iterate if c is iterate.certificate else iterate._replace(certificate=c)
    if not test.passes:
        return Candidate(iterate, test, probes)
    goal = valley_goal(problem, c, test, typical)
    return Candidate(
        iterate, test, probes, goal, not is_far_from_goal(problem, c, test, goal, typical)
    )


def _test(
    problem: Problem, c: Certificate, probes: tuple[Point, ...], typical: TypicalX
) -> KktTest:
    return kkt_test(problem, c, curvature(problem, c.point, c.v, probes), typical)


def _with_zero_multipliers(
    problem: Problem, c: Certificate, test: KktTest, typical: TypicalX
) -> tuple[Certificate, KktTest] | None:
    """The certificate with its negligible multipliers at zero, if it has any and then passes.

    The test is relative, so a multiplier that only tends to zero would never pass it.
    """
    size = problem.h.typical_x(c.x)
    negligible = abs(c.v) * c.point.J.abs_dot(size) <= NEGLIGIBLE * largest(test.scale * size)
    if not (problem.h.separable and np.count_nonzero(c.v[negligible])):
        return None
    c = recertify(problem, c, c.point, np.where(negligible, 0.0, c.v))
    test = _test(problem, c, (), typical)
    return (c, test) if test.passes else None


def _probe(
    problem: Problem, c: Certificate, wanted: Array, count: int, typical: TypicalX, step: Array
) -> Point | None:
    """Probe number `count`, a short way downhill: uphill, a steep wall would mislead.

    The first moves the variables that are clear of zero in proportion, and shows |H||x|. The
    others move only those that are `wanted`, and show their H_jj. The last is far shorter and goes
    uphill, in case the first two met a kink or left a narrow well.
    """
    x = c.x
    h = problem.h
    size = h.shared(abs(x))
    clear = (h.inside(x) | (c.residual != 0)) & (size > STEADY * abs(step))
    if count or not any_true(clear & wanted):
        lengths = np.where(clear | (size > PROBE * typical.size), size, typical.known)
        # A variable that only rounding has moved from zero has shown no size.
        lengths = np.where(typical.size < FINEST * largest(x), typical.reach, lengths) * wanted
    else:
        lengths = size * clear
    lengths *= np.where(typical.size > 0, typical.length / (typical.size + TINY), 1.0)
    move = PROBE * lengths * irregular(len(x))[:: (-1) ** count]
    move *= np.where(c.residual < 0, 1, -1) * (-PROBE if count == PROBES - 1 else 1.0)
    y = h.clip(x + move)
    y = np.where(y == x + move, y, h.clip(x - move))
    return problem.point(y, probe=True) if np.count_nonzero(y - x) else None
