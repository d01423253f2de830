"""The step of a bundle method, and the certificate that its aggregate gradients give.

The aggregate of a function is the convex combination of its cuts that the QP's multipliers give.
The cuts see further than B along a narrow valley, and lead to a vertex in one step.
"""

import numpy as np

from ...linalg.dense import Singular
from ...model.arrays import CLEAR, TINY, Array, all_true, largest
from ...model.certificate import certify
from ...model.functions import Errors
from ...model.iterate import Iterate
from ...model.matrix import Matrix
from ...model.point import Point
from .cuts import NEAR, Cuts, gradients_of
from .state import PATIENCE, State
from .subproblem import Solution, solve_subproblem

STEEP = 1e3  # kinks are steep if their terms are so many times f
MOST_OF_F = 0.9  # a fall by this share of f is worth a step, even where f counts as zero


def bundle_step(state: State, cuts: Cuts, near: bool = False) -> Iterate | Array | None:
    """x with its certificate, if the cuts give one; or else a better point; or else None.

    All the cuts are tried first. If their step is short, so are those from `near` x alone.
    """
    problem = state.problem
    centre = state.centre
    scale = state.scale
    tolerances = state.tolerances
    m = centre.J.m
    values = centre.constraints
    kinked = state.kinked(cuts)
    if not (len(kinked) and m in cuts.function):
        return None

    # 1. The QP. Small errors count as none, and active constraints stay where they are, so that it
    # finds the least aggregate. Its matrix is round, since the KKT test weighs all entries alike.
    sides = np.append(np.sign(state.multipliers) * np.isin(np.arange(m), kinked), 1.0)
    used = cuts.subset(sides[cuts.function] != 0)
    errors = used.errors_at(centre)
    large = errors > np.append(tolerances / 2, state.tolerance)[used.function]
    met = abs(problem.violations(values)) <= tolerances * problem.equality
    lower, upper = (
        np.where(met & (abs(values - limit) <= tolerances), values, backed_off)
        for limit, backed_off in zip((problem.lower, problem.upper), state.limits, strict=True)
    )
    variation = largest(state.spread * scale)
    B = variation * np.eye(len(scale))
    try:
        qp = solve_subproblem(problem, centre, used, errors * large, sides, lower, upper, B, scale)
    except Singular:
        return None

    # 2. A lower point along its step.
    found = _along_valley(state, qp)
    if found is not None or largest(qp.d / scale) > NEAR:
        return found
    if not near:
        return bundle_step(state, state.near(cuts), near=True)

    # 3. The certificate, once x has reached the kinks and the limits that the step does.
    epsilon = qp.weights.dot(errors)
    slight = state.tolerance / CLEAR
    # Where the kinks are steep, B gets time to find a valley that the cuts' errors may hide.
    settled = state.idle >= PATIENCE or variation <= STEEP * abs(centre.f)
    if epsilon <= state.tolerance and settled:
        zeros = state.rounded(state.spread * abs(centre.x) <= CLEAR * state.tolerance)
        if zeros is not None and state.rise(zeros) <= slight and _is_feasible(state, zeros):
            return zeros
        point, aggregates = _aggregated(centre, used, qp.weights, epsilon)
        c = certify(problem, point, qp.v, 0.0, normal=qp.normal)
        if largest(c.residual * scale) <= NEAR * variation and _is_feasible(state, centre.x):
            kinks = {i: gradient for i, gradient in aggregates.items() if i in kinked}
            return Iterate(c, "bundle", qp.d, kinks=kinks)
    no_higher = state.searched and state.rise(qp.trial) <= min(slight, state.decrease / CLEAR)
    return qp.trial if no_higher else None


def _is_feasible(state: State, x: Array) -> bool:
    return all_true(abs(state.problem.violations(state.problem.constraints(x))) <= state.tolerances)


def _along_valley(state: State, qp: Solution) -> Array | None:
    """A point along the step that gains more than the tolerance and than B promises, if any does.

    B can grow too large along a narrow valley before any step has gone that way. It is lowered.
    A trial goes beyond `State.reach` only while the merit function falls as predicted.
    """
    gain = -state.predicted(qp)
    worth = max(min(state.tolerance, MOST_OF_F * abs(state.centre.f) or np.inf), state.decrease)
    length = min(max(1.0, CLEAR * worth / (abs(gain) + TINY)), state.reach(qp.d))
    expanding = length * gain < worth
    while length * gain > (CLEAR * state.noise if expanding else worth):
        trial = state.along(qp, length)
        fall = -state.rise(trial)
        s = trial - state.centre.x
        if fall > worth:
            Bs = state.B.dot(s)
            state.update(s, Bs * min(fall / s.dot(Bs), 1.0), damping=0.0)
            return trial
        if expanding and not fall > length * gain / 2:
            break
        length *= CLEAR if expanding else 1 / CLEAR
    return None


def _aggregated(
    centre: Point, cuts: Cuts, weights: Array, epsilon: float
) -> tuple[Point, dict[int, Array]]:
    """The centre with aggregates in place of its gradients, and those aggregates by function.

    The errors of different cuts are independent, since their differences have random signs.
    """
    gradients, errors = gradients_of(centre)
    functions = np.unique(cuts.function[weights > 0])
    shares = (cuts.function == functions[:, None]) * weights
    shares /= shares.sum(axis=1, keepdims=True)
    gradients[functions] = shares @ cuts.gradient
    errors[functions] = np.sqrt(shares**2 @ cuts.error**2)
    f_errors = centre.f_errors and Errors(np.zeros(1), Matrix(errors[-1:]), None)
    c_errors = centre.c_errors and Errors(np.zeros(centre.J.m), Matrix(errors[:-1]), None)
    point = Point(
        centre.x, centre.f, gradients[-1], centre.constraints, Matrix(gradients[:-1]), f_errors,
        c_errors, spread=weights @ abs(cuts.gradient), radius=NEAR, epsilon=epsilon,
    )  # fmt: skip
    return point, dict(zip(functions.tolist(), gradients[functions], strict=True))
