"""The user's functions as the core sees them, and what is known of their errors."""

from typing import Any, NamedTuple, Protocol

from .arrays import Array
from .matrix import Matrix


class Errors(NamedTuple):
    """What is known of the errors in a function's values and in its Jacobian."""

    noise: Array  # a bound for each value
    jacobian: Matrix  # a bound for each entry
    curvature: Matrix | None  # the size of d2 output_i / d x_j2, if differences showed it


Gradient = tuple[Array, Errors | None]  # with its errors, if it has any
Jacobian = tuple[Matrix, Errors | None]


class Accuracy(Protocol):
    """How far the user's functions and their derivatives can be trusted."""

    eps: float  # the rounding unit of their outputs
    product_error: float  # the relative error that was measured in the products of operators
    version: int  # counts the changes after which a point is worth evaluating again
    directions: Array | None  # if set, a probe's differences go along its rows, and not the axes
    differenced: list[Any]  # the functions whose derivatives are not given

    @property
    def noisy(self) -> bool:
        """Whether noise beyond rounding has been measured in any of them."""

    @property
    def uncontrolled(self) -> bool:
        """Whether differences without error control are in use. They certify nothing."""

    def control_errors(self, on: bool) -> None:
        """Use error-controlled differences from now on, or go back to the user's scheme."""

    def renew(self, x: Array) -> None:
        """Drop whatever is known of derivatives and errors at x that was not measured at x."""

    def refine(self) -> bool:
        """Spare no calls on error-controlled differences; False if that changes nothing."""

    def widen(self, variables: Array) -> bool:
        """Allow longer steps in the variables of a mask; False if there are none to allow."""

    def measure(self, x: Array, thorough: bool) -> bool:
        """Look for noise near x, and if `thorough` for small kinks too; False if nothing is new."""

    def restart(self, units: Array) -> None:
        """Take steps in these units, and forget the noise, since kinks may have misled both."""

    def contradiction(self, *points: Array) -> str:
        """The entries of given derivatives that differences contradict, in words.

        A later point is tried only if those before it are inconclusive.
        """


class Objective(Protocol):
    """The smooth function f."""

    exact: bool  # whether its gradient is given

    def value(self, x: Array) -> float:
        """f(x)."""

    def gradient(self, x: Array, probe: bool = False) -> Gradient:
        """The gradient, with its errors if it has any. A `probe` is not on the path."""

    @property
    def has_hessian(self) -> bool:
        """Whether `hessian` can be called."""

    def hessian(self, x: Array) -> Any:
        """The Hessian: an array, a sparse array or a `LinearOperator`."""


class ConstraintFunctions(Protocol):
    """The constraints c that are given as functions."""

    any_given: bool  # whether any has its own Jacobian

    def values(self, x: Array) -> Array:
        """c(x)."""

    def jacobian(self, x: Array, probe: bool = False) -> Jacobian:
        """The Jacobian of c, which is explicit, as `Objective.gradient` gives the gradient."""

    @property
    def has_hessian(self) -> bool:
        """Whether `hessians` can be called."""

    def hessians(self, x: Array, v: Array) -> list[Any]:
        """Matrices or operators whose sum is the Hessian of v . c(x)."""
