"""What an algorithm is: a generator of iterates, which ends with a reason."""

from collections.abc import Callable, Generator, Mapping, Sequence
from enum import Enum, auto
from types import MappingProxyType
from typing import NamedTuple, TypeVar

from .arrays import Array, ArrayPair
from .certificate import Certificate
from .point import Point
from .problem import Problem

JUMP = 0.02  # least change in a gradient that is a kink, as a share of its size


class Iterate(NamedTuple):
    """A point with its certificate, and what its algorithm has learnt there."""

    certificate: Certificate
    algorithm: str = ""  # as `result.route` names it
    step: Array | None = None  # the next one, if it estimates the distance to the answer
    interior: bool = False  # whether it is not worth testing, like a point of the central path
    ray: Array | None = None  # weights on the constraints that may prove infeasibility
    convex: bool = False  # whether a factorisation showed the reduced Hessian to be positive
    gauss_newton: bool = False  # whether `step` comes from a Hessian that knows its flat directions
    inconsistent: bool = False  # whether the linearised constraints contradict each other
    curvature: Callable[[], Array] | None = None  # gives the Hessian model, for a warm start
    kinks: Mapping[int, Array] = MappingProxyType({})  # combined gradients, by function
    kinks_ahead: Array | None = None  # for each function, whether a search met a kink
    constants: tuple[float, float] | None = None  # the (m_f, L_f) that a paper's method used
    # For each term g(D x), once x is in the user's variables: z near D x, and y in dg(z).
    composed: Sequence[ArrayPair] = ()


class DerivativeRequest(NamedTuple):
    """A request for better derivatives, or a measure of their noise, at a point."""

    point: Point
    stalled: bool = False  # whether the algorithm can get no further without
    thorough: bool = False  # whether even small kinks should count as noise
    noise: bool = True  # whether to look for noise, if errors are controlled already


class ExitReason(Enum):
    """Why an algorithm has ended."""

    STALLED = auto()  # its steps gain nothing more
    FINISHED = auto()  # it has done its part
    UNSUITED = auto()  # its matrices are too dense or too singular
    UNDEFINED = auto()  # values that are not finite block its steps
    INEXACT_PROX = auto()  # the errors of the user's prox explain what is left of the residuals


_Returned = TypeVar("_Returned")
# For each iterate, an algorithm is sent whether it seems to pass. It then need not be patient.
Yields = Generator[Iterate | DerivativeRequest, bool, _Returned]
Iterates = Yields[ExitReason]
Algorithm = Callable[[Problem, Certificate], Iterates]
