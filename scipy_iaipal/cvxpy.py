"""A solve method for CVXPY 1.9. Importing this module registers it.

``problem.solve(method="iaipal")``
"""

from time import perf_counter
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

from ._adapter.method import iaipal
from ._core.model.arrays import Array
from ._core.model.status import STOPPED, Status
from ._hosts import require

require("cvxpy", "1.9.0")

import cvxpy as cp
from cvxpy.reductions import Chain, CvxAttr2Constr, FlipObjective
from cvxpy.reductions.cvx_attr2constr import lower_value
from cvxpy.reductions.dnlp2smooth.dnlp2smooth import Dnlp2Smooth
from cvxpy.reductions.solution import Solution, failure_solution
from cvxpy.reductions.solvers.nlp_solvers.nlp_solver import Oracles
from cvxpy.reductions.solvers.nlp_solving_chain import _set_nlp_initial_point

__all__ = ["solve"]

_NAME = "IAIPAL"
_LIMITS = {  # of a constraint's `expr`
    cp.constraints.Equality: (0.0, 0.0),
    cp.constraints.Zero: (0.0, 0.0),
    cp.constraints.Inequality: (-np.inf, 0.0),
    cp.constraints.NonPos: (-np.inf, 0.0),
    cp.constraints.NonNeg: (0.0, np.inf),
}
_REFUSED = "boolean", "integer", "complex", "imag", "hermitian", "PSD", "NSD"  # attributes
_STATUSES = dict.fromkeys(STOPPED, cp.USER_LIMIT) | {
    Status.SUCCESS: cp.OPTIMAL,
    Status.INFEASIBLE: cp.INFEASIBLE,
    Status.LOCALLY_INFEASIBLE: cp.INFEASIBLE_INACCURATE,
    Status.UNBOUNDED: cp.UNBOUNDED,
}


def solve(
    problem: Any,
    *,
    warm_start: bool = True,
    verbose: bool = False,
    nlp: bool = True,
    **options: Any,
) -> Any:
    """Solve a CVXPY problem that follows the rules of disciplined nonlinear programming.

    Parameters
    ----------
    problem
        The variables' values, where they have any, are the start.
    warm_start
        If they still hold the last answer, reuse its multipliers and penalty too.
    verbose
        Print the progress.
    nlp
        Ignored, so that a call written for CVXPY's own nonlinear solvers may keep it.
    **options
        Those of `iaipal`, such as `tol`, `maxiter` and `maxtime`.

    Returns
    -------
    float
        The objective's value. The status, values and duals are set as by any solver, and
        ``problem.solver_stats.extra_stats`` is the result of `iaipal`.

    Raises
    ------
    cvxpy.SolverError
        If the problem is of a kind that cannot be taken, or the run fails. The message says why.
    """
    started = perf_counter()
    _check(problem)
    _set_nlp_initial_point(problem)
    flip = [FlipObjective()] if isinstance(problem.objective, cp.Maximize) else []
    unfold = Chain(reductions=[*flip, CvxAttr2Constr()])
    smoothing = Dnlp2Smooth()
    plain, first = unfold.apply(problem)
    variables = problem.variables()
    given = {variable.id: variable for variable in variables}
    for variable in plain.variables():
        if variable.value is None:  # the triangle that stands for a symmetric matrix
            variable.save_value(np.reshape(lower_value(given[variable.id]), variable.shape))
    smooth, second = smoothing.apply(plain)
    _set_nlp_initial_point(smooth)
    model = _Model(smooth)
    arguments = model.arguments()
    values, layout, last = problem._solver_cache.pop(_NAME, (None, None, None))
    if warm_start and layout == model.layout and np.array_equal(values, _values(variables)):
        arguments["x0"] = last.x
        if "variant" not in options:
            arguments["warm_start"] = last
    posed = perf_counter()
    result = iaipal(**{**arguments, "disp": verbose, **options})
    if result.status not in _STATUSES:
        raise cp.SolverError(f"{_NAME} ended with {result.status.name}. {result.message}")
    problem.unpack(unfold.invert(smoothing.invert(model.solution(result), second), first))
    problem._solver_stats = cp.problems.problem.SolverStats(
        _NAME,
        setup_time=posed - started,
        solve_time=perf_counter() - posed,
        num_iters=result.nit,
        extra_stats=result,
    )
    if problem.status in cp.settings.SOLUTION_PRESENT:
        problem._solver_cache[_NAME] = _values(variables), model.layout, result
    return problem.value


def _check(problem: Any) -> None:
    """Refuse what CVXPY's reductions would drop without a word."""
    if not problem.variables():
        raise cp.SolverError("`problem` has no variables")
    for variable in problem.variables():
        for name in filter(variable.attributes.get, _REFUSED):
            raise cp.SolverError(f"{_NAME} cannot take the {name} variable {variable.name()}")
        if variable.ndim > 2:
            raise cp.SolverError(f"the variable {variable.name()} has more than two dimensions")
    for k, constraint in enumerate(problem.constraints):
        if type(constraint) not in _LIMITS:
            kind = type(constraint).__name__
            raise cp.SolverError(f"{_NAME} takes ==, <= and >=, but `constraints[{k}]` is {kind}")
    for parameter in problem.parameters():
        if parameter.value is None:
            raise cp.error.ParameterError(f"the parameter {parameter.name()} has no value")
    for part in (problem.objective, *problem.constraints):
        if not part.is_dnlp():
            raise cp.error.DNLPError(f"`{part}` does not follow the DNLP rules")


