"""Other solvers as `minimize` methods. They get the same oracles and no Hessian."""

from collections.abc import Callable
from datetime import timedelta
from importlib.util import find_spec
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.optimize import LinearConstraint, OptimizeResult

from .._problem import Array

ITERATIONS = 100_000  # so that time, not a count, is what stops a peer
IPOPT_INFINITY = 1e20


def installed(peer: str) -> bool:
    """Whether an optional peer's package can be imported."""
    return find_spec({"ipopt": "ipyopt"}.get(peer, peer)) is not None


class _Rows:
    """All constraint objects as one function, with a Jacobian of fixed pattern."""

    def __init__(self, constraints: list[Any], x0: Array) -> None:
        linear = [c for c in constraints if isinstance(c, LinearConstraint)]
        self.curved = [c for c in constraints if not isinstance(c, LinearConstraint)]
        blocks = [sp.coo_array(c.A) for c in linear] + [sp.coo_array((0, len(x0)))]
        self.entries = sp.coo_array(sp.vstack(blocks))
        dense = not any(sp.issparse(c.A) for c in linear)
        self.A = self.entries.toarray() if dense else sp.csr_array(self.entries)
        self.transpose = self.A.T
        sizes = [len(c.lb) for c in linear] + [np.size(c.fun(x0)) for c in self.curved]
        limits = [
            np.array([c.lb + np.zeros(m), c.ub + np.zeros(m)])
            for c, m in zip(linear + self.curved, sizes, strict=True)
        ]
        self.lower, self.upper = np.hstack([np.zeros((2, 0)), *limits])
        rows, columns = np.indices((len(self.lower) - self.A.shape[0], len(x0))).reshape(2, -1)
        self.pattern = (
            np.r_[self.entries.row, rows + self.A.shape[0]],
            np.r_[self.entries.col, columns],
        )

    def values(self, x: Array) -> Array:
        return np.concatenate([self.A @ x, *(np.ravel(c.fun(x)) for c in self.curved)])

    def jacobian_entries(self, x: Array) -> Array:
        return np.concatenate([self.entries.data, *(np.ravel(c.jac(x)) for c in self.curved)])

    def transposed_product(self, x: Array, y: Array) -> Array:
        product: Array = self.transpose @ y[: self.A.shape[0]]
        if self.curved:
            product = product + y[self.A.shape[0] :] @ np.vstack([c.jac(x) for c in self.curved])
        return product


def _into(function: Callable[..., Array]) -> Callable[..., Array]:
    """A function that writes its result into its last argument."""

    def write(*arguments: Array) -> Array:
        arguments[-1][:] = function(*arguments[:-1])
        return arguments[-1]

    return write


def ipopt(
    fun: Any,
    x0: Array,
    *,
    jac: Any,
    bounds: Any,
    constraints: Any,
    tol: float,
    maxtime: float,
    **_: Any,
) -> OptimizeResult:
    """IPOPT with a limited-memory Hessian, told when its Jacobian is constant."""
    import ipyopt

    rows, none = _Rows(constraints, x0), np.zeros(0, int)
    constant = "no" if rows.curved else "yes"
    limits = bounds.lb, bounds.ub, rows.lower, rows.upper
    x_low, x_high, low, high = (np.clip(end, -IPOPT_INFINITY, IPOPT_INFINITY) for end in limits)
    options = {
        "hessian_approximation": "limited-memory",
        "jac_c_constant": constant,
        "jac_d_constant": constant,
        "tol": tol,
        "bound_relax_factor": 0.0,  # or its answers miss the rows once put back in the bounds
        "max_iter": ITERATIONS,
        "max_cpu_time": float(maxtime),
        "print_level": 0,
        "sb": "yes",
    }
    nlp = ipyopt.Problem(
        len(x0), x_low, x_high, len(low), low, high, rows.pattern, (none, none),
        fun, _into(jac), _into(rows.values), _into(rows.jacobian_entries), ipopt_options=options,
    )  # fmt: skip
    x, value, status = nlp.solve(np.array(x0, float))
    return OptimizeResult(x=x, fun=value, success=status in (0, 1), status=status)


def alpaqa(
    fun: Any,
    x0: Array,
    *,
    jac: Any,
    bounds: Any,
    constraints: Any,
    tol: float,
    maxtime: float,
    **_: Any,
) -> OptimizeResult:
    """alpaqa's augmented Lagrangian around PANOC with structured L-BFGS directions."""
    import alpaqa as library

    rows = _Rows(constraints, x0)
    oracles = {
        "eval_objective": fun,
        "eval_objective_gradient": _into(jac),
        "eval_constraints": _into(rows.values),
        "eval_constraints_gradient_product": _into(rows.transposed_product),
    }
    methods = {name: staticmethod(function) for name, function in oracles.items()}
    nlp = type("Wrapped", (library.BoxConstrProblem,), methods)(len(x0), len(rows.lower))
    nlp.variable_bounds.lower[:], nlp.variable_bounds.upper[:] = bounds.lb, bounds.ub
    nlp.general_bounds.lower[:], nlp.general_bounds.upper[:] = rows.lower, rows.upper
    limit = timedelta(seconds=maxtime)
    inner = library.PANOCSolver({"max_iter": ITERATIONS, "max_time": limit}, {"memory": 20})
    outer = library.ALMSolver({"tolerance": tol, "dual_tolerance": tol, "max_time": limit}, inner)
    x, _y, stats = outer(
        library.Problem(nlp), np.array(x0, float), np.zeros(len(rows.lower)), asynchronous=False
    )
    success = stats["status"] == library.SolverStatus.Converged
    return OptimizeResult(x=x, fun=fun(x), success=success, status=stats["status"].name)
