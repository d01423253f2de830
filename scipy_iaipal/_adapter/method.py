"""`iaipal`: which of the core's methods the options ask for."""

from functools import partial

from .._core.certificate import Iterate, Judge
from .._core.driver import Iterates, Method
from .._core.newton.method import newton
from .._core.problem import Problem
from .options import IAIPAL, Options
from .solver import Solver


def _choose(options: Options) -> Method:
    return newton


iaipal = Solver("iaipal", "scipy_iaipal", "", IAIPAL, _choose, lambda o: o.variant == "auto")