def _flat(parts: Any) -> Array:
    dense = (part.toarray() if sp.issparse(part) else part for part in parts)
    return np.concatenate([np.zeros(0), *(np.ravel(part, order="F") for part in dense)])


def _values(variables: list[Any]) -> Array:
    return _flat(variable.value for variable in variables)


def _bounds(variable: Any) -> Array:
    """Both sides. `get_bounds` leaves out those that depend on parameters."""
    ends = list(variable.get_bounds())
    for side, given in enumerate(variable.bounds or ()):
        if isinstance(given, cp.Expression):
            ends[side] = (np.maximum, np.minimum)[side](ends[side], given.value)
    return np.array([_flat([np.broadcast_to(end, variable.shape)]) for end in ends])


def _shaped(flat: Array, items: list[Any]) -> dict[int, Array]:
    parts = np.split(flat, np.cumsum([item.size for item in items], dtype=int))
    return {a.id: part.reshape(a.shape, order="F") for a, part in zip(items, parts, strict=False)}


class _Model:
    """A smooth problem as arrays. Its affine constraints come first, and are passed as a matrix.

    CVXPY's oracles take a derivative where they last took the values, and a Hessian where they last
    took the derivatives. So each method calls those that come before it.
    """

    def __init__(self, smooth: Any) -> None:
        distinct = {c.id: c for c in smooth.constraints}.values()
        self.constraints = sorted(distinct, key=lambda c: not c.expr.is_affine())
        problem = cp.Problem(smooth.objective, self.constraints)
        self.variables = problem.variables()
        try:
            self.oracles = Oracles(problem, verbose=False)
        except NotImplementedError as error:
            raise cp.SolverError(f"CVXPY cannot differentiate this problem: {error}") from error
        self.x0 = _values(self.variables)
        self.m = sum(c.size for c in self.constraints)
        self.affine = sum(c.size for c in self.constraints if c.expr.is_affine())
        self.layout = len(self.x0), self.m, self.affine

    def gradient(self, x: Array) -> Any:
        self.oracles.objective(x)
        return self.oracles.gradient(x)

    def jacobian_entries(self, x: Array) -> Any:
        self.oracles.constraints(x)
        return self.oracles.jacobian(x)

    def jacobian(self, x: Array) -> Any:
        """That of all the constraints."""
        entries = self.jacobian_entries(x), self.oracles.jacobianstructure()
        return sp.csr_array(entries, (self.m, len(x)))

    def hessian(self, x: Array, v: Any, weight: float = 0.0) -> Any:
        """That of weight * f + v . (the nonlinear constraints)."""
        self.gradient(x)
        self.jacobian_entries(x)
        duals = np.zeros(self.m)
        duals[self.affine :] = v
        entries = self.oracles.hessian(x, duals, weight)
        i, j = self.oracles.hessianstructure()  # of one triangle
        off = i != j
        where = np.r_[i, j[off]], np.r_[j, i[off]]
        return sp.csr_array((np.r_[entries, entries[off]], where), (len(x), len(x)))

    def arguments(self) -> dict[str, Any]:
        """Those of `iaipal`."""
        k = self.affine
        values = self.oracles.constraints
        constraints = []
        limits = np.reshape([_LIMITS[type(c)] for c in self.constraints], (-1, 2))
        limits = np.repeat(limits, [c.size for c in self.constraints], axis=0)
        linear, nonlinear = np.hsplit(limits.T, [k])
        if k:
            origin = np.zeros_like(self.x0)
            linear -= np.where(np.isinf(linear), 0, values(origin)[:k])
            constraints.append(LinearConstraint(self.jacobian(origin)[:k], *linear))
        if k < self.m:
            fun, jac = lambda x: values(x)[k:], lambda x: self.jacobian(x)[k:]
            constraints.append(NonlinearConstraint(fun, *nonlinear, jac, self.hessian))
        return {
            "fun": self.oracles.objective,
            "x0": self.x0,
            "jac": self.gradient,
            "hess": lambda x: self.hessian(x, 0.0, weight=1.0),
            "bounds": Bounds(*np.hstack([_bounds(v) for v in self.variables])),
            "constraints": constraints,
        }

    def solution(self, result: Any) -> Any:
        """The result in CVXPY's terms, where the dual of an inequality is not negative."""
        status = _STATUSES[result.status]
        if status not in cp.settings.SOLUTION_PRESENT:
            return failure_solution(status)
        duals = _shaped(_flat(result.v[:-1]), self.constraints)
        duals |= {c.id: -duals[c.id] for c in self.constraints if _LIMITS[type(c)][1] > 0}
        return Solution(status, result.fun, _shaped(result.x.copy(), self.variables), duals, {})


cp.Problem.register_solve("iaipal", solve)
