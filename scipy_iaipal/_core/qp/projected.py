"""Lowers a large QP in two phases, as gradient projection methods do.

The Cauchy step solves the QP with the diagonal of the model alone, and so finds a face. A Newton
step on that face follows, and is projected back if it leaves the limits.
"""

from ..hessians.diagonal import DiagonalModel
from ..model.arrays import TINY, Array, all_true
from .dual import dual_newton
from .faces import newton_correction
from .subproblem import Step, Subproblem, quadratic_penalty


def projected_newton(qp: Subproblem, model: DiagonalModel, q: Array) -> Step | None:
    """A descent step that is exact once the active set is known; None if the dual is too hard."""
    found = dual_newton(qp, model, -(qp.g + qp.J.tdot(q)) / model.theta, q)
    if found is None:
        return None
    cauchy, t, Jd = found
    if model.is_diagonal():
        return cauchy

    # The best fraction of the Cauchy step, with the penalty bounded by its chord.
    Bd = model.dot(cauchy.d)
    term = qp.penalty_term()
    at_zero = quadratic_penalty(0.0, term)
    derivative = qp.g.dot(cauchy.d) + quadratic_penalty(Jd, term) - at_zero
    curvature = cauchy.d.dot(Bd)
    length = min(1.0, -derivative / max(curvature, TINY)) if derivative < 0 else 1.0
    to_beat = at_zero + length * (derivative + length * curvature / 2)

    qp.work.count_inner()
    dd, dq = newton_correction(qp, cauchy, Bd - model.theta * t, Jd)
    found = dual_newton(qp, model, t + dd, cauchy.q + dq)
    step = found[0] if found else cauchy
    if length == 1 and all_true(step.d == cauchy.d + dd):
        return step  # no worse than the Cauchy step, which lies on its face
    if qp.value(step.d) <= to_beat:
        return step
    model.overshot()
    return cauchy._replace(d=length * cauchy.d)
