"""NL-IAPIAL's subproblem, whose curvature grows with the multiplier and the penalty.

Its Lemma 2.1 bounds that by L_f + L_g |p| + c (B0 L_g + B1^2), with B0 and B1 the most that |g| and
|grad g| are on the domain. None of the three is known. The penalty's share K is therefore estimated
from their values at the centre, tested at every step, and doubled when it fails.
"""

import numpy as np

from ...model.arrays import Array, norm
from ...model.status import Status, Stop
from .acg import AcgIterate
from .cone_form import ConeForm, Linearisation
from .equality_form import MARGIN, MAX_CURVATURE
from .subproblem import INCONCLUSIVE, ROUNDING, ProxSubproblem

HEADROOM = 1.25  # on the curvature at the centre, since a failure throws ACG's progress away


class CurvatureRaised(Exception):
    """K has been raised, so ACG must start again."""


class ConeSubproblem(ProxSubproblem):
    """The same psi, for a nonlinear g. It keeps g's linearisation at the last gradient."""

    form: ConeForm

    def __post_init__(self) -> None:
        super().__post_init__()
        form = self.form
        self._move_to(form.linearise(self.centre))
        active = 1.0 * (form.function_multipliers(self._q) != 0)
        B1 = self._at.J.scaled(active).norm_bound()
        weighted_curvature = float(abs(self._q[form.m :]) @ form.L_g)
        self._set_curvature(self.K + HEADROOM * (weighted_curvature + self.c * B1**2))
        form.L_g = form.L_g / 2  # it doubles at will, and so may forget a steep place

    def _move_to(self, at: Linearisation) -> None:
        """Take the multiplier q and the penalty's gradient at a new point."""
        self._at = at
        self._q = self.form.project(self.p + self.c * at.g)
        self._gradient = self.form.Jt(at, self._q)

    def _raise_curvature(self) -> None:
        """Double L_c, and no more: a long step may have met a curvature that is never met again."""
        self._set_curvature(self.K + self.L_c)
        if self.K > MAX_CURVATURE:
            raise Stop(Status.STALLED, "The curvature of the constraints seems to have no bound.")
        raise CurvatureRaised

    def penalty_gradient(self, z: Array) -> Array:
        """The gradient of the penalty. Its change since the last one must bear out K."""
        form = self.form
        old = self._at
        old_q = self._q
        old_gradient = self._gradient
        length = norm(z - old.z)
        if not length:
            return old_gradient
        self._move_to(form.linearise(z))
        curvatures = form.curvatures(old, self._at, abs(self._q) + abs(old_q))
        form.L_g = np.maximum(form.L_g, curvatures)
        excess = norm(self._gradient - old_gradient) - self.K * length
        if excess > 0:
            rounding = form.precision * (norm(old_gradient) + self.K * (norm(z) + length))
            if excess > rounding + self._gradient_error(old) + self._gradient_error(self._at):
                self._raise_curvature()
        return self._gradient

    def _gradient_error(self, at: Linearisation) -> float:
        """A bound on what differences and noise add to the penalty's gradient at a point."""
        if at.errors is None:
            return 0.0
        weights = abs(self.form.function_multipliers(self._q))
        noise = self.c * at.J.abs_tdot(at.errors.noise)
        return MARGIN * norm(at.errors.jacobian.tdot(weights) + noise)

    def penalty_gradient_change(self, z: Array, z_hat: Array) -> Array:
        """The penalty's gradient at z_hat, less that at z."""
        before = self.penalty_gradient(z)
        return self.penalty_gradient(z_hat) - before

    def penalty_gap(self, x: Array, y: Array) -> float:
        """The penalty's share of `gap`, or infinity if that is beyond what K allows."""
        form = self.form
        at = self._at
        q = self._q
        c = self.c
        d = y - at.z
        g = form.g(y)
        update = self.p + c * g
        q_y = form.project(update)
        step = q_y - q
        gap = q @ (g - at.g - form.J(at, d)) + (step @ step + 2 * q @ (q_y - update)) / (2 * c)
        allowed = self.K * (d @ d) / 2
        weights = abs(q) + abs(step)
        terms = weights @ (form.terms(at) + abs(q) / c)
        error = 0.0
        if at.errors is not None:
            errors = at.derivative_errors(d[: form.n]) + at.errors.noise
            error = MARGIN * float(weights[form.m :] @ errors[form.index])
        if not gap <= allowed + error + INCONCLUSIVE * form.problem.accuracy.eps * terms < np.inf:
            return np.inf
        return float(min(gap + error + ROUNDING * terms, allowed))  # K bounds it if errors swamp it

    def check_step(self, inner: AcgIterate) -> None:
        """Test K on a step of ACG, which has tested those with a lower estimate of M itself."""
        if inner.M == self.M and self.penalty_gap(inner.x_tilde, inner.y) == np.inf:
            self._raise_curvature()
