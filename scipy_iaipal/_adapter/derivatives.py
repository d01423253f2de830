"""How the derivatives of one run are obtained, and how far they can be trusted."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._core.derivatives.domain import AROUND, Domain
from .._core.derivatives.given import Given
from .._core.derivatives.jacobian import Differences
from .._core.derivatives.steps import Settings, Steps
from .._core.derivatives.verification import wrong_entries
from .._core.model.arrays import COARSEST, EPS, NOISE, SINGLE_EPS, Array, all_true, any_true
from .._core.model.functions import Jacobian
from .._core.model.matrix import Matrix
from .._core.model.work import Work
from .calls import Batches, Count, Mapper, Memo, Outputs
from .options import warn

FOLLOWING = 4  # a function follows another if it needs at least one in so many of its points
AFAR = 1e3  # terms so many times the present ones spoil the Jacobian of an affine function
REMEMBERED_ENTRIES = 1 << 16  # of one function's Jacobians, beyond the last two


@dataclass(eq=False)
class Accuracy:
    """Keeps the functions' differences and noise, and improves them when the core asks.

    It implements the core's protocol of the same name, which describes its methods.
    """

    domain: Domain
    settings: Settings
    workers: Mapper
    work: Work
    eps: float = EPS
    product_error: float = 0.0
    version: int = 0
    controlled: bool = False
    directions: Array | None = None
    differenced: list["Differenced"] = field(default_factory=list)
    _given: list[Given] = field(default_factory=list)
    _measured: tuple[Array, bool] | None = None  # where, and whether thoroughly

    def given(self, values: Any, jacobian: Any, name: Any) -> Given:
        """Register a function that has its own Jacobian; see `Given`."""
        self._given.append(Given(values, jacobian, name, self.domain))
        return self._given[-1]

    def notice(self, output: Any) -> Any:
        """Pass a user's output on, taking note if it is in single precision."""
        if getattr(output, "dtype", None) == np.float32:
            self.eps = SINGLE_EPS
        return output

    def _outdate(self, stale: list["Differenced"]) -> bool:
        """Forget the Jacobians of some functions; False if there are none."""
        for function in stale:
            function.known.clear()
        self.version += bool(stale)
        return bool(stale)

    @property
    def noisy(self) -> bool:
        return any(g.noisy for g in self._given) or any(d.steps.met_noise for d in self.differenced)

    @property
    def uncontrolled(self) -> bool:
        return bool(self.differenced) and not self.controlled

    def control_errors(self, on: bool) -> None:
        if on and not self.controlled:
            self._outdate(self.differenced)
        self.controlled = on

    def renew(self, x: Array) -> None:
        self.controlled = True
        stale = [d for d in self.differenced if not np.array_equal(d.fresh_at, x)]
        for function in stale:
            function.distrust()
        self._outdate(stale)
        for given in self._given:
            if given.errors(x) is not None and not np.array_equal(given.noise_at, x):
                given.measure(x, thorough=True)
                self.version += 1

    def restart(self, units: Array) -> None:
        self.controlled = False
        self._measured = None
        self.version += 1
        self._outdate(self.differenced)
        for function in self.differenced:
            function.restart(units)
        for given in self._given:
            given.forget()

    def refine(self) -> bool:
        coarse = [d for d in self.differenced if d.can_refine]
        for function in self.differenced:
            function.controlled.finest = True
            function.controlled.last = None
        return self._outdate(coarse)

    def widen(self, variables: Array) -> bool:
        # Noise in residuals explains their coarse derivatives, and a model may fail further out.
        noisy_fit = any(d.settings.pooled and self.noisy for d in self.differenced)
        if noisy_fit or not any_true(variables):
            return False
        variables = self.domain.widen(variables & bool(self.differenced))
        stale = self.differenced if any_true(variables) else []
        for function in stale:
            function.steps.lengthen(variables)
            function.controlled.forget()
            function.needs_tuning = True
        return self._outdate(stale)

    def measure(self, x: Array, thorough: bool) -> bool:
        if self._measured is not None:
            place, was_thorough = self._measured
            if was_thorough >= thorough and (abs(x - place) <= AROUND * self.domain.reach).all():
                return False
        self._measured = x, thorough
        noisy = sum(given.measure(x, thorough) for given in self._given)
        self.version += noisy
        rough = [d for d in self.differenced if thorough and d.count_roughness(x)]
        return self._outdate(rough) or noisy > 0

    def contradiction(self, *points: Array, strictly: bool = False) -> str:
        suspects = self._given[::-1]  # constraints go first, as they call f at their points anyway
        for x in points:
            found = {given: wrong_entries(given, x, strictly, self.eps) for given in suspects}
            wrong = [words for words in found.values() if words]
            if wrong:
                return f"Components: {', '.join(wrong[::-1])}."
            suspects = [given for given in suspects if found[given] is not None]
        return ""


