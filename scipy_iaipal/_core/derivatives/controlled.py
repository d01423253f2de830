"""Error-controlled differences, which bound the error of each entry of the Jacobian.

They follow Shi, Xie, Xuan and Nocedal (2022):

1. Measure the function's noise.
2. Take three more values in each variable, which give a derivative and a bound on its error.
3. Adjust the steps whose truncation and noise are out of balance, and repeat step 2 for those.

Close to such a point, the run reuses its noise, and takes forward differences less its curvature.
The termination step accepts neither: it has both measured again at the candidate.
"""

from typing import NamedTuple

import numpy as np

from ..model.arrays import CLEAR, EPS, TINY, Array, all_true, any_true, clip, irregular, largest
from ..model.functions import Errors
from ..model.matrix import LONG_COLUMN, Matrix
from . import stencil
from .domain import AROUND, FARTHEST, NEARBY
from .estimate import LONGER, SHORTER, WORTHWHILE, Estimate, balancing_factor, output_weights
from .noise import CLEAN, FIRST_SPAN, noise_level, roughness
from .sampling import Sampler
from .steps import UNEVEN, Steps, shortest

TRIES = 8  # steps that are tried for one variable at one point
GOOD = 1e-8  # relative error at which a step is left alone, if the function has no noise
GOOD_IF_GIVEN = 3e-4  # the same for the user's step, which stays while it can certify anything
SMOOTH = 0.02  # truncation, over the derivative's change in a step; that of a kink is about 0.2


BoundedJacobian = tuple[Matrix, Errors]  # a Jacobian that is sure to have its errors


class _Samples(NamedTuple):
    """The changes in the outputs at the first few nodes of a stencil."""

    x: Array
    step: Array
    moving: Array
    changes: list[Array]


