"""Every form of `constraints`, checked and put in the core's order: linear ones first."""

import inspect
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint
from scipy.sparse.linalg import aslinearoperator

from .._checks import choice, limits, matrix, sparsity
from .._core.model.arrays import EPS, TINY, Array, clip, norm
from .._core.model.matrix import Matrix, stack
from .._core.model.nonsmooth import Nonsmooth
from .._core.model.problem import Problem, Tolerances
from .calls import guarded_operator
from .constraint_functions import ConstraintFunctions, Function
from .derivatives import Accuracy
from .objective import Objective
from .options import SCHEMES, check_derivative, steps, warn
from .simulation import split_pair

ROUNDING = 50 * EPS  # error in a linear function's value, relative to its terms
ADJOINT_ERROR = 1e-5  # by which y . A x and x . A'y may differ, relative to their terms
KEYS = "type", "fun", "jac", "args"  # of a constraint that is a dict


class OperatorConstraint:
    """The constraints ``lb <= A x <= ub`` for a matrix-free A.

    Parameters
    ----------
    A : LinearOperator
        It needs both `matvec` and `rmatvec`. Anything that `aslinearoperator` takes will do.
    lb, ub : array_like
        Scalars, or one limit for each row of A. Equal limits make an equality.
    """

    __module__ = "scipy_iaipal"

    def __init__(self, A: Any, lb: Any = -np.inf, ub: Any = np.inf) -> None:
        try:
            self.A = aslinearoperator(A)
        except TypeError:
            raise TypeError(f"`A` must be a LinearOperator, got {A!r}") from None
        self.lb, self.ub = limits(lb, ub, "`OperatorConstraint`", self.A.shape[0])


@dataclass(slots=True)
class Block:
    """One constraint object: lower <= A x + offset <= upper if it has an A, or else a function."""

    name: str
    lower: Array
    upper: Array
    A: Matrix | None = None
    offset: Array | None = None  # only an affine function has one
    function: Function | None = None
    nonlinear: bool = False  # whether a function that looked affine has proved not to be
    place: slice = field(init=False)  # of its entries among the core's; `Constraints` sets it

    def shifted(self, limits: Array) -> Array:
        """Limits less any offset. One becomes zero where only rounding is left of it."""
        if self.offset is None:
            return limits
        rest = limits - self.offset
        return np.where(abs(rest) <= ROUNDING * abs(self.offset), 0.0, rest)


def parse_constraint(given: Any, name: str, f: Objective, autodiff: str | None) -> Block:
    """The checked block for one constraint object."""
    if isinstance(given, Mapping):
        kind = choice(str(given.get("type")).lower(), f"{name}['type']", ("eq", "ineq"))
        if unknown := [key for key in given if key not in KEYS]:
            warn(f"{name} has the keys {unknown}, which are ignored: a dict takes only {KEYS}.")
        fun = given.get("fun")
        args = given.get("args", ())
        if not _is_spread(args, fun):
            args = (args,)
        function = _function(name, fun, given.get("jac"), None, args, f, autodiff)
        zeros = np.zeros(function.m)
        return Block(name, zeros, zeros if kind == "eq" else zeros + np.inf, function=function)
    if not isinstance(given, NonlinearConstraint):
        return _linear(given, name, f)
    function = _function(name, given.fun, given.jac, given.hess, (), f, autodiff)
    if function.jac is None:
        function.own = _own_settings(given, name, function.m, f.n)
    return Block(name, *limits(given.lb, given.ub, name, function.m), function=function)


def _function(
    name: str, fun: Any, jac: Any, hess: Any, args: Any, f: Objective, autodiff: str | None
) -> Function:
    """A constraint's function, with the derivatives that `jac=True` or `autodiff` provides."""
    if jac is True and callable(fun):
        fun, jac = split_pair(fun, args, f"`fun` of {name}")
    check_derivative(jac, f"`jac` of {name}")
    check_derivative(hess, f"`hess` of {name}")
    if autodiff and callable(fun) and not callable(jac):
        from .autodiff import compiled_constraint

        fun, jac, hess = compiled_constraint(fun, hess, args, f"`fun` of {name}")
    return Function(name, fun, jac, hess, args, f)


def _linear(given: Any, name: str, f: Objective) -> Block:
    """The block for a constraint object that holds a matrix or an operator."""
    if isinstance(given, Bounds):
        A = Matrix(sp.csr_array(sp.identity(f.n)))
    elif isinstance(given, OperatorConstraint):
        A = checked_operator(given.A, name, f.accuracy)
    elif isinstance(given, LinearConstraint):
        A = Matrix(matrix(given.A, f"the matrix of {name}"))
    else:
        raise TypeError(
            f"{name} must be a LinearConstraint, NonlinearConstraint, OperatorConstraint "
            f"or dict, got {given!r}"
        )
    if A.n != f.n:
        raise ValueError(f"{name} has {A.n} columns, but `x0` has {f.n} entries")
    if not A.is_finite():
        raise ValueError(f"the matrix of {name} must be finite, but holds NaN or infinity")
    return Block(name, *limits(given.lb, given.ub, name, A.m), A.compact())


