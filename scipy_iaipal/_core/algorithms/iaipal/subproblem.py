"""The proximal augmented Lagrangian subproblem, and the refinement of its solution."""

from dataclasses import dataclass
from typing import NamedTuple

from ...model.arrays import EPS, Array, norm
from .acg import AcgIterate, accurate, acg
from .equality_form import EqualityForm

ROUNDING = 4 * EPS  # in a difference of two computed values, relative to them
INCONCLUSIVE = 1e4  # rounding units of its terms by which an inequality may fail and prove nothing


class Refined(NamedTuple):
    """A triple with w in grad f(z) + dh(z) + A' p, and the prox step that gave z."""

    z: Array
    p: Array
    w: Array
    step: float


@dataclass
class ProxSubproblem:
    """psi_s = lam (L_c(.; p) - h) + |. - centre|^2 / 2  and  psi_n = lam h.

    The curvature of psi_s lies in [mu, M]. K is that of the penalty term of L_c.
    """

    form: EqualityForm
    lam: float
    c: float
    p: Array
    centre: Array

    mu = 0.5

    def __post_init__(self) -> None:
        self._set_curvature(self.c * self.form.norm_A**2)

    def _set_curvature(self, K: float) -> None:
        self.K = K
        self.L_c = self.form.L_f + K
        self.M = self.lam * self.L_c + 1

    def multiplier(self, z: Array) -> Array:
        """The classical update p + c (A z - b), projected on the dual cone."""
        return self.form.project(self.p + self.c * self.form.g(z))

    def penalty_gradient(self, z: Array) -> Array:
        """A'(p + c (A z - b))."""
        return self.form.At(self.multiplier(z))

    def penalty_gradient_change(self, z: Array, z_hat: Array) -> Array:
        """The penalty's gradient at z_hat, less that at z."""
        return self.c * self.form.At(self.form.A(z_hat - z))

    def penalty_gap(self, x: Array, y: Array) -> float:
        """The penalty's share of `gap`, which is exact."""
        Ad = self.form.A(y - x)
        return self.c / 2 * float(Ad @ Ad)

    def value(self, x: Array) -> float:
        """psi(x)."""
        return self.lam * self.form.lagrangian(x, self.p, self.c) + norm(x - self.centre) ** 2 / 2

    def gradient(self, x: Array) -> Array:
        """The gradient of psi_s."""
        self.form.problem.work.count_inner()
        self._g = self.form.gradient(x)
        gradient: Array = self.lam * (self._g + self.penalty_gradient(x)) + (x - self.centre)
        return gradient

    def prox(self, x: Array, step: float) -> Array:
        """The prox of psi_n."""
        return self.form.prox(x, self.lam * step)

    def gap(self, x: Array, y: Array) -> float:
        """A bound on psi_s(y) less its linearisation at x, where the last gradient was taken.

        Where rounding swamps f's share, L_f bounds that instead.
        """
        form = self.form
        d = y - x
        f_x, f_y = form.f(x), form.f(y)
        square = d @ d
        rounding = ROUNDING * (abs(f_x) + abs(f_y) + abs(self._g) @ abs(x))
        of_f = min(f_y - f_x - self._g @ d + rounding, form.L_f * square / 2)
        return float(self.lam * (of_f + self.penalty_gap(x, y)) + square / 2)

    def solve(self, sigma: float, estimate: float | None) -> tuple[AcgIterate, Refined]:
        """Steps 1 and 2: ACG's first iterate of relative error sigma, and its refinement."""
        for inner in acg(self, self.centre, estimate):
            self.check_step(inner)
            if accurate(self, inner, self.centre, sigma):
                break
        refined = self.refine(inner)
        if self.form.estimated:
            self._check_estimates(inner, refined.z)
        return inner, refined

    def check_step(self, inner: AcgIterate) -> None:
        """Test K on a step of ACG. Under linear constraints it is known to hold."""

    def refine(self, inner: AcgIterate) -> Refined:
        """Step 2 of S-IAIPAL: (z_hat, p_hat, w_hat) from z_k and v_k."""
        form = self.form
        lam = self.lam
        z = inner.y
        r = self.centre - z + inner.u
        g = form.gradient(z)
        z_hat = self.prox(z - (lam * (g + self.penalty_gradient(z)) - r) / self.M, 1 / self.M)
        w_hat = (
            r / lam
            + (self.L_c + 1 / lam) * (z - z_hat)
            + self.penalty_gradient_change(z, z_hat)
            + (form.gradient(z_hat) - g)
        )
        return Refined(z_hat, self.multiplier(z_hat), w_hat, lam / self.M)

    def _check_estimates(self, inner: AcgIterate, z_hat: Array) -> None:
        """Test what the proof takes from (m_f, L_f).

        That is L_f's bound on f between z and z_hat, and that v is an epsilon-subgradient at z as
        seen from the centre and from z_hat. The descent lemma and the bound on w_hat follow.
        """
        form = self.form
        z = inner.y
        g = form.gradient(z)
        f = form.f(z)
        d = z_hat - z
        terms = abs(f) + abs(g) @ abs(z)
        noise = INCONCLUSIVE * form.problem.accuracy.eps
        if d @ d:
            form.require_curvature(0.0, 2 * (form.f(z_hat) - f - g @ d - noise * terms) / (d @ d))
        here = self.value(z)
        terms += abs(self.penalty_gradient(z)) @ abs(z)
        for y in (self.centre, z_hat):
            error = here + inner.u @ (y - z) - inner.eta - self.value(y)
            if error > noise * (abs(here) + self.lam * terms):
                form.require_curvature(2 * form.m_f, 0.0)
