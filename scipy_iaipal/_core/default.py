"""The default method: the route that suits the problem."""

from .certificate import Iterate
from .gradient.method import proximal_gradient
from .judge import Judge
from .newton.method import newton
from .problem import Problem
from .stream import Iterates


def default(problem: Problem, judge: Judge, start: Iterate) -> Iterates:
    """Newton steps for explicit rows and a polyhedral h, and proximal gradient steps otherwise."""
    return (newton if problem.suits_newton else proximal_gradient)(problem, judge, start)
