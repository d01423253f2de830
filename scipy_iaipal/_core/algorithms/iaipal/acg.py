"""The accelerated composite gradient method (ACG) of appendix A.1, and its adaptive form."""

import math
from collections.abc import Iterator
from typing import NamedTuple, Protocol

from ...model.arrays import EPS, Array, norm

UNMOVED = 1e3  # rounding units within which a fixed point counts as the start itself
GROWTH = 1.25  # factor on a rejected estimate of the upper curvature
LEAST_RATIO = 1.001  # of that estimate to mu, so that zeta stays finite


class Composite(Protocol):
    """psi = psi_s + psi_n, where the curvature of the smooth psi_s lies in [mu, M]."""

    mu: float
    M: float

    def gradient(self, x: Array) -> Array:
        """The gradient of psi_s. Each call is one inner iteration."""

    def prox(self, x: Array, step: float) -> Array:
        """The prox of psi_n."""

    def gap(self, x: Array, y: Array) -> float:
        """A bound on psi_s(y) less its linearisation at x, where the last gradient was taken."""


class AcgIterate(NamedTuple):
    """u is an eta-subgradient of psi at y."""

    y: Array
    u: Array
    eta: float
    M: float  # the upper curvature that this step used
    x_tilde: Array  # where its gradient was taken
    j: int


def acg(psi: Composite, y0: Array, estimate: float | None = None) -> Iterator[AcgIterate]:
    """Steps 1 and 2, without end. Given the last accepted `estimate` of M, it is adaptive."""
    mu = psi.mu
    x = y0
    y = y0
    A = 0.0
    tau = 1.0
    j = 0
    M = psi.M if estimate is None else min(max(mu + (estimate - mu) / 2, LEAST_RATIO * mu), psi.M)
    while True:
        zeta = 1 / (M - mu)
        a = (zeta * tau + math.sqrt((zeta * tau) ** 2 + 4 * zeta * tau * A)) / 2
        x_tilde = (A * y + a * x) / (A + a)
        y_next = psi.prox(x_tilde - psi.gradient(x_tilde) / M, 1 / M)
        d = y_next - x_tilde
        if M < psi.M and not psi.gap(x_tilde, y_next) <= M / 2 * (d @ d):
            M = min(GROWTH * M, psi.M)
            continue
        x = (a / zeta * d + mu * a * y_next + tau * x) / (tau + mu * a)
        y = y_next
        A = A + a
        tau = tau + mu * a
        j = j + 1
        u = mu * (y - x) + (y0 - x) / A
        eta = float((y0 - y) @ (y0 - y) - tau * ((x - y) @ (x - y))) / (2 * A)
        yield AcgIterate(y, u, eta, M, x_tilde, j)


def iteration_bound(psi: Composite, sigma: float) -> int:
    """Proposition A.1(b): the steps within which `accurate` holds."""
    spread = psi.M - psi.mu
    needed = (2 * psi.mu + 3) * (1 + sigma) ** 2 / sigma**2
    return math.ceil((0.5 + math.sqrt(spread / psi.mu)) * max(math.log(spread * needed), 1) + 1)


def accurate(psi: Composite, it: AcgIterate, y0: Array, sigma: float) -> bool:
    """Step 3. Only rounding keeps it false past the proved bound or if y0 is a solution."""
    r = y0 - it.y + it.u
    if it.u @ it.u + 2 * it.eta <= sigma**2 * (r @ r):
        return True
    rounding = EPS * norm(it.y)
    unmoved = norm(it.y - it.x_tilde) <= rounding and norm(it.y - y0) <= UNMOVED * rounding
    return unmoved or it.j >= iteration_bound(psi, sigma)