def checked_operator(A: Any, name: str, accuracy: Accuracy) -> Matrix:
    """`guarded_operator`, once its transpose is tested. `accuracy` is told of its rounding."""
    made = guarded_operator(A, name, accuracy.work)
    m, n = A.shape
    x = np.sin(1.0 + np.arange(n))
    y = np.cos(np.arange(m))
    try:
        Ax = made.dot(x)
        Aty = made.tdot(y)
    except NotImplementedError:
        raise ValueError(f"the operator of {name} needs `rmatvec`") from None
    if not abs(y @ Ax - x @ Aty) <= ADJOINT_ERROR * (abs(y) @ abs(Ax) + abs(x) @ abs(Aty)):
        raise ValueError(f"{name}: `rmatvec` must be the transpose of `matvec`, and both finite")
    error = norm(made.dot(3 * x) / 3 - Ax) / (norm(Ax) + TINY)
    if error > ROUNDING:
        accuracy.product_error = max(accuracy.product_error, error)
    return made


def _is_spread(args: Any, function: Any) -> bool:
    """Whether `args` are several. SciPy spreads an array too, but a function may want it whole."""
    if not (isinstance(args, np.ndarray) and args.ndim):
        return isinstance(args, tuple | list)
    try:
        signature = inspect.signature(function)
        signature.bind(None, None)
    except (TypeError, ValueError):
        return True
    return any(p.kind is p.VAR_POSITIONAL for p in signature.parameters.values())


def _own_settings(given: Any, name: str, m: int, n: int) -> dict[str, Any]:
    """What a `NonlinearConstraint` asks of its differences. "2-point" is only its default."""
    own: dict[str, Any] = {}
    if isinstance(given.jac, str) and given.jac != "2-point":
        own["scheme"] = choice(given.jac, f"`jac` of {name}, unless callable,", SCHEMES)
    step = steps(given.finite_diff_rel_step, f"finite_diff_rel_step` of `{name[1:-1]}", n)
    if step is not None:
        own.update(relative_step=step, absolute_step=None)
    if given.finite_diff_jac_sparsity is not None:
        words = f"`finite_diff_jac_sparsity` of {name}"
        own["sparsity"] = sparsity(given.finite_diff_jac_sparsity, words, (m, n))
    return own


class Constraints:
    """All the blocks as lower <= (A x, c(x)) <= upper, and the map back to the user's order."""

    def __init__(self, blocks: list[Block], f: Objective) -> None:
        self.blocks = blocks
        self.f = f
        self.A = stack([block.A for block in blocks if block.A], f.n)
        ordered = [block for block in blocks if block.A]
        others = {block.function: block for block in blocks if block.function and not block.A}
        self.functions = None
        if others:
            self.functions = ConstraintFunctions(list(others), f)
            ordered += [others[function] for function in self.functions.functions]
        end = 0
        for block in ordered:
            block.place = slice(end, end + len(block.lower))
            end = block.place.stop
        self.lower = np.concatenate([[], *(block.shifted(block.lower) for block in ordered)])
        self.upper = np.concatenate([[], *(block.shifted(block.upper) for block in ordered)])

    def problem(self, h: Nonsmooth, tolerances: Tolerances, warm: Any = None) -> Problem:
        """The core's problem with these constraints."""
        f = self.f
        return Problem(
            f.x0,
            f,
            h,
            self.A,
            self.functions,
            self.lower,
            self.upper,
            f.accuracy,
            f.work,
            tolerances,
            warm,
        )

    def split(self, values: Array) -> list[Array]:
        """One array for each constraint object, in the user's order."""
        return [values[block.place].copy() for block in self.blocks]

    def locate(self, index: int) -> tuple[int, int]:
        """The constraint object that holds one of the core's constraints, and its place there."""
        return next(
            (i, index - block.place.start)
            for i, block in enumerate(self.blocks)
            if block.place.start <= index < block.place.stop
        )

    def true_violation(self, x: Array) -> float:
        """The violation's 2-norm, by the user's own functions wherever there are any."""
        violations = [np.zeros(0)]
        linear = self.A.dot(x)
        for block in self.blocks:
            values = block.function.fun.values(x) if block.function else linear[block.place]
            violations.append(values - clip(values, block.lower, block.upper))
        return norm(np.concatenate(violations))
