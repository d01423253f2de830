"""The quadratic penalty methods QP-AIPP and R-QP-AIPP of Kong, Melo and Monteiro.

They keep no multiplier: they take inexact proximal steps on f + h + c/2 |A z - b|^2 until it is
stationary, then double c. The multiplier that they report is c (A z - b).
"""

from collections.abc import Generator

import numpy as np

from .._core.arrays import Array, norm
from .._core.certificate import Iterate
from .._core.paper import acg
from .._core.paper.equality_form import EqualityForm
from .._core.paper.subproblem import ProxSubproblem
from .._core.stream import Iterates

SIGMA = 0.3**0.5  # relative error of a subproblem
DESCENT = 0.25  # an R-AIPP step must lower lam times the objective by this share of |r|^2
CHEAP = 50  # lam grows only after this few ACG steps, or a locally convex f would let it run away
LONGEST = 1e12  # relative to the safe proximal step


def qp_iterates(form: EqualityForm, c: float, adaptive: bool) -> Iterates:
    """QP and QP(A)."""
    z, p, estimate = form.z0, np.zeros(len(form.b)), None
    while True:
        psi = ProxSubproblem(form, 1 / (2 * form.m_f), c, p, z)
        inner = acg.solve(psi, z, SIGMA, (estimate or psi.M) if adaptive else None)
        c = yield from _conclude(psi, inner)
        z, estimate = inner.y, inner.M


def rqp_iterates(form: EqualityForm, c: float) -> Iterates:
    """RQP: lam doubles until ACG's checks first fail, and halves whenever they do."""
    safe = lam = 1 / (2 * form.m_f)
    z, p, curvature, growing = form.z0, np.zeros(len(form.b)), np.inf, True
    while True:
        psi = ProxSubproblem(form, lam, c, p, z)
        inner = _checked_acg(psi, z, min(lam * curvature + 1, psi.M), trusted=lam <= safe)
        if inner is None:
            lam, growing = lam / 2, False
            continue
        c = yield from _conclude(psi, inner)
        z, curvature = inner.y, max(inner.M - 1, 0.0) / lam
        if growing and inner.j <= CHEAP:
            lam = min(2 * lam, LONGEST * safe)


def _checked_acg(
    psi: ProxSubproblem, z: Array, estimate: float, trusted: bool
) -> acg.AcgIterate | None:
    """Adaptive ACG; None if the subproblem shows itself not convex, or the step too poor."""
    for inner in acg.acg(psi, z, estimate):
        least = psi.mu / 2 * norm(inner.y - inner.x_tilde) ** 2
        if not trusted and psi.gap(inner.x_tilde, inner.y) < least:
            return None
        if acg.accurate(psi, inner, z, SIGMA):
            break
    before, after = (psi.form.lagrangian(y, psi.p, psi.c) for y in (z, inner.y))
    enough = psi.lam * (before - after) >= DESCENT * norm(z - inner.y + inner.u) ** 2
    return inner if trusted or enough else None


def _conclude(psi: ProxSubproblem, inner: acg.AcgIterate) -> Generator[Iterate, None, float]:
    """Yield the refined point, and return the next penalty."""
    z, p, w, step = psi.refine(inner.y, psi.centre - inner.y + inner.u)
    iterate = psi.form.certify(z, p, w, psi.c, step)
    yield iterate
    return 2 * psi.c if norm(w) <= psi.form.rho_hat else psi.c
