"""Puts f + h into the paper's form, and takes the iterates back to the user's variables.

1. A term g(D x) becomes g(z), with new variables z and the constraints D x - z = 0. So does a
   term that shares its variables with another, with the identity for D. `Terms` has decided which.
2. The smooth concave parts of weakly convex terms are added to f.

The lifted variables are (x, z), and the new constraints come before the user's.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._checks import finite_array
from .._core.driver import History, drive
from .._core.model.arrays import Array, as_slice, largest, norm
from .._core.model.extension import (
    ExtendedAccuracy,
    ExtendedConstraints,
    between,
    widened,
    widened_errors,
)
from .._core.model.functions import Gradient, Objective
from .._core.model.matrix import Matrix, operator, stack
from .._core.model.point import Point
from .._core.model.problem import Link, Problem
from .._core.phase import Method, Outcome
from .._core.termination.candidate import Candidate
from .terms import Terms


class Lifting:
    """The lifted `problem` for the `user`'s, whose h holds only the terms that act on x itself."""

    def __init__(self, user: Problem, terms: Terms, warm_start: Any) -> None:
        self.user = user
        self.n = n = terms.n
        self.k = k = terms.size - n
        self.objective = _Objective(user.f, terms)
        x0 = user.x0
        links = []
        blocks = []
        for index, D, term in terms.links:
            z = slice(len(x0), len(x0) + D.m)
            links.append(Link(slice(z.start - n, z.stop - n), z, term))
            blocks.append(_linking_matrix(as_slice(index), D, z, n + k))
            x0 = np.concatenate((x0, D.dot(x0[index])))
        h = terms.nonsmooth(x0)
        warm = user.warm
        if warm and k:
            pairs = warm_start.get("composed", ())
            y = [finite_array(y, "`warm_start.composed`") for _, y in pairs]
            if list(map(len, y)) != [block.m for block in blocks]:  # it is from other terms
                y = [np.zeros(k)]
            warm = replace(warm, v=np.concatenate((*y, warm.v)), curvature=None)
        unused = sp.csr_array((len(user.lower) - user.A.m, k))
        self.problem = replace(
            user,
            x0=h.clip(x0),
            f=self.objective,
            h=h,
            A=stack([*blocks, widened(user.A, k)] if user.A.m or not k else blocks, n + k),
            functions=user.functions and ExtendedConstraints(user.functions, n, unused),
            lower=np.pad(user.lower, (k, 0)),
            upper=np.pad(user.upper, (k, 0)),
            accuracy=ExtendedAccuracy(user.accuracy, n),
            warm=warm,
            links=tuple(links),
        )

    def restricted_iterate(self, candidate: Candidate) -> Candidate:
        """An iterate in the user's variables and constraints, with the value of h at x itself.

        A linking constraint counts as violated only where D x is outside the domain of its term.
        """
        n = self.n
        k = self.k
        iterate = candidate.iterate
        c = candidate.certificate
        point = c.point
        fun = c.fun
        links = self.problem.links
        violations = c.violations.copy()
        for link in links:
            rise = link.rise(point)
            if math.isfinite(rise):
                fun += rise
                violations[link.rows] = 0.0
        concave, gradient = self.objective.concave(point.x)
        J = self.user.A
        if self.user.functions is not None:
            J = Matrix(between(sp.eye(len(c.v) - k, len(c.v), k), point.J.data, sp.eye(n + k, n)))
        violation = norm(violations)
        tolerance = self.user.tolerances.feasibility
        infeasibility = violation / tolerance if tolerance else largest(violations / c.tolerances)
        restricted = c._replace(
            point=Point(
                point.x[:n], point.f - concave, (point.g - gradient)[:n], point.constraints[k:], J
            ),
            fun=fun,
            v=c.v[k:],
            subgradient=c.subgradient[:n],
            subgradient_error=np.broadcast_to(c.subgradient_error, n + k)[:n],
            residual=c.residual[:n],
            violation=violation,
            infeasibility=infeasibility,
        )
        shown = iterate._replace(
            certificate=restricted,
            curvature=None if k else iterate.curvature,
            kinks={i - k: g[:n] for i, g in iterate.kinks.items()},
            composed=[(point.x[link.columns], c.v[link.rows]) for link in links],
        )
        return candidate._replace(iterate=shown)

    def drive(self, method: Method, *hooks: Any) -> tuple[Outcome, History]:
        """`drive` on the lifted problem. The constraints that its end names are the user's."""
        end, history = drive(self.problem, method, *hooks, view=self.restricted_iterate)  # type: ignore[misc]
        conflict = None if end.conflict is None else end.conflict[self.k :]
        detail = str(int(end.detail) - self.k) if end.detail.isdigit() else end.detail
        kinked = [i - self.k for i in end.kinked]
        return end._replace(conflict=conflict, detail=detail, kinked=kinked), history


def _linking_matrix(index: Array | slice, D: Matrix, z: slice, size: int) -> Matrix:
    """The matrix of D w[index] - w[z], for a vector w of this size."""
    if D.explicit:
        identity = sp.csr_array(sp.identity(size))
        rows = sp.csr_array(D.data) @ identity[index] - identity[z]
        rows.sort_indices()
        return Matrix(rows)

    def backward(y: Array) -> Array:
        product = np.zeros(size)
        product[index] = D.tdot(y)
        product[z] = -y
        return product

    return operator((D.m, size), lambda w: D.dot(w[index]) - w[z], backward)


class _Objective:
    """f(x) plus the concave parts of the terms, as a function of the lifted variables."""

    has_hessian = False

    def __init__(self, f: Objective, terms: Terms) -> None:
        self.f = f
        self.n = terms.n
        self.parts = terms.concave
        self.exact = f.exact

    def concave(self, x: Array) -> tuple[float, Array]:
        """The value and the gradient of the concave parts."""
        value = 0.0
        gradient = np.zeros(len(x))
        for index, term in self.parts:
            values, gradient[index] = term._concave(x[index])
            value += values.sum()
        return value, gradient

    def value(self, x: Array) -> float:
        return self.f.value(x[: self.n]) + self.concave(x)[0]

    def gradient(self, x: Array, probe: bool = False) -> Gradient:
        g, errors = self.f.gradient(x[: self.n], probe)
        gradient = self.concave(x)[1]
        gradient[: self.n] += g
        return gradient, widened_errors(errors, len(x) - self.n)

    def hessian(self, x: Array) -> Any:
        raise NotImplementedError
