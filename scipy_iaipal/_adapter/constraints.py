"""Every form of `constraints`, as linear rows followed by nonlinear ones."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from .._checks import limits, matrix, vector
from .._core.arrays import Array, clip, norm
from .._core.matrix import Matrix, stack
from .._core.work import Work
from .calls import UserFunction
from .differences import Differences
from .function_rows import STILL_STRAIGHT, FunctionRows
from .options import warn


class OperatorConstraint:
    """The rows ``lb <= A x <= ub`` for a matrix-free A.

    Parameters
    ----------
    A : LinearOperator
        It needs both `matvec` and `rmatvec`. Anything that `aslinearoperator` takes will do.
    lb, ub : array_like
        Scalars, or one limit for each row. Equal limits make an equality.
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
    """One constraint object. It is linear, with rows A x + offset, if it has an A."""

    name: str
    lower: Array
    upper: Array
    A: Matrix | None = None
    offset: Array | float = 0.0
    function: FunctionRows | None = None


def parse_constraints(
    constraints: Any, x0: Array, differences: Differences, work: Work
) -> list[Block]:
    """One checked block for each constraint object, in the user's order."""
    if constraints is None:
        return []
    if isinstance(constraints, Mapping | str) or not isinstance(constraints, Iterable):
        constraints = [constraints]
    blocks = []
    for i, given in enumerate(constraints):
        name = f"`constraints[{i}]`"
        if isinstance(given, LinearConstraint | OperatorConstraint | Bounds):
            blocks.append(_linear(given, name, len(x0)))
        elif isinstance(given, NonlinearConstraint | Mapping):
            blocks.append(_function(given, name, x0, differences, work))
        else:
            raise TypeError(
                f"{name} must be a LinearConstraint, NonlinearConstraint, OperatorConstraint "
                f"or dict, got {given!r}"
            )
        if np.count_nonzero(getattr(given, "keep_feasible", False)):
            warn(f"`keep_feasible` cannot be honoured for {name}: only `bounds` hold throughout.")
    return blocks


def _linear(given: Any, name: str, n: int) -> Block:
    if isinstance(given, Bounds):
        A = Matrix(sp.csr_array(sp.identity(n)))
    elif isinstance(given, OperatorConstraint):
        A = Matrix(_checked_operator(given.A, name))
    else:
        A = Matrix(matrix(given.A, f"the matrix of {name}"))
    if A.n != n:
        raise ValueError(f"{name} has {A.n} columns, but `x0` has {n} entries")
    if not A.is_finite():
        raise ValueError(f"the matrix of {name} must be finite, but holds NaN or infinity")
    return Block(name, *limits(given.lb, given.ub, name, A.m), A)


def _checked_operator(A: Any, name: str) -> Any:
    m, n = A.shape
    forward, backward = UserFunction(A.matvec, name), UserFunction(A.rmatvec, name)
    checked = LinearOperator(
        (m, n),
        lambda x: vector(forward(x), f"the product of {name}", m),
        lambda y: vector(backward(y), f"the transposed product of {name}", n),
        dtype=float,
    )
    x, y = np.sin(1.0 + np.arange(n)), np.cos(np.arange(m))
    try:
        Ax, Aty = checked.matvec(x), checked.rmatvec(y)
    except NotImplementedError:
        raise ValueError(f"the operator of {name} needs `rmatvec`") from None
    if not abs(y @ Ax - x @ Aty) <= 1e-5 * (abs(y) @ abs(Ax) + abs(x) @ abs(Aty)):
        raise ValueError(f"{name}: `rmatvec` must be the transpose of `matvec`, and both finite")
    return checked


def _function(given: Any, name: str, x0: Array, differences: Differences, work: Work) -> Block:
    if isinstance(given, Mapping):
        kind = str(given.get("type")).lower()
        if kind not in ("eq", "ineq"):
            raise ValueError(f"{name}['type'] must be 'eq' or 'ineq', got {given.get('type')!r}")
        fun, jac, hess, args = given.get("fun"), given.get("jac"), None, given.get("args", ())
        args = args if isinstance(args, tuple | list) else (args,)
        lb, ub = 0.0, 0.0 if kind == "eq" else np.inf
    else:
        fun, jac, hess, args, lb, ub = given.fun, given.jac, given.hess, (), given.lb, given.ub
    function = FunctionRows(name, fun, jac, hess, args, x0, differences, work)
    return Block(name, *limits(lb, ub, name, function.m), function=function)


def _less(limits: Array, offset: Array | float) -> Array:
    """Limits less a function's offset, and exactly zero where only its rounding is left."""
    if isinstance(offset, float):
        return limits
    return np.where(abs(limits - offset) <= STILL_STRAIGHT * abs(offset), 0.0, limits - offset)


class Rows:
    """All the rows in the core's order, and the way back to the user's."""

    def __init__(self, blocks: list[Block], n: int) -> None:
        self.blocks, self.n = blocks, n
        linear = [block for block in blocks if block.A is not None]
        curved = [block for block in blocks if block.A is None]
        self.A = stack([block.A for block in linear if block.A is not None], n)
        self.functions = [block.function for block in curved if block.function is not None]
        self.has_hessian = all(function.hess is not None for function in self.functions)
        self.ordered = linear + curved
        self.lower = np.concatenate([[], *(_less(b.lower, b.offset) for b in self.ordered)])
        self.upper = np.concatenate([[], *(_less(b.upper, b.offset) for b in self.ordered)])
        self.places, start = {}, 0
        for block in self.ordered:
            self.places[block.name] = slice(start, start := start + len(block.lower))

    def split(self, values: Array) -> list[Array]:
        """One array for each constraint object, in the user's order."""
        return [values[self.places[block.name]].copy() for block in self.blocks]

    def join(self, parts: list[Array]) -> Array:
        """The inverse of `split`."""
        values = np.zeros(len(self.lower))
        for block, part in zip(self.blocks, parts, strict=True):
            values[self.places[block.name]] = part
        return values

    def true_violation(self, x: Array) -> float:
        """The violation's 2-norm, by the user's own functions wherever there are any."""
        excess = [np.zeros(0)]
        for block in self.blocks:
            rows = (
                block.function.values(x)
                if block.function
                else self.A.dot(x)[self.places[block.name]]
            )
            excess.append(rows - clip(rows, block.lower, block.upper))
        return norm(np.concatenate(excess))

    def values(self, x: Array) -> Array:
        """The nonlinear rows."""
        return np.concatenate([function.values(x) for function in self.functions])

    def jacobian(self, x: Array) -> Matrix:
        """Their Jacobian."""
        return stack([function.jacobian(x) for function in self.functions], self.n)

    def hessians(self, x: Array, v: Array) -> list[Any]:
        """Their Hessians, weighted by v."""
        parts = np.split(v, np.cumsum([function.m for function in self.functions])[:-1])
        return [f.hessian(x, part) for f, part in zip(self.functions, parts, strict=True)]
