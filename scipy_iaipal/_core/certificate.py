"""A point's certificate, and the tolerances that it is held to."""

from collections.abc import Callable
from dataclasses import dataclass

from .arrays import Array
from .problem import Point

DEFAULT_TOL = 1e-7
ROUNDING = 1e-14  # relative error of a well-computed sum of many terms


@dataclass(frozen=True, slots=True)
class Tolerances:
    """A relative tolerance, and absolute 2-norm ones that each replace a relative test."""

    relative: float = DEFAULT_TOL
    stationarity: float | None = None
    feasibility: float | None = None


@dataclass(slots=True)
class Iterate:
    """A point and its certificate: residual = g + subgradient + J'v, with subgradient in dh(x)."""

    point: Point
    fun: float  # f + h
    v: Array
    subgradient: Array
    residual: Array
    excess: Array  # how far each row is above (+) or below (-) its limits
    optimality: float  # 2-norm of the residual
    violation: float  # 2-norm of the excess
    infeasibility: float  # the violation in units of its tolerance
    penalty: float
    blur: float  # rounding error in the subgradient
    passes: bool = False  # whether it may be called a success
    balanced: bool = False  # whether it also passes entry by entry
    settled: bool = False  # whether it passes and more steps would be of no use
    ray: Array | None = None  # row weights that may prove infeasibility
    curvature: Callable[[], Array] | None = None  # the method's latest model, for a warm start
