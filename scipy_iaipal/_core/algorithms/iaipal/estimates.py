"""Estimates of (m_f, L_f), for a user who does not know them.

The run tests what the proof takes from the constants, and halves the proximal step, which is to
double m_f, when the subproblem's inclusion fails.
"""

from ...model.point import Point
from ...model.problem import Problem
from ...scaling.equilibration import ScaleFactors
from ...scaling.first_step import scales
from .settings import Curvature

FIRST_SHARE = 1e-2  # of the unit curvature, at which m_f starts


class Underestimate(Exception):
    """An estimate has been raised, so S-IAIPAL must start again."""


def first_estimates(problem: Problem, point: Point) -> Curvature:
    """First values of (m_f, L_f). They are low, since they only grow."""
    found = scales(problem, point, ScaleFactors())
    m_f = FIRST_SHARE * found.unit_curvature
    return m_f, max(found.curvature, m_f)


def doubled(estimate: float, seen: float) -> float:
    """An estimate, doubled as often as it takes to cover a curvature that was seen."""
    while estimate < seen:
        estimate *= 2
    return estimate
