"""The state of a run of nonsmooth BFGS: x, the matrix B, the merit function and the tolerances."""

from dataclasses import replace

import numpy as np

from ...hessians.dense import bfgs, is_positive
from ...model.arrays import CLEAR, NOISE, TINY, ZERO_AT_KINK, Array, clip, finite, largest
from ...model.certificate import Certificate
from ...model.feasibility import OFFSET, feasibility_tolerances
from ...model.problem import Problem
from ...scaling.kinked import SPREAD
from ..back_off import backed_off_limits
from .cuts import NEAR, Cuts
from .sampling import SQUARE, Sampler
from .subproblem import Solution, solve_subproblem

TOLERANCES = 10.0  # of |f + h|, that the linearisation errors of a certificate may add up to
RESOLUTION = 1e3  # and so many times the noise, since differences need room; else its root
BACK_OFF = 0.1  # share of its tolerance by which an inequality is tightened, so as to end feasible
PENALTY = 1.5  # on a violation in the merit function, over the multiplier
DAMPING = 0.1  # Powell's: the least share of its curvature along a step that B keeps
MEMORY = 0.7  # factor on the earlier sizes of the gradient at each iteration
PATIENCE = 5  # iterations without progress for each variable, and for five more
RELEVANT = 30.0  # a cut may matter if its error is within this multiple of the predicted decrease


