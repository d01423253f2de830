"""S-IAIPAL (section 2.2) and IAIPAL (section 2.3), with the parameters of section 4.

S-IAIPAL keeps one penalty c. Its iteration k is:

1. Minimise lam L_c(.; p) + |. - z|^2 / 2 inexactly by ACG, for the next z. Update the multiplier p
   if k = 1 mod ceil(alpha c).
2. Refine z by one proximal gradient step, to a triple that the caller tests for success.
3. Declare c small, and stop, if the mean decrease of L_c is small.

IAIPAL calls it again and again, with a growing penalty.

With convex nonlinear constraints the same loops are NL-IAPIAL: Algorithm 1 of the sequel by Kong,
Melo and Monteiro (2022), whose beta is c here. The lines that test `sequel` are its differences.
"""

import math
from collections.abc import Iterator
from itertools import count
from typing import NamedTuple

from ...model.arrays import Array
from ...model.certificate import Certificate
from ...model.iterate import Iterates
from ...model.problem import Problem
from ...model.status import Status, Stop
from .acg import AcgIterate
from .cone_form import ConeForm
from .cone_subproblem import ConeSubproblem, CurvatureRaised
from .equality_form import EqualityForm
from .estimates import Underestimate
from .settings import Settings
from .subproblem import ProxSubproblem, Refined

MAX_PERIOD = 1e18  # of the multiplier's updates, so that an overflow is not rounded up


class Outer(NamedTuple):
    """Iteration k with one penalty."""

    k: int
    psi: ProxSubproblem  # holds lam, c, p_{k-1} and z_{k-1}
    sigma_c: float
    inner: AcgIterate  # (z_k, v_k, eps_k)
    p: Array
    refined: Refined


def s_iaipal(
    form: EqualityForm, settings: Settings, z: Array, p: Array, c: float, estimate: float | None
) -> Iterator[Outer]:
    """S-IAIPAL from (z, p), until it declares c small. `estimate` is adaptive ACG's last M."""
    sequel = isinstance(form, ConeForm)
    subproblem = ConeSubproblem if sequel else ProxSubproblem
    sigma = settings.sigma
    lam = form.lam
    nu = settings.nu or math.sqrt(sigma * (lam * form.L_f + 1))
    C1 = 2 * (1 + 2 * nu) ** 2 / (1 - sigma**2)
    # For alpha = 1/c the period is set to 1, since ceil(c * (1/c)) is at the mercy of rounding.
    always_update = sequel or settings.variant == "ipl-a2" or not form.norm_A
    alpha = settings.alpha or (0.0 if always_update else 1 / form.norm_A**2)
    period = math.ceil(min(alpha * c, MAX_PERIOD)) or 1
    squares = 0.0
    for k in count(1):
        psi = subproblem(form, lam, c, p, z)
        estimate = None if settings.variant == "ipl" else estimate or psi.M
        while True:
            sigma_c = min(nu / math.sqrt(psi.M), sigma)
            try:
                inner, refined = psi.solve(sigma_c, estimate)
                break
            except CurvatureRaised:
                continue
        z = inner.y
        estimate = inner.M
        q = psi.multiplier(z)
        p = q if (k - 1) % period == 0 else p
        yield Outer(k, psi, sigma_c, inner, p, refined)
        if k == 1:
            first = form.lagrangian(z, psi.p if sequel else p, c)
            continue
        # With estimates, the test is AS-PAL's: the residuals' mean stands in for their goal.
        if form.estimated or sequel:
            squares += refined.w @ refined.w
        Delta = (first - form.lagrangian(z, p, c)) / (k - 1)
        if Delta <= lam * max(form.rho_hat**2, squares / (k - 1)) / (2 * C1):
            return


def outer_iterations(form: EqualityForm, settings: Settings) -> Iterator[Outer]:
    """IAIPAL. Each call of S-IAIPAL starts from p = 0, but the sequel keeps its multiplier."""
    sequel = isinstance(form, ConeForm)
    z = form.z0
    p = form.p0
    estimate = None
    c = settings.penalty or form.first_penalty()
    while True:
        try:
            for outer in s_iaipal(form, settings, z, p, c, estimate):
                yield outer
                z = outer.inner.y
                if sequel:
                    p = outer.p
        except Underestimate:
            c = max(c, settings.penalty or form.first_penalty())
            estimate = None
            continue
        if settings.fixed_penalty:
            raise Stop(Status.PENALTY_TOO_SMALL)
        if settings.restart == "cold":
            z = form.z0
        c *= settings.tau
        estimate = outer.inner.M


def paper_variant(settings: Settings, problem: Problem, start: Certificate) -> Iterates:
    """The refined triples as iterates: IAIPAL's, or its sequel's under nonlinear constraints."""
    kind = EqualityForm if problem.functions is None else ConeForm
    form = kind(problem, start, settings.curvature)
    outers = outer_iterations(form, settings)
    return form.until_exhausted(form.certify(*outer.refined, outer.psi.c) for outer in outers)
