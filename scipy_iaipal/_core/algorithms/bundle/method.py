"""A variable-metric proximal bundle method, for f and constraints that have kinks.

As in Curtis, Robinson and Zhou (2019), the step minimises a cutting-plane model plus a quadratic
term, whose matrix B is a damped and bounded quasi-Newton approximation. Here B also learns from
null steps, and constraints enter as they do in SQP. x is the stability centre. After a warm start,
it stops if its first steps meet no kink.

1. Solve the QP of `subproblem.py`. Its multipliers weigh the cuts of each function.
2. If the step is short, and the active cuts are from near x and meet their functions there,
   certify x with their aggregate gradients. If they show no kink, stop.
3. Evaluate the trial point. The step is serious, and x moves, if the l1 merit function falls by a
   share of what the QP predicts. Otherwise it is a null step.
4. If the step is short and rests on cuts from afar, sample their pieces again near x. Otherwise
   add the cuts at the trial point, and update B. Scale it up if steps keep overshooting. Go to 1.
"""

from dataclasses import replace

import numpy as np

from ...linalg.dense import Singular
from ...model.arrays import Array, clip, finite, largest
from ...model.certificate import Certificate, certify
from ...model.feasibility import feasibility_tolerances
from ...model.iterate import JUMP, DerivativeRequest, ExitReason, Iterate, Iterates
from ...model.point import Point
from ...model.problem import Problem
from ..back_off import backed_off_limits
from .aggregate import aggregate, error_tolerance, magnifies_errors, overestimates, shows_kink
from .cuts import NEAR, RADIUS, Sampler, evaluate, values_of
from .metric import Metric
from .subproblem import Solution, solve_subproblem

SHORT = 3 * RADIUS  # a negligible step, in the scaled variables
SUFFICIENT = 0.01  # share of the predicted decrease that makes a step serious
GOOD = 0.9  # share of the predicted decrease at which B has proved too large
BACK_OFF = 0.1  # share of its tolerance by which an inequality is tightened, so as to end feasible
MISSED = 0.1  # share of the error tolerance by which a cut may always miss its trial point
HIDDEN = 100.0  # the residual may hide a fall of so many error tolerances over the scale of x
PATIENCE = 5  # steps without progress, after which B is too small in many directions
TRIAL_STEPS = 3  # in which a kink must show, if only a warm start has suggested one
STIFFEN = 1.3  # the factor on B for each further step that raises the merit function


