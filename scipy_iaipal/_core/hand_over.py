"""The hand-over from SQP to nonsmooth BFGS, once kinks are found, and back again."""

from functools import partial

from .algorithms.nonsmooth.method import nonsmooth_bfgs
from .model.certificate import Certificate, certify_start
from .model.iterate import Algorithm
from .model.problem import Problem
from .scaling.kinked import variable_scales
from .scaling.typical import TypicalX


class HandOver:
    """Remembers the point at which SQP left off."""

    def __init__(self, problem: Problem, typical: TypicalX) -> None:
        self.problem, self.typical = problem, typical

    def to_nonsmooth(self, at: Certificate, warm: bool) -> Algorithm:
        """Nonsmooth BFGS, for a run that has come to this point."""
        self._before = at
        scale = variable_scales(self.problem, at, self.typical.length)
        self.problem.accuracy.restart(scale)
        return partial(nonsmooth_bfgs, scale=scale, warm=warm)

    def from_nonsmooth(self, end: Certificate, as_noise: bool) -> Certificate:
        """The better of its two ends. With `as_noise`, small kinks count as noise from there on."""
        start = self._before
        lower = end.fun < start.fun or start.infeasibility > 1
        c = end if lower and end.infeasibility <= max(start.infeasibility, 1) else start
        if as_noise:
            self.problem.accuracy.measure(c.point.x, thorough=True)
        return certify_start(self.problem, c.point.x) or c
