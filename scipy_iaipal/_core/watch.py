"""Notices when a method has stopped getting anywhere."""

import numpy as np

from .arrays import TINY, largest
from .certificate import Iterate
from .judge import Judge

IDLE = 12  # iterations without progress that make a stall
IDLE_PASSING = 3  # the same, at a point that already passes
FALL = 0.7  # a residual must fall by this factor to count as progress
GAIN = 1e-13  # or the merit function by this fraction
CRAWL = 300  # but only for n and so many iterations in which neither residual falls
MOVE = 1e-3  # at a point that passes, a variable must move by this fraction of its size
REAL = 1e-6  # a relative change that tells one stall from another


class Watch:
    """Progress between restarts, and across them."""

    def __init__(self, judge: Judge) -> None:
        self.judge = judge
        self.finished = False  # whether the last iterate needs no restart
        self._last: Iterate | None = None
        self._at_restart: Iterate | None = None
        self._restarts = 0
        self.forgive()

    def forgive(self) -> None:
        """Forget the records, which no longer compare."""
        self._idle, self._crawl, self._optimality, self._violation = 0, 0, np.inf, np.inf

    def stalled(self, iterate: Iterate, gain: float) -> bool:
        """Take note of an iterate and of the fall in the merit function on leaving it."""
        last, self._last, self.finished = self._last, iterate, iterate.balanced
        if last is None:
            return False
        if iterate.passes:
            size = self.judge.measure(iterate.point)[0]
            moved = abs(iterate.point.x - last.point.x) / (size + 1e-9 * largest(size) + TINY)
            progress = not last.passes or (largest(moved) > MOVE and iterate.fun < last.fun)
        elif (
            iterate.infeasibility > 1
            and abs(iterate.violation - last.violation) <= REAL * last.violation
        ):
            progress = False
        else:
            self._crawl += 1
            progress = gain > GAIN * abs(iterate.fun) and self._crawl < CRAWL + len(iterate.point.x)
            if iterate.infeasibility > 1 and iterate.violation < FALL * self._violation:
                progress, self._crawl, self._violation = True, 0, iterate.violation
            if iterate.optimality < FALL * self._optimality:
                progress, self._crawl, self._optimality = True, 0, iterate.optimality
        self._idle = 0 if progress else self._idle + 1
        return self._idle > (IDLE_PASSING if iterate.passes else IDLE)

    def restart(self) -> int:
        """Count a restart; the count begins again if the last one led somewhere better."""
        new, old, self._at_restart = self._last, self._at_restart, self._last
        if new is not None and old is not None:
            if old.infeasibility > 1:
                better = new.violation < old.violation / 2
            else:
                better = new.infeasibility <= 1 and new.fun < old.fun - REAL**1.5 * abs(old.fun)
            if better:
                self._restarts = 0
            else:
                self._at_restart = old
        self._restarts += 1
        self.forgive()
        return self._restarts
