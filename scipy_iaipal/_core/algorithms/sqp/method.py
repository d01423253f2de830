"""Sequential quadratic programming (SQP), with a line search on an augmented Lagrangian.

The merit function and the elastic mode follow SNOPT (Gill, Murray and Saunders, 2002). Results
name this algorithm "newton". Each iteration has these steps:

1. Solve a QP: a quadratic model of the Lagrangian, plus h, plus a stiff penalty on the linearised
   constraints. If those are inconsistent, solve it again in elastic mode.
2. Yield x with the multipliers of the QP. At a warm start that forward differences cannot fault,
   ask for better ones first.
3. Backtrack on the augmented Lagrangian, with a second-order correction.
4. Update the multipliers, the penalty and the Hessian model.
5. If progress is poor, ask for better derivatives. If the run stalls and there are none, restart
   once with new scale factors and a new model.
"""

from ...linalg.dense import Singular
from ...model.certificate import Certificate
from ...model.iterate import DerivativeRequest, ExitReason, Iterates
from ...model.problem import Problem, WarmStart
from ..stall import IDLE, IDLE_PASSING, StallDetector
from .line_search import LineSearchResult, line_search
from .state import State

SHORT = 1e-4  # a line search that keeps less of the step suggests that the derivatives are poor


def sqp(
    problem: Problem, start: Certificate, warm: WarmStart | None, full: bool = False
) -> Iterates:
    """Yield an iterate for each QP. With `full`, the Hessian model is dense whatever its size."""
    state = State(problem, start, warm, full)
    detector = StallDetector()
    result = LineSearchResult(None)
    restarted = False
    undefined = False  # whether the last search that backtracked met a value that is not finite
    while True:
        old = state.point
        try:
            solution = state.solve_qp()  # 1.
            iterate = state.iterate(solution, result.kinks)
            promising = yield iterate  # 2.
            resumed = warm and old is start.point and old.uncontrolled
            if resumed and iterate.certificate.is_within_errors():
                # A step on forward differences would only spoil an earlier answer.
                yield DerivativeRequest(old)
                refined = problem.refined(old)
                if refined is not None:
                    state.move_to(refined)
                    continue
            longest = state.longest_step(iterate.certificate, solution.step.d)
            result = line_search(state, solution, longest)  # 3.
        except Singular:
            result = LineSearchResult(None)
            stalled = suspect = True
        else:
            stalled = detector.stalled(iterate.certificate, result.decrease, promising)
            unmoved = result.point is old and iterate.certificate.feasible
            stalled |= result.point is None or (unmoved and detector.idle > IDLE_PASSING)
            faltering = detector.idle > IDLE or state.degenerate or result.length < SHORT
            suspect = stalled or (faltering and old.uncontrolled and not detector.passed)
            state.update(solution, iterate.certificate, result)  # 4.

        if result.backtracked:
            undefined = result.undefined

        # 5.
        if suspect:
            thorough = stalled and (restarted or old.f_errors is not None)
            yield DerivativeRequest(state.point, stalled, thorough)
        held_up = suspect or result.backtracked or result.point is old
        refined = problem.refined(state.point) if held_up else None
        if refined is not None:
            state.move_to(refined)
            detector = StallDetector()
        elif stalled and restarted:
            return ExitReason.UNDEFINED if undefined else ExitReason.STALLED
        elif stalled:
            # Conjugate gradients may have failed on a large Hessian, so only a small one is kept.
            state.restart(state.model.small)
            state.penalty.reduce_back_off()
            detector = StallDetector()
            restarted = True
