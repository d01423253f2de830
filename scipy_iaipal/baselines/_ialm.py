"""iALM of Li, Chen, Liu, Lu and Xu (2021), with the parameters of the IAIPAL paper's section 4."""

import math
from collections.abc import Iterator
from itertools import count

from .._core.algorithms.iaipal.equality_form import EqualityForm
from .._core.algorithms.iaipal.subproblem import ROUNDING, ProxSubproblem
from .._core.model.arrays import ArrayPair, norm
from .._core.model.iterate import Iterate

GROWTH = 2.0  # sigma, the factor on the penalty beta
INNER_ACCURACY = 4  # a proximal subproblem is solved to rho_hat over this


def ialm_iterates(form: EqualityForm, beta: float) -> Iterator[Iterate]:
    """Yield after each proximal step."""
    x = form.z0
    y = form.p0
    for k in count():
        moving = True
        while moving:
            # The proximal weight m_f |. - x|^2 is the subproblem's, with lam = 1 / (2 m_f).
            psi = ProxSubproblem(form, form.lam, beta, y, x)
            x, residual = _accelerated_gradient(psi, form.rho_hat / INNER_ACCURACY)
            proximal = (x - psi.centre) / psi.lam
            moving = norm(proximal) > form.rho_hat / 2
            yield form.certify(x, psi.multiplier(x), residual - proximal, psi.lam / psi.M, beta)
        e = form.g(x)
        violation = norm(e)
        if k == 0:
            first_violation = violation
        gamma = math.log(2) * first_violation / ((k + 1) * math.log(k + 2) ** 2)
        if violation:
            y = y + min(1.0, gamma / violation) * e  # the longest dual step w0 is 1
        beta *= GROWTH


def _accelerated_gradient(psi: ProxSubproblem, tolerance: float) -> ArrayPair:
    """Nesterov's method with constant momentum: a point, and a small subgradient of psi / lam."""
    M = psi.M
    root = math.sqrt(psi.mu / M)
    x = ahead = psi.centre
    while True:
        gradient = psi.gradient(ahead)
        new = psi.prox(ahead - gradient / M, 1 / M)
        # The residual is no longer than this, so only the last one costs a gradient.
        if M * norm(ahead - new) <= max(psi.lam * tolerance, ROUNDING * M * norm(new)):
            return new, (M * (ahead - new) + psi.gradient(new) - gradient) / psi.lam
        x, ahead = new, new + (1 - root) / (1 + root) * (new - x)
