"""The quadratic penalty methods QP-AIPP and R-QP-AIPP of Kong, Melo and Monteiro.

They keep no multiplier: they take inexact proximal steps on f + h + c/2 |A z - b|^2 until it is
stationary, then double c. The multiplier that they report is c (A z - b).
"""

from collections.abc import Iterator

import numpy as np

from .._core.algorithms.iaipal import acg
from .._core.algorithms.iaipal.equality_form import EqualityForm
from .._core.algorithms.iaipal.subproblem import ProxSubproblem
from .._core.model.arrays import norm
from .._core.model.iterate import Iterate

SIGMA = 0.3**0.5  # relative error of a subproblem
THETA = 4.0  # an R-AIPP step must lower lam times the objective by |r|^2 over this
TAU = 10.0  # times lam L_c + 1 at the first lam, it bounds a subproblem's error
LONGEST = 200.0  # relative to the safe proximal step


def qp_iterates(form: EqualityForm, c: float, adaptive: bool) -> Iterator[Iterate]:
    """QP and QP(A)."""
    z = form.z0
    p = form.p0
    estimate = None
    while True:
        psi = ProxSubproblem(form, form.lam, c, p, z)
        inner, refined = psi.solve(SIGMA, (estimate or psi.M) if adaptive else None)
        yield form.certify(*refined, c)
        z = inner.y
        estimate = inner.M
        if norm(refined.w) <= form.rho_hat:
            c *= 2


def rqp_iterates(form: EqualityForm, c: float) -> Iterator[Iterate]:
    """RQP. For each c, lam doubles from 1 / m_f until a check fails, and halves when one does."""
    z = form.z0
    p = form.p0
    curvature = np.inf
    while True:
        lam = 2 * form.lam
        growing = True
        tau = TAU * ProxSubproblem(form, lam, c, p, z).M
        while True:
            psi = ProxSubproblem(form, lam, c, p, z)
            inner = _relaxed_acg(psi, min(lam * curvature + 1, psi.M), tau, trusted=lam <= form.lam)
            if inner is None:
                lam = lam / 2
                growing = False
                continue
            refined = psi.refine(inner)
            yield form.certify(*refined, c)
            z = inner.y
            curvature = max(inner.M - 1, 0.0) / lam
            if norm(refined.w) <= form.rho_hat:
                break
            if growing:
                lam = min(2 * lam, LONGEST * form.lam)
        c *= 2


def _relaxed_acg(
    psi: ProxSubproblem, estimate: float, tau: float, trusted: bool
) -> acg.AcgIterate | None:
    """Adaptive ACG until its point descends enough; None if psi shows itself not convex."""
    z = psi.centre
    before = psi.form.lagrangian(z, psi.p, psi.c)
    for inner in acg.acg(psi, z, estimate):
        fall = psi.lam * (before - psi.form.lagrangian(inner.y, psi.p, psi.c))
        d = z - inner.y
        square = norm(d + inner.u) ** 2
        if square <= THETA * fall and 2 * psi.M * inner.eta <= tau * square:
            break
        if not trusted and fall - d @ d / 2 < inner.u @ d - inner.eta:
            return None
        if acg.accurate(psi, inner, z, SIGMA):
            return inner if trusted else None
    return inner
