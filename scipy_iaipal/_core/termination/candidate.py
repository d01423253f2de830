"""An iterate, with what the termination step found there."""

from typing import NamedTuple

from ..model.arrays import COARSEST, ArrayOrFloat, all_true
from ..model.certificate import Certificate
from ..model.iterate import Iterate
from ..model.point import Point
from .kkt import KktTest


class Candidate(NamedTuple):
    """The KKT test rests on the iterate and these probes alone."""

    iterate: Iterate
    test: KktTest | None = None  # None if it was not tested
    probes: tuple[Point, ...] = ()
    goal: ArrayOrFloat = 0.0  # `valley_goal`, if the test passes
    passes: bool = False  # whether it does, and the point is not denied for lying up a valley

    @property
    def certificate(self) -> Certificate:
        """The iterate's."""
        return self.iterate.certificate

    @property
    def in_valley(self) -> bool:
        """Whether it fails by so little, or for such coarse derivatives, that f may be flat."""
        c = self.certificate
        test = self.test
        if test is None or self.passes or c.infeasibility > 1:
            return False
        return all_true((abs(c.residual) <= COARSEST * test.second)[test.failing])