class Differenced(Differences):
    """The differences of some of the user's functions, with m outputs in all.

    `count` is told of calls before they are made. `own` holds the settings that are not the run's.

    Attributes
    ----------
    known
        The Jacobians at recent iterates.
    fresh_at
        The last point whose error-controlled differences rest on values from there alone.
    """

    def __init__(
        self, accuracy: Accuracy, outputs: Outputs, m: int, count: Count, **own: Any
    ) -> None:
        self.accuracy = accuracy
        domain = accuracy.domain
        self.batches = Batches(outputs, accuracy.workers, accuracy.work, count)
        super().__init__(self.batches, m, domain, accuracy.settings._replace(**own), warn)
        self.known: Memo[Jacobian] = Memo(2 + REMEMBERED_ENTRIES // (1 + m * len(domain.x0)))
        self.fresh_at: Any = None
        accuracy.differenced.append(self)

    def distrust(self) -> None:
        """Let nothing from earlier points enter the next Jacobian or its errors."""
        self.controlled.forget()

    def at(self, x: Array, value: Array, probe: bool, others: Sequence["Differenced"]) -> Jacobian:
        """The Jacobian at an iterate or a probe, where the outputs are `value`.

        The `others` are due next at x. They are sampled wherever this function is, since one
        simulation may be behind all, unless their steps have been tuned apart.
        """
        for other in others if self.accuracy.workers is map else ():
            other.batches.known.clear()
            if self._shares_points(other, x, self.accuracy.controlled and not probe):
                self.batches.followers.append(other.batches)
        try:
            if probe:
                return self.at_probe(x, value, self.accuracy.directions)
            found = self.jacobian(x, value, self.accuracy.controlled)
        finally:
            self.batches.followers.clear()
            self.batches.known.clear()
        if self.accuracy.controlled and (self.scheme == "cs" or self.controlled.noise_at is x):
            self.fresh_at = x
        return found

    def _shares_points(self, other: "Differenced", x: Array, central: bool) -> bool:
        shared = len(other.sample.layout.groups(other.sample.used))
        own = len(self.sample.layout.groups(self.sample.used))
        mine = self.steps
        theirs = other.steps
        if mine.tuned or theirs.tuned or mine.given or theirs.given:
            step = Steps.central if central else Steps.forward
            shared = min(shared, int(np.count_nonzero(step(mine, x) == step(theirs, x))))
        return other.scheme == self.scheme and FOLLOWING * shared >= own


class DifferencedConstraints(Differenced):
    """Constraints that keep their Jacobian for as long as it predicts their values.

    Once errors are controlled, such affine ones get forward differences with long steps. Those
    stand if they agree with the old ones, which rules out both curvature and noise.
    """

    _model: tuple[Array, Array, Jacobian] | None = None  # x, the values and the Jacobian
    _affine = True
    _trusted = False

    def distrust(self) -> None:
        super().distrust()
        self._trusted = False

    def is_due(self, x: Array, value: Array, probe: bool) -> bool:
        """Whether the Jacobian at x takes any calls."""
        return self._kept(x, value) is None or self._needs_long_steps(x, probe)

    def jacobian_at(
        self, x: Array, value: Array, probe: bool, others: Sequence[Differenced]
    ) -> Jacobian:
        """As `at`, unless the last Jacobian still serves."""
        kept = self._kept(x, value)
        if kept is not None and not self._needs_long_steps(x, probe):
            return kept
        if probe and kept is None:
            return self.at(x, value, probe, others)

        def compute(x: Array) -> Jacobian:
            if kept is not None:
                long = self.by_scheme(x, value, affine=True)
                if _agree(long, kept):
                    self.fresh_at = x
                    return long
            return self.at(x, value, probe, others)

        found = self.known.get(x, compute)
        self._model = x, value, found
        self._terms = found[0].abs_dot(x)
        self._trusted = self.accuracy.controlled or probe
        return found

    def _kept(self, x: Array, value: Array) -> Jacobian | None:
        """The last Jacobian, if it predicts the values at x."""
        if self._model is None or not self._affine:
            return None
        y, at_y, (J, errors) = self._model
        step = x - y
        change = J.abs_dot(step)
        miss = abs(value - at_y - J.dot(step)) - NOISE * EPS**0.5 * change
        if not all_true(miss <= 0):
            allowed = NOISE * EPS * (abs(value) + 2 * self._terms)
            if errors is not None:  # a derivative that is lost in its error must not excuse all
                allowed += np.minimum(errors.jacobian.dot(abs(step)), COARSEST * change)
            self._affine = all_true(miss <= allowed)
        # A constraint whose variables have not moved has shown nothing of its derivatives.
        return (J, errors) if self._affine and all_true(change > 0) else None

    def _needs_long_steps(self, x: Array, probe: bool) -> bool:
        """Whether an affine Jacobian is too coarse to certify, or came from far larger terms."""
        if probe or self._model is None:  # a probe along directions may serve in a certificate
            return self.accuracy.directions is not None and not self._trusted
        afar = any_true(self._terms > AFAR * self._model[2][0].abs_dot(x))
        return afar or self.accuracy.controlled > self._trusted


def _agree(new: Jacobian, old: Jacobian) -> bool:
    """Whether two Jacobians differ in no row by more than their errors."""
    J, errors = new
    other, other_errors = old
    if errors is None or other_errors is None or J.dense != other.dense:
        return False
    allowed = errors.jacobian.lengths() + other_errors.jacobian.lengths()
    return all_true(Matrix(J.data - other.data).lengths() <= allowed)
