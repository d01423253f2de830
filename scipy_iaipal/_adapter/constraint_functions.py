"""The constraints that are given as functions: their values, Jacobians and Hessians."""

from itertools import accumulate
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._core.derivatives.sampling import SPARSE_FROM
from .._core.model.arrays import Array
from .._core.model.functions import Errors, Jacobian
from .._core.model.matrix import Matrix, stack
from .calls import Memo, Outputs, UserFunction, fingerprint
from .derivatives import Differenced, DifferencedConstraints
from .matrices import HessianReader, MatrixReader
from .objective import Objective

FEW = 8  # with many variables, only more scalar functions than this are differenced as one


class Function:
    """One dict or `NonlinearConstraint` with m values. `own` holds its settings for differences."""

    def __init__(self, name: str, fun: Any, jac: Any, hess: Any, args: Any, f: Objective) -> None:
        count = f.work.check_time
        self.name = name
        self.own: dict[str, Any] = {}
        self.fun = UserFunction(fun, f"`fun` of {name}", count, args)
        self.jac: Any = (
            UserFunction(jac, f"`jac` of {name}", count, args) if callable(jac) else None
        )
        self.hess: Any = UserFunction(hess, f"`hess` of {name}", count) if callable(hess) else None
        f.visit(f.x0)
        value = f.accuracy.notice(self.fun(f.x0))
        self.at_x0 = self.fun.checked(value)
        self.m = len(self.at_x0)
        self._read_jacobian = MatrixReader(f"the Jacobian of {name}", (self.m, f.n))
        self.read_hessian = HessianReader(f"the Hessian of {name}", (f.n, f.n), f.work)
        parts = value if isinstance(value, list | tuple) else [value]
        if self.m and any(np.asarray(part).dtype == bool for part in parts):
            raise TypeError(
                f"{name} returns True or False, which has no slope to follow. Return the margin "
                "instead: for `a <= b`, return `b - a` from a constraint of type 'ineq'."
            )

    def jacobian(self, x: Array) -> Matrix:
        """The Jacobian that the user gives."""
        J = self.jac(x)
        if isinstance(J, np.ndarray) and J.ndim > 2 and J.shape[-1] == len(x):
            J = J.reshape(-1, len(x))  # that of a function that returns a matrix
        return self._read_jacobian(J)


class ConstraintFunctions:
    """All the functions as one. Each is called only where `fun` was called last.

    The exception is a function with no Jacobian, at points of its differences that are not f's.
    """

    def __init__(self, functions: list[Function], f: Objective) -> None:
        self.f = f
        self.n = f.n
        self._given = [function for function in functions if function.jac]
        groups = _grouped([function for function in functions if not function.jac], self.n)
        self.functions = self._given + [function for group in groups for function in group]
        self.has_hessian = all(function.hess for function in functions)
        self._given_count = end = sum(function.m for function in self._given)
        self.any_given = end > 0
        self._differenced = []  # pairs of a group and its place among the values
        for group in groups:
            start = end
            end = end + sum(function.m for function in group)
            outputs = Outputs(tuple(function.fun for function in group))
            if end > start:
                made = DifferencedConstraints(
                    f.accuracy, outputs, end - start, lambda _: f.work.check_time(), **group[0].own
                )
                self._differenced.append((made, slice(start, end)))
        self._m = end
        if self._given:
            self._noise = f.accuracy.given(
                lambda x: self.values(x)[: self._given_count], self._given_jacobian, self._name
            )
        self._values: Memo[Array] = Memo(8)
        self._values.put(f.x0, np.concatenate([c.at_x0 for c in self.functions]))
        self._at_hand: Memo[Matrix] = Memo(2)  # the Jacobians that are given
        f.constraints_due = self._due
        self._called_after = f.work.nfev  # the calls to `fun` when the functions were last called

    def _name(self, row: int, column: int) -> str:
        """An entry of the Jacobians that are given."""
        for function in self._given:
            if row < function.m:
                break
            row -= function.m
        return f"jac[{row}, {column}] of {function.name}"

    def values(self, x: Array) -> Array:
        """c(x)."""
        return self._values.get(x, self._call)

    def _call(self, x: Array) -> Array:
        if self.f.is_excluded(x):
            return np.full(self._m, np.nan)
        self.f.visit(x)
        self._called_after = self.f.work.nfev
        return np.concatenate([function.fun.values(x) for function in self.functions])

    def _visit(self, x: Array) -> None:
        """Make the calls that SLSQP makes before a constraint's derivative."""
        self.f.visit(x)
        if self._called_after != self.f.work.nfev:
            self._values.put(x, self._call(x))
        self.f.visit(x, with_jac=True)

    def _given_jacobian(self, x: Array) -> Matrix:
        if self.f.is_excluded(x):
            return Matrix(np.full((self._given_count, self.n), np.nan))
        self._visit(x)
        return stack([function.jacobian(x).compact() for function in self._given], self.n)

    def jacobian(self, x: Array, probe: bool = False) -> Jacobian:
        """The Jacobian, with its errors if it has any. A `probe` is not on the run's path."""
        if not probe:
            self.f.accuracy.domain.visit(x)
        parts = []
        if self._given:
            parts.append((self._at_hand.get(x, self._given_jacobian), self._noise.errors(x)))
        due = self._due(x, probe) if self.f.exact and len(self._differenced) > 1 else []
        for group, place in self._differenced:
            followers = due[1:] if group in due[:1] else []
            parts.append(group.jacobian_at(x, self.values(x)[place], probe, followers))
        if len(parts) == 1:
            return parts[0]
        return stack([J for J, _ in parts], self.n), _stacked_errors(parts, self.n)

    def _due(self, x: Array, probe: bool) -> list[Differenced]:
        """The groups that need differences at x, once the given Jacobians are taken there."""
        if fingerprint(x) not in self._values.results:  # only the gradient of f is wanted there
            return []
        if self._given:
            self._at_hand.get(x, self._given_jacobian)
        values = self.values(x)
        return [
            group for group, place in self._differenced if group.is_due(x, values[place], probe)
        ]

    def hessians(self, x: Array, v: Array) -> list[Any]:
        """The functions' Hessians, weighted by v."""
        self._visit(x)
        ends = accumulate(function.m for function in self.functions)
        return [
            c.read_hessian(c.hess(x, v[end - c.m : end].copy()))
            for c, end in zip(self.functions, ends, strict=True)
        ]


def _grouped(functions: list[Function], n: int) -> list[list[Function]]:
    """The functions that are differenced as one, which saves time and may show a sparse pattern.

    With many variables, a few stay apart, so that each can be affine or sparse by itself.
    """
    small = n < SPARSE_FROM
    joined = [function for function in functions if not function.own and (small or function.m == 1)]
    if len(joined) <= (0 if small else FEW):
        return [[function] for function in functions]
    return [joined, *([function] for function in functions if function not in joined)]


def _stacked_errors(parts: list[Jacobian], n: int) -> Errors | None:
    """The errors of Jacobians that stand one above another."""
    if not any(errors for _, errors in parts):
        return None

    def zeros(J: Matrix) -> Matrix:
        return Matrix(np.zeros((J.m, n)) if J.dense else sp.csr_array((J.m, n)))

    filled = [e or Errors(np.zeros(J.m), zeros(J), None) for J, e in parts]
    curvature = None
    if any(e.curvature for e in filled):
        curvature = stack([e.curvature or zeros(e.jacobian) for e in filled], n)
    noise = np.concatenate([e.noise for e in filled])
    return Errors(noise, stack([e.jacobian for e in filled], n), curvature)