def bundle(
    problem: Problem, start: Certificate, sides: Array, lengths: Array, warm: bool
) -> Iterates:
    """Yield x after each QP.

    `sides` has m + 1 entries: 1 or -1 for the active limit of a constraint that has kinks, then 1
    if f has shown any, and 0 for each smooth function. f gets cuts even so, since a constraint's
    kinks can hide its own. `warm` says that the kinks are those of an earlier run. `lengths` are
    from `variable_scales`.
    """
    h, x0, m = problem.h, start.point.x, len(start.v)
    f_is_kinked = bool(sides[m])
    sides, scale = np.append(sides[:m], 1.0), lengths
    sampler = Sampler(problem, np.flatnonzero(sides), scale, start.point.exact)
    sample = sampler.sample(x0, 0 * x0, 0)
    if sample is None:
        return ExitReason.UNSUITED
    point, cuts = sample
    centre = _moved(point, x0, values_of(start.point))
    differentiated = None  # the last centre that got derivatives of its own
    metric = Metric(len(x0), largest(point.g * scale) or 1.0)
    penalties = np.zeros(m)
    qp: Solution | None = None
    memory = 3 * (len(x0) + len(sampler.functions))  # of cuts
    tolerance = 0.0  # on linearisation errors
    idle = 0  # iterations since the merit function last fell by more than that
    unconfirmed = TRIAL_STEPS if warm else 0  # steps that are left for a kink to show

    while idle <= 3 * memory:
        idle += 1
        x = centre.x
        # 1. Near cuts of f that meet it count as exact, so that the QP finds their least aggregate.
        limits = backed_off_limits(problem, BACK_OFF * feasibility_tolerances(problem, centre))
        violations = centre.constraints - clip(centre.constraints, *limits)
        if qp is not None:  # an inactive constraint that violates its other limit changes sides
            sides[:m][(qp.v[:m] == 0) & (sides[:m] * violations < 0)] *= -1
        errors = cuts.locality(x, values_of(centre), scale, tolerance)
        near = (abs(cuts.y - x) <= NEAR * scale).all(axis=1)
        exact = near & (errors <= tolerance) & (cuts.function == m)
        try:
            qp = solve_subproblem(
                problem, centre, cuts, errors * ~exact, sides, limits, metric.B, scale, qp
            )
        except Singular:
            break
        cuts = cuts._replace(weight=qp.weights)
        active = cuts.subset(qp.weights > 0)
        far = (qp.weights > 0) & ~near
        v = qp.v[:m]
        combined, kinks = aggregate(centre, active)
        jumps = active.gradient - np.reshape([kinks[i] for i in active.function], active.y.shape)
        noise = problem.value_noise(centre, v)
        tolerance = error_tolerance(problem, combined, scale) + noise
        length = largest(qp.d / scale)
        converged = length <= SHORT and qp.weights @ errors <= tolerance
        if converged and not far.any():  # such cuts are sampled again, as the far ones are
            far = overestimates(problem, cuts, x, tolerance)

        # 2. Until it is certified, the centre has the derivatives of a point beside it.
        iterate = None
        if converged and not far.any():
            if centre is not differentiated:
                yield DerivativeRequest(centre, noise=False)
                centre = problem.point(x, gradient_from=centre) or centre
                differentiated = centre
                continue
            c = certify(problem, combined, v, 0.0, normal=qp.normal)
            certifiable = largest(c.residual * scale) <= HIDDEN * tolerance
            certifiable &= not magnifies_errors(active, m, scale)
            if certifiable and not shows_kink(problem, combined, active, jumps):
                return ExitReason.FINISHED
            if certifiable:
                jump_in_f = abs(jumps[active.function == m]).max()
                if len(kinks) > 1 and not f_is_kinked and jump_in_f <= JUMP * largest(combined.g):
                    del kinks[m]  # the message must not blame a smooth f
                iterate = Iterate(c, "bundle", qp.d, kinks=kinks)
        if iterate is None:
            c = certify(problem, centre, v, 0.0, normal=qp.normal)
            iterate = Iterate(c, "bundle", qp.d, interior=True)
        yield iterate

        # 3. Both decreases are those of f + h + penalties . |violations|.
        values = evaluate(problem, qp.trial)
        if not finite(values):
            metric.B *= 3
            continue
        penalties = np.maximum(2 * abs(v), penalties / 2 + abs(v))
        merit = centre.f + h.value(x) - h.value(qp.trial) + penalties.dot(abs(violations))
        predicted = merit - centre.f - qp.t
        actual = merit - values[m] - penalties @ abs(values[:m] - clip(values[:m], *limits))
        serious = actual + 2 * noise >= SUFFICIENT * predicted
        if serious and actual > tolerance:
            idle = 0

        # 4. A far cut of a nonconvex function can hold the step to nothing without meeting it.
        if far.any() and (converged or length <= sampler.radius / 3):
            steps = np.unique(cuts.y[far], axis=0) - x
            cuts = cuts.subset(~far)
            for step in steps:
                sample = sampler.sample(x, step * SHORT / largest(step / scale), 0)
                if sample is None:
                    return ExitReason.UNSUITED
                cuts = cuts.joined(sample[1])
            continue
        # A step that gains less than the tolerance is extended, to find the pieces beyond x.
        negligible = predicted <= tolerance
        step = qp.trial - x
        sample = sampler.sample(x, step if step.any() else qp.d, sampler.radius * negligible)
        if sample is None:
            return ExitReason.UNSUITED
        point, new = sample
        if unconfirmed:
            parabolic = _is_parabolic(centre, point, v)
            if parabolic and unconfirmed == 1:
                return ExitReason.FINISHED
            unconfirmed = unconfirmed - 1 if parabolic else 0
        inactive = qp.weights == 0
        oldest = inactive.cumsum() <= len(inactive) - memory
        cuts = cuts.subset(~(inactive & oldest)).joined(new)
        # Cuts from another piece than the trial point's do not cut it off: sample closer to it.
        missed = np.append(penalties, 1)[new.function] @ abs(
            new.linearisation_errors(qp.trial, values)
        )
        is_other_piece = missed > max(MISSED * tolerance, (predicted - actual) / 2)
        if is_other_piece and (length <= SHORT or not serious):
            sampler.radius /= 2

        metric.set_ceiling(combined.spread * scale, qp.d / scale, sampler.radius, negligible)
        is_jitter = length <= SHORT or missed > predicted / 2
        if not (negligible and is_jitter):
            y = point.lagrangian_gradient(v) - combined.lagrangian_gradient(v)
            metric.update((point.x - x) / scale, y * scale, jumps * scale, serious)
        if serious:
            centre = _moved(point, qp.trial, values)
            # The scales grow with the distance travelled, and shrink with x as a whole.
            wanted = np.minimum(np.maximum(scale, abs(qp.trial - x0)), max(1, largest(qp.trial)))
            if (wanted != scale).any():
                metric.B *= np.outer(wanted / scale, wanted / scale)
                scale = sampler.scale = wanted
                problem.accuracy.restart(scale)
        # An update acts in one direction, which is too slow if many have too little curvature.
        is_overshoot = actual < 0 and not negligible
        if is_overshoot and idle > PATIENCE:
            metric.B *= STIFFEN
        if not finite(metric.B):  # multipliers can diverge on a constraint with no interior
            break
        metric.bound(relax=serious and actual > GOOD * predicted)
    return ExitReason.STALLED


def _moved(point: Point, x: Array, values: Array) -> Point:
    """x with its m + 1 values, and with the derivatives of a point beside it."""
    return replace(point, x=x, f=float(values[-1]), constraints=values[:-1])


def _is_parabolic(old: Point, new: Point, v: Array) -> bool:
    """Whether the trapezoid rule gives the change in the Lagrangian, as it does across no kink."""
    before, after = (point.lagrangian_gradient(v).dot(new.x - old.x) for point in (old, new))
    change = new.f - old.f + v.dot(new.constraints - old.constraints)
    return bool(abs(change - (before + after) / 2) <= JUMP * abs(after - before))
