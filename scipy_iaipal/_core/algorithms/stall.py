"""Detects that an algorithm has stopped making progress."""

import math
from dataclasses import dataclass

from ..model.certificate import Certificate

IDLE = 12  # iterations without progress that make a stall, for few variables
IDLE_PASSING = 3  # iterations that make a stall once a point has passed, as noise may then rule
FALL = 0.7  # factor by which a residual must fall to count as progress
DECREASE = 1e-13  # relative decrease in the merit function that counts as progress
DECREASE_PASSING = 1e-9  # that decrease, once a point has passed
CRAWL = 300  # iterations, plus n, after which such decreases alone no longer count


@dataclass
class RunningMinimum:
    """The least value so far, to within the factor `fall`, and how many values have come since."""

    fall: float = 0.5
    least = math.inf
    age = 0

    def update(self, value: float) -> bool:
        """Take note of a value; True if it is the new minimum."""
        if value < self.fall * self.least:
            self.least = value
            self.age = 0
            return True
        self.age += 1
        return False


class StallDetector:
    """Counts the iterations since a residual or the merit function last fell."""

    passed = False  # whether an iterate has passed, since the last clear decrease
    idle = 0  # iterations since a residual last fell
    _stuck = 0  # iterations since any progress

    def __init__(self) -> None:
        self._optimality = RunningMinimum(FALL)
        self._violation = RunningMinimum(FALL)

    def stalled(self, c: Certificate, decrease: float, passes: bool) -> bool:
        """Take note of an iterate, and of the decrease in the merit function on leaving it."""
        n = len(c.residual)
        fell = self._optimality.update(c.optimality)
        fell |= c.infeasibility > 1 and self._violation.update(c.violation)
        self.idle = 0 if fell else self.idle + 1
        least = DECREASE_PASSING if self.passed else DECREASE
        decreased = decrease > least * abs(c.fun) and self.idle < CRAWL + n
        progress = fell or decreased or passes > self.passed
        self._stuck = 0 if progress else self._stuck + 1
        self.passed = passes or (self.passed and not decreased)
        # A quasi-Newton model of more variables takes longer to learn its last directions.
        return self._stuck > (IDLE_PASSING if self.passed else IDLE + min(n // 4, IDLE))
