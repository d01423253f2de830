"""The Jacobian of one function by finite differences.

The user's scheme, forward differences by default, takes one call for each variable or colour, and
has only a guess at its rounding error. This file takes those differences, tests them along one more
direction, and turns to the error-controlled ones of `controlled.py` when they are due.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from ..model.arrays import COARSEST, EPS, NOISE, TINY, Array, any_true, clip, finite, largest
from ..model.functions import Errors, Jacobian
from ..model.matrix import Matrix
from . import stencil
from .boundary import Boundary, Take
from .controlled import Controlled
from .domain import Domain
from .layout import SparseLayout
from .sampling import Evaluate, Sampler
from .steps import UNEVEN, Settings, Steps

COMPLEX_STEP = 1e-30
AGREEMENT = 1e-2  # relative mismatch along a test direction that discredits a Jacobian


class Differences:
    """Differences of one function with m outputs. `warn` is told if complex steps fail."""

    _last: tuple[Array, Matrix] | None = None  # the last iterate and its Jacobian
    _count = 0  # of the Jacobians at iterates
    needs_tuning = False  # whether the next must be error-controlled, for its steps' sake

    def __init__(
        self,
        evaluate: Evaluate,
        m: int,
        domain: Domain,
        settings: Settings,
        warn: Callable[[str], None],
    ) -> None:
        self.domain = domain
        self.settings = settings
        self._warn = warn
        self.scheme = settings.scheme
        self.sample = Sampler(evaluate, m, domain, settings.sparsity)
        self.boundary = Boundary(self.sample, settings.pooled)
        self.restart(None)

    def restart(self, units: Array | None) -> None:
        """Forget the steps and the noise that were found, and take steps in these units."""
        self.steps = Steps(self.domain, self.settings, units)
        self.controlled = Controlled(self.sample, self.steps)

    @property
    def terms(self) -> Array:
        """|J| |x| at the last iterate, where that is finite."""
        if self._last is None:
            return np.zeros(self.sample.m)
        terms = self._last[1].abs_dot(self._last[0])
        return np.where(terms < np.inf, terms, 0.0)

    @property
    def can_refine(self) -> bool:
        """Whether `Controlled.finest` would change the steps of error-controlled differences."""
        return self.steps.tuned and not (self.controlled.finest or self.steps.noisy)

    def count_roughness(self, x: Array) -> bool:
        """Count small jumps and kinks as noise from now on; False if there are none around x."""
        rough = self.scheme != "cs" and self.controlled.count_roughness(x, self.terms)
        self.needs_tuning |= rough
        return rough

    def jacobian(self, x: Array, value: Array, controlled: bool) -> Jacobian:
        """That at an iterate, where the outputs are `value`. Fixed variables get zeros."""
        self._count += 1
        found = self._inside(partial(self._at_iterate, controlled), x, value, controlled)
        self._last = x, found[0]
        return found

    def at_probe(self, x: Array, value: Array, directions: Array | None) -> Jacobian:
        """That at a point that is no iterate: by the user's scheme, or along some directions."""
        if directions is None or self.scheme == "cs":
            return self._inside(self.by_scheme, x, value, False)
        return self._inside(partial(self._along, directions), x, value, False)

    def _along(self, directions: Array, x: Array, value: Array) -> Jacobian:
        """Forward differences along the rows of a triangular matrix, with their noise.

        That is at least what they miss at the centroid of their points, as they do across a kink.
        """
        movable = self.domain.movable
        points = clip(x + directions[movable], *self.domain.box(x))
        centroid = x + (points - x).sum(axis=0) / (len(points) + 1)
        changes = self.sample([*points, centroid]) - value
        inverse = np.zeros((len(points), len(x)))
        inverse[:, movable] = np.linalg.inv((points - x)[:, movable] + TINY * np.eye(len(points))).T
        J = changes[:-1].T @ inverse
        noise = abs(changes[-1] - J @ (centroid - x)) + EPS * abs(value)
        return Matrix(J), Errors(noise, Matrix(np.outer(2 * noise, np.hypot.reduce(inverse))), None)

    def _inside(self, take: Take, x: Array, value: Array, controlled: bool) -> Jacobian:
        if finite(value):
            return self.boundary.jacobian(take, x, value, self.steps, controlled)
        layout = self.sample.layout
        return layout.matrix(value[layout.row] * x[layout.column] * np.nan), None

    def _at_iterate(self, controlled: bool, x: Array, value: Array) -> Jacobian:
        if self.scheme == "cs" or not (controlled or self.steps.noisy or self.needs_tuning):
            found = self._tested(x, value, controlled)
            if found is not None:
                return found
        self.needs_tuning = False
        found = self.controlled.nearby(x, value)
        if found is not None:
            return found
        terms = self.terms
        if self.steps.settings.objective and not value[0]:  # it shows none of the terms that cancel
            terms = COARSEST * self.boundary.variation
        found = self.controlled.jacobian(x, value, terms)
        if self._sparse and not self._predicts(x, value, found) and self._extend_pattern(x):
            return self.controlled.jacobian(x, value, terms)
        return found

    @property
    def _sparse(self) -> bool:
        return isinstance(self.sample.layout, SparseLayout)

    def _extend_pattern(self, x: Array) -> bool:
        extended = self.sample.extend_pattern(x)
        if extended:
            self.controlled = Controlled(self.sample, self.steps)
        return extended

    def _tested(self, x: Array, value: Array, final: bool) -> Jacobian | None:
        """That by the user's scheme; None if it fails a test, as the first may under noise."""
        found = self.by_scheme(x, value)
        first = self._count == 1
        exact = self.scheme == "cs"
        # A pattern is tested at iterates 1, 2, 4, ...
        due = first or final or (self._sparse and self._count.bit_count() == 1)
        if not due or not (found[0].is_finite() or np.array_equal(self.domain.anchor, x)):
            return found
        if self._predicts(x, value, found):
            return found
        if self._extend_pattern(x):
            return self.by_scheme(x, value)
        if exact:
            self._warn(
                "Complex steps give wrong slopes here: the function drops their imaginary part, "
                "as `abs`, `norm` and `float` do. Real differences are used instead."
            )
            self.scheme = "2-point"
        return None if first or exact else found

    def by_scheme(
        self, x: Array, value: Array, affine: bool = False, bounded: bool = True
    ) -> Jacobian:
        """The Jacobian by the user's scheme. An `affine` function gets longer forward steps.

        Unless it is to be `bounded`, it comes with no errors.
        """
        sample = self.sample
        steps = self.steps
        layout = sample.layout
        step = steps.central(x) if affine else steps.forward(x)
        moving = sample.moving(x, value, 2 * step, (1,))
        if self.scheme == "cs":
            step = COMPLEX_STEP * steps.lengths(x) + TINY
            changes = sample.changes(x, value, x + 1j * step, moving)
            return layout.matrix(changes / step[layout.column]), None
        if self.scheme == "3-point":
            step = steps.central(x) / (1.0 if steps.given else UNEVEN)
            node, other, _ = stencil.nodes(x, step, *self.domain.box(x))
            moving = (node != x) & (node != other)
            a = sample.offsets(x, node)
            b = sample.offsets(x, np.where(moving, other, x), 2.0)
            changes_at = (sample.changes(x, value, each, moving) for each in (node, other))
            entries = stencil.parabola(a, b, *changes_at)[0]
        else:
            node = x + step
            if any_true(node > self.domain.upper):
                node = stencil.forward_node(x, step, *self.domain.box(x))
            a = sample.offsets(x, node)
            entries = sample.changes(x, value, node, moving) / a
            curvature = self.controlled.curvature_near(x)
            if curvature is not None:
                entries -= a * curvature / 2 * moving[layout.column]
        J = layout.matrix(entries)
        if not bounded:
            return J, None
        sample.note_used(entries != 0)
        noise = np.maximum(self.controlled.noise, EPS * (abs(value) + J.abs_dot(x) / 2))
        return J, Errors(noise, layout.matrix((noise + noise)[layout.row] / abs(a)), None)

    def _predicts(self, x: Array, value: Array, found: Jacobian) -> bool:
        """Whether a Jacobian predicts the change over a short move of all the variables at once."""
        J, errors = found
        forward = errors is not None and errors.curvature is None
        step = self.steps.forward(x) if forward else self.steps.central(x)
        move = (x + self.domain.inward(x, 3 * step, -1)) - x
        change = self.sample.at(x + move) - value
        predicted = J.abs_dot(move)
        allowed = NOISE * EPS * (abs(value) + J.abs_dot(x))
        if errors is not None:
            allowed += 2 * errors.noise + errors.jacobian.dot(abs(move))
        if forward:
            if self._count == 1 and not np.count_nonzero(predicted):
                return False  # differences that are all zero prove nothing
            allowed += AGREEMENT * (predicted + self.settings.pooled * predicted.sum() / len(value))
        else:  # a second value takes out the curvature, so that the test is as fine as J
            curved = change - 2 * (self.sample.at(x + move / 2) - value)
            change -= 2 * curved
            allowed *= NOISE
            if errors is None:
                allowed += AGREEMENT**2 * predicted + 4 * abs(curved)
                allowed += self.settings.pooled * largest(curved)  # for those at an inflection
                return not np.count_nonzero(abs(change - J.dot(move)) > allowed)
        return bool((abs(change - J.dot(move)) <= allowed).all())