class State:
    """It begins with a diagonal B, from the `scale` of each variable.

    Attributes
    ----------
    centre, sampled
        x with the derivatives of a point beside it, and that point.
    B
        The quasi-Newton matrix of the Lagrangian, in the user's units.
    multipliers, spread
        Running means of the QPs' multipliers and of the terms of the Lagrangian's gradient. Both
        jump from piece to piece.
    decrease, merit
        d'Bd for the QP's step d, and the l1 merit function at x.
    noise, tolerance, tolerances
        The noise in the Lagrangian, a negligible change in it, and negligible violations.
    limits
        Those of the constraints, backed off.
    searched
        Whether a line search has led to x.
    idle
        The iterations since the merit function last fell notably.
    """

    idle = 0
    _fall = 0.0

    _qp: Solution | None = None
    searched = False

    def __init__(self, problem: Problem, start: Certificate, scale: Array, accuracy: float) -> None:
        self.problem = problem
        self.scale = scale
        self.centre = self.sampled = start.point
        self._origin = self._x = start.x
        self.multipliers = start.v
        self._penalties = 0 * start.v
        self.spread = start.point.gradient_terms(start.v)
        variation = largest(self.spread * scale) or abs(start.fun) or 1.0
        self.B = np.diag(variation / scale**2)
        self._sampler = Sampler(problem, accuracy)

    def differentiate(self) -> bool | None:
        """Step 1. Returns whether the gradients are accurate; None if they are not finite."""
        problem = self.problem
        x = self._x
        v = self.multipliers
        old = self.sampled
        found = self._sampler.sample(x, self.B, v, self.spread, self.scale, not self.searched)
        if found is None:
            return None
        point, sound = found
        self.sampled = point
        self.noise = self._sampler.noise
        f = problem.f.value(x)
        self.centre = replace(point, x=x, f=f, constraints=problem.constraints(x))
        if self.searched:
            self.update(point.x - old.x, point.lagrangian_gradient(v) - old.lagrangian_gradient(v))

        value = abs(f + problem.h.value(x))
        resolution = RESOLUTION ** (0.5 if point.exact else 1)
        self.tolerance: float = TOLERANCES * problem.tol * value + resolution * self.noise
        sizes = clip(abs(x) / OFFSET, 1.0, self.scale)  # a larger one may hold an offset
        if value <= ZERO_AT_KINK * self.spread.dot(np.minimum(abs(x), sizes)):
            self.tolerance += ZERO_AT_KINK * self.spread.dot(sizes)
        worthless = self.tolerance / (abs(v) * np.count_nonzero(v) + TINY)
        self.tolerances = np.minimum(feasibility_tolerances(problem, self.centre, v), worthless)
        self.limits = backed_off_limits(problem, BACK_OFF * self.tolerances)
        return sound

    def update(self, s: Array, y: Array, damping: float = DAMPING) -> None:
        """The damped BFGS update. It is skipped if rounding would leave B indefinite."""
        Bs = self.B.dot(s)
        sBs = s.dot(Bs)
        sy = s.dot(y)
        B = bfgs(self.B, y, sy, Bs, sBs, damping)
        if finite(B) and is_positive(B / max(sy, damping * sBs)):
            self.B = B

    def step(self, length: float) -> Solution:
        """The solution of the QP with B / length, which extends a step along the constraints."""
        m = len(self.multipliers)
        cut = Cuts.at(self.sampled, np.array([m]))
        sides = np.append(np.zeros(m), 1.0)
        B = self.B * np.outer(self.scale, self.scale / length)
        return solve_subproblem(
            self.problem,
            self.centre,
            cut,
            np.zeros(1),
            sides,
            *self.limits,
            B,
            self.scale,
            self._qp,
        )

    def solve(self) -> Solution:
        """Step 2."""
        qp = self._qp = self.step(1.0)
        self.multipliers = (self.multipliers + qp.v) / 2
        least = PENALTY * abs(qp.v)
        self._penalties = np.maximum(least, (self._penalties + least) / 2)
        terms = self.centre.gradient_terms(qp.v)
        # The steep gradients of a far start must not loosen the tolerances near the answer.
        drop = largest(terms * self.scale) / (largest(self.spread * self.scale) + TINY)
        self.spread = np.maximum(terms, MEMORY * min(CLEAR * drop or 1.0, 1.0) * self.spread)
        self.decrease = qp.d @ self.B @ qp.d
        self.merit = self._merit_at(self._x, self.centre.f, self.centre.constraints)
        return qp

    def _merit_at(self, x: Array, f: float, constraints: Array) -> float:
        violations = abs(constraints - clip(constraints, *self.limits))
        return f + self.problem.h.value(x) + float(self._penalties.dot(violations))

    def rise(self, x: Array) -> float:
        """The change in the l1 merit function from the centre to x."""
        f = self.problem.f.value(x)
        if not np.isfinite(f):
            return np.inf
        return self._merit_at(x, f, self.problem.constraints(x)) - self.merit

    def predicted(self, qp: Solution) -> float:
        """That change, as a QP predicts it for its own step."""
        return self.centre.f + qp.t + self.problem.h.value(qp.trial) - self.merit

    def along(self, qp: Solution, length: float) -> Array:
        """The point at a multiple of a QP's step, within the domain of h."""
        if length == 1:
            return qp.trial
        h = self.problem.h
        x = h.clip(self._x + length * (qp.trial - self._x))
        h.base.restore_sums(x)
        return x

    def reach(self, d: Array) -> float:
        """The multiple of a step that moves some variable by its scale, or by 10 max(|x|, 1)."""
        lengths = np.minimum(self.scale, CLEAR * self.problem.h.typical_x(self._x))
        return 1 / (largest(d / (lengths + TINY)) + TINY)

    def move_to(self, x: Array, searched: bool) -> None:
        """Make x the iterate. B is to learn from the step if it was `searched` for."""
        self._fall -= self.rise(x)
        if self._fall > self.tolerance / CLEAR:
            self.idle = 0
            self._fall = 0.0
        self.searched = searched and x is not self._x
        # The scales grow with the distance travelled, and shrink with x.
        self.scale = clip(self.scale, abs(x - self._origin), SPREAD * self.problem.h.typical_x(x))
        self._x = x

    def rounded(self, small: Array) -> Array | None:
        """x with zeros for the `small` variables that have shrunk far, if any have."""
        x = self._x
        h = self.problem.h
        x0 = self.problem.x0
        sizes = np.minimum(self.scale, np.where(x0, abs(x0), 1.0))
        zeros = small & (abs(x) <= NEAR**0.5 * sizes) & (h.clip(0 * x) == 0)
        y = np.where(zeros, 0.0, x)
        h.base.restore_sums(y)
        return y if x[zeros].any() else None

    def at_zero(self) -> Array | None:
        """A point at which f is exactly zero, if f and some variables are falling to zero."""
        value = abs(self.centre.f)
        if value > min(NEAR * self.spread.dot(self.scale), RESOLUTION * self.decrease):
            return None
        y = self.rounded(self.scale > 0)
        return y if y is not None and not self.problem.f.value(y) and self.rise(y) < 0 else None

    def near(self, cuts: Cuts) -> Cuts:
        """The cuts that are from near x, and not far below their functions at x."""
        x = self._x
        weights = np.append(abs(self.multipliers), 1.0)[cuts.function]
        keep = (abs(cuts.y - x) <= NEAR * np.maximum(self.scale, abs(x))).all(axis=1)
        keep &= weights * cuts.errors_at(self.centre) <= RELEVANT * (self.decrease + self.tolerance)
        return cuts.subset(keep)

    def kinked(self, cuts: Cuts) -> Array:
        """The functions whose cuts show a kink, beyond what noise in differences explains."""
        magnified = 0.0 if self.sampled.exact else (self.tolerance / self.noise / SQUARE) ** 0.5
        return cuts.kinked(np.append(abs(self.multipliers), 1.0), (NOISE + magnified) * self.noise)