class Controlled:
    """The error-controlled differences of one function.

    Attributes
    ----------
    noise, noise_at
        A bound on the noise in each output, and the point at which it was measured, if any.
    finest
        Whether steps are balanced even when their errors seem small enough.
    rough
        Whether small jumps and kinks around x count as noise.
    """

    noise_at: Array | None = None
    finest = rough = False
    _samples: _Samples | None = None
    last: tuple[Array, Array, Estimate] | None = None  # x, its steps and its estimate

    def __init__(self, sample: Sampler, steps: Steps) -> None:
        self.sample = sample
        self.steps = steps
        self.domain = sample.domain
        self.noise = np.zeros(sample.m)

    def forget(self) -> None:
        """Measure the noise and take all the nodes again next time."""
        self.noise_at = self.last = None

    def count_roughness(self, x: Array, terms: Array) -> bool:
        """Count small jumps and kinks as noise from now on; False if there are none around x."""
        bound = self._roughness(x, self.sample.at(x))
        found = any_true(bound > LONGER * self.noise + CLEAN * terms)
        if found:
            self.rough = True
            self.forget()
        return found

    def _roughness(self, x: Array, value: Array) -> Array:
        domain = self.domain
        room = np.maximum(domain.room(x), 0.0)
        travel = np.where(domain.x0 == 0, domain.reach, domain.travel + FIRST_SPAN * domain.size)
        lengths = np.minimum(np.minimum(self.steps.lengths(x), travel), room)
        return roughness(self.sample, x, value, AROUND * lengths * irregular(len(x)))

    def _measure_noise(self, x: Array, value: Array, terms: Array, lengths: Array) -> None:
        if self.noise_at is not None and all_true(abs(x - self.noise_at) <= NEARBY * lengths):
            return
        direction = self.domain.inward(x, lengths)
        each = not self.steps.settings.pooled
        noise, constant = noise_level(self.sample, x, value, terms, direction, 3 * FARTHEST, each)
        self.noise = noise + EPS / 2 * abs(value) * ~constant
        self.noise_at = x
        if self.rough:
            self.noise += self._roughness(x, value)
            if self.steps.settings.pooled:  # one line can miss the jumps of some residuals
                self.noise = np.maximum(self.noise, np.mean(self.noise**2) ** 0.5)

    def jacobian(self, x: Array, value: Array, terms: Array, retry: bool = True) -> BoundedJacobian:
        """The Jacobian at x, where the outputs are `value`, and are sums of about `terms`."""
        layout = self.sample.layout
        reach = self.domain.reach
        if self.steps.settings.pooled:
            terms = np.full(len(terms), largest(terms))
        lengths = np.minimum(self.steps.lengths(x), reach)
        self._measure_noise(x, value, terms, lengths)
        moving = self.sample.moving(x, value, AROUND * reach, (1, -1))
        best, step, natural = self._search(x, value, terms, moving)
        if retry and any_true(LONGER * natural < FIRST_SPAN * lengths):
            self.forget()  # it was the rounding of far larger values
            return self.jacobian(x, value, terms, retry=False)

        skipped = (self.domain.movable ^ moving)[layout.column]
        kinked = ~(best.truncation <= SMOOTH * abs(best.curvature) * step[layout.column])
        best.curvature[kinked] = 0.0
        np.divide(
            self.noise[layout.row], (AROUND * reach)[layout.column], best.error, where=skipped
        )
        self.last = x, step, best
        return self._result(best)

    def nearby(self, x: Array, value: Array) -> BoundedJacobian | None:
        """Forward differences less the curvature at the last point; None if those are too poor."""
        if self.last is None or self.steps.noisy:
            return None
        y, step, known = self.last
        sample = self.sample
        layout = sample.layout
        # The error there bounds the third derivative, and so the change in the curvature.
        # The other variables change it too, and a long step magnifies that.
        moved = largest((x - y) * sample.used / step)
        drift = largest((x - y) / np.maximum(abs(x), step))
        error = known.error * (3 + moved) + drift / 2 * step[layout.column] * abs(known.curvature)
        good = GOOD * (not self.finest) * known.magnitude(self.domain.size[layout.column])
        if moved > LONGER or not all_true(error <= np.maximum(good, LONGER * known.error)):
            return None
        moving = sample.moving(x, value, AROUND * self.domain.reach, (1, -1))
        if any_true(moving > sample.used):
            return None
        (offset,), (change,), _ = self._sampled(x, value, step, moving, 1)
        derivative = change / offset - offset * known.curvature / 2
        return self._result(known._replace(derivative=derivative, error=error))

    def curvature_near(self, x: Array) -> Array | None:
        """The second derivatives at the last point, if x is near it, as a probe is.

        A forward difference there is off by half of them times its step.
        """
        if self.last and all_true(abs(x - self.last[0]) <= AROUND * self.domain.reach):
            return self.last[2].curvature
        return None

    def _result(self, found: Estimate) -> BoundedJacobian:
        """An entry within its error of zero is zero: scaled up, it would pose as a constraint.

        The estimate is changed to match, and shares its arrays with the result.
        """
        matrix = self.sample.layout.matrix
        zero = abs(found.derivative) <= found.error
        found.error[zero] += abs(found.derivative[zero])
        found.derivative[zero] = 0.0
        errors = Errors(self.noise, matrix(found.error), matrix(abs(found.curvature)))
        return matrix(found.derivative), errors

    def _search(
        self, x: Array, value: Array, terms: Array, pending: Array
    ) -> tuple[Estimate, Array, Array]:
        """Steps 2 and 3, for a mask of variables.

        Returns the best estimate, its steps, and the longest natural steps.
        """
        layout = self.sample.layout
        reach = self.domain.reach
        least = shortest(x)
        step = self.steps.central(x)
        known = self._samples
        if known and all_true((known.x == x) & (abs(np.log2(known.step / step)) < 1)):
            step = known.step  # whose values are at hand
        elif known and self.last is None:
            step = step / UNEVEN  # x may have been sampled before
        best_step = step
        longest = FARTHEST * reach
        best = new = self._estimate(x, value, step, pending)
        for count in range(1, TRIES + 1):
            factor, relative_noise = self._step_factor(x, step, new, best)
            changed = layout.column_max(new.changed | best.changed)
            natural = self._natural_steps(x, value, terms, best)
            # A variable that changed nothing is tried once more, further away.
            wanted = np.where(changed, step * factor, np.maximum(step, AROUND * reach))
            wanted = clip(np.minimum(wanted, natural), least, np.maximum(longest, step))
            pending = pending & (abs(np.log(wanted / step)) > np.log(WORTHWHILE))
            if count == TRIES or not any_true(pending):
                break
            longest = np.where(pending & (wanted < step), wanted, longest)
            step = np.where(pending, wanted, step)
            new = self._estimate(x, value, step, pending)
            best = best.merged(new, pending[layout.column])
            improved = layout.column_max(new.changed & (new.error == best.error)) > 0
            best_step = np.where(pending & improved, step, best_step)
        best_step = np.maximum(np.minimum(best_step, natural), least)
        self.sample.note_used(best.changed)
        self.steps.tune(x, best_step, self.sample.used, relative_noise)
        return best, best_step, natural

    def _sampled(
        self, x: Array, value: Array, step: Array, moving: Array, count: int
    ) -> tuple[list[Array], list[Array], Array]:
        """The offsets and the changes at so many nodes, and the variables that had room to move."""
        a, b, c = nodes = stencil.nodes(x, step, *self.domain.box(x))
        moving = moving & (a != x) & (a != b) & (b != c) & (a != c)
        known = self._samples
        changes = []
        if known and known.step is step and all_true((known.x == x) & (known.moving == moving)):
            changes = known.changes
        changes += [
            self.sample.changes(x, value, node, moving) for node in nodes[len(changes) : count]
        ]
        self._samples = _Samples(x, step, moving, changes) if len(value) <= LONG_COLUMN else None
        offsets = np.where(moving, nodes - x, stencil.ONE_SIDED)
        return [row[self.sample.layout.column] for row in offsets[:count]], changes[:count], moving

    def _estimate(self, x: Array, value: Array, step: Array, moving: Array) -> Estimate:
        offsets, changes, moving = self._sampled(x, value, step, moving, 3)
        layout = self.sample.layout
        return Estimate.of(offsets, changes, self.noise[layout.row] * moving[layout.column])

    def _step_factor(
        self, x: Array, step: Array, new: Estimate, best: Estimate
    ) -> tuple[Array, float]:
        """The factor on each step, which is 1 where its error is good; and the relative noise."""
        layout = self.sample.layout
        steps = self.steps
        # A variable that is smaller than its step has the size of many steps.
        sizes = np.where(self.domain.peak > step, self.domain.reach, step / SHORTER)
        magnitude = best.magnitude(sizes[layout.column])
        weights = output_weights(layout, magnitude, sizes, steps.settings.pooled)
        relative_noise = largest(self.noise * weights)
        good = GOOD_IF_GIVEN
        if not steps.given:  # longer steps than the noise calls for would rest on one estimate
            attainable = min(CLEAR * relative_noise ** (2 / 3), GOOD_IF_GIVEN / CLEAR)
            good = 0.0 if self.finest else max(GOOD, attainable)
        # An error must be small beside its output's variation, and beside its own column.
        weighted = np.where(weights[layout.row] > 0, best.error * weights[layout.row], 0.0)
        accurate = sizes * layout.column_max(weighted) <= good
        accurate &= good * layout.column_max(magnitude / (best.error + TINY)) >= 1
        if steps.settings.pooled:  # an offset in a variable makes its magnitude far too large
            own = layout.column_max(abs(best.derivative))
            accurate &= layout.column_max(best.error) <= GOOD_IF_GIVEN * own
        # Far beyond a variable's own size, a function can look like a parabola that it is not.
        local = (step <= AROUND * abs(x)) | steps.given
        if all_true(accurate & local):
            return np.ones(len(x)), relative_noise
        factor = balancing_factor(layout, new, weights, self.noise)
        accurate &= local | (WORTHWHILE * factor > 1)
        return np.where(accurate, 1.0, factor), relative_noise

    def _natural_steps(self, x: Array, value: Array, terms: Array, best: Estimate) -> Array:
        """The longest steps over which f, or the residuals, keep about their size.

        A parabola shows no truncation, however far beyond its variable's unit a step is.
        """
        settings = self.steps.settings
        column_max = self.sample.layout.column_max
        level = 0.0
        if settings.pooled:
            rates = column_max(abs(best.derivative))
            level = largest(value) + largest(rates * x)
            longest = level / rates / SHORTER
        elif settings.objective:
            curvature = column_max(abs(best.curvature))
            level = abs(value[0]) + terms[0] + curvature.dot(x * x)
            longest = FARTHEST * np.sqrt(level / curvature)
        return longest if level and not self.steps.given else np.full(len(x), np.inf)
