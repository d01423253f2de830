"""The critical cone at a stationary point (Nocedal and Wright, section 12.5)."""

import numpy as np
from scipy.sparse.linalg import lsmr

from ..linalg.diagonal import DiagonalSystems
from ..model.arrays import FINEST, Array, ArrayPair, any_true, largest, norm
from ..model.certificate import Certificate
from ..model.problem import Problem
from ..scaling.scaled_problem import ScaledProblem

WEAK = 1e-6  # a multiplier worth less than this share of the gradient's terms is weakly active
NEGLIGIBLE = 1e-4  # share of a direction that is put down to the error in a projection
PASSES = 5  # projections, each of which also fixes the limits that the last one crossed
LSMR_STEPS = 100


class CriticalCone:
    """The directions that keep to strongly active limits, and cross no weakly active one.

    Directions are in the variables x / scale, and `terms` are those of the Lagrangian's gradient.

    Attributes
    ----------
    active
        -1, 0 or 1 for each variable, constraint and fixed sum: the limit that it is at.
    is_subspace, has_constraints
        Whether no limit is weakly active, and whether any but a bound is active.
    """

    def __init__(self, problem: Problem, c: Certificate, scale: Array, terms: Array) -> None:
        point = c.point
        h = problem.h
        J = point.J
        x = point.x
        values = point.constraints
        weak = WEAK * largest(terms * scale * h.inside(x))
        multipliers = abs(c.subgradient)
        for group in h.base.groups:
            multipliers[group] = c.subgradient[group].max() - c.subgradient[group]
        self.scale = scale
        self._J = ScaledProblem.of(problem, point, scale).J
        self._systems = DiagonalSystems(self._J, problem.work) if J.explicit else None

        at_bound = h.side(x)
        at_limit = 1 * (values >= problem.upper - c.tolerances) - (
            values <= problem.lower + c.tolerances
        )
        fixed = ((at_bound != 0) & (multipliers * scale > weak)) | ~h.movable | h.base.on_kink(x)
        binding = problem.equality | (abs(c.v) * J.abs_dot(scale) > weak)
        sums_fixed = np.ones(len(h.base.sums), bool)
        self.active = np.concatenate((at_bound, at_limit, sums_fixed))
        self._strong = np.concatenate((fixed, binding, sums_fixed))
        self.is_subspace = not np.count_nonzero(self.active * ~self._strong)
        self.has_constraints = bool(np.count_nonzero((self._strong | self.active)[len(x) :]))

    def project(self, d: Array) -> Array:
        """A direction of the cone that is close to d; zero if none is found."""
        fixed = self._strong
        n = len(d)
        for _ in range(PASSES):
            e = self._onto_null_space(d, ~fixed[:n], fixed[n:])
            change = np.concatenate((e, self._J.dot(e)))
            crossed = ~fixed & (self.active * change > NEGLIGIBLE * largest(e))
            if not any_true(crossed):
                tangent = largest(change[n:] * fixed[n:]) <= NEGLIGIBLE * norm(e)
                return e * (tangent and norm(e) > NEGLIGIBLE * norm(d))
            fixed = fixed | crossed
        return 0 * d

    def both_ways(self, d: Array, inside: bool = False) -> ArrayPair:
        """The projections of d and of -d. `inside` says that d is in the cone already."""
        e = d if inside else self.project(d)
        return e, -e if self.is_subspace else self.project(-d)

    def _onto_null_space(self, d: Array, free: Array, binding: Array) -> Array:
        """d in the `free` variables, projected on the null space of the `binding` constraints."""
        d = d * free
        columns = free.nonzero()[0]
        rows = binding.nonzero()[0]
        if not (len(rows) and len(columns)):
            return d
        if self._systems is None:
            normals = self._J.scaled(1.0 * binding, 1.0 * free).data.T
            d -= normals @ lsmr(normals, d, atol=1e-9, btol=1e-9, maxiter=LSMR_STEPS)[0]
            return d
        # A slight regularisation keeps the system nonsingular when constraints are dependent.
        system = self._systems.factor(
            columns, rows, np.ones(len(columns)), np.full(len(rows), FINEST)
        )
        d[columns] = system.solve(d[columns], np.zeros(len(rows)))[0]
        return d
