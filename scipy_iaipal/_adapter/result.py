"""The one builder of results."""

import numpy as np
from scipy.optimize import OptimizeResult

from .._core.arrays import Array, finite
from .._core.driver import Outcome
from .._core.problem import Problem
from .._core.status import MESSAGES, Status
from .constraints import Rows
from .terms import bound_multipliers

HISTORY = "nit", "njev", "ninner", "seconds", "fun", "optimality", "constr_violation", "penalty"
NAMED_ROWS = 8


def build(
    problem: Problem, rows: Rows, bounds: tuple[Array, Array] | None, outcome: Outcome
) -> OptimizeResult:
    """The result of a run, in the user's rows and order."""
    best, work, n = outcome.best, problem.work, len(problem.x0)
    if best is None:
        x, fun, jac, residual = (
            problem.x0,
            outcome.start_value,
            np.full(n, np.nan),
            np.full(n, np.nan),
        )
        v, subgradient, optimality = np.zeros(len(rows.lower)), np.zeros(n), np.inf
        violation, penalty = rows.true_violation(x), 0.0
    else:
        x, fun, jac, residual = best.point.x, best.fun, best.point.g, best.residual
        v, subgradient, optimality = best.v, best.subgradient, best.optimality
        violation, penalty = best.violation, best.penalty
    multipliers = rows.split(v)
    if bounds is not None:
        multipliers.append(bound_multipliers(problem.h, *bounds, x, subgradient))
    farkas = None if outcome.farkas is None else rows.split(outcome.farkas)
    detail = outcome.detail if farkas is None else _conflict(rows, farkas)
    curvature = None if best is None or best.curvature is None else best.curvature()
    history = np.array(outcome.history).reshape(-1, len(HISTORY)).T
    return OptimizeResult(
        x=x.copy(),
        fun=float(fun),
        jac=jac.copy(),
        success=outcome.status is Status.SUCCESS,
        status=outcome.status,
        message=f"{MESSAGES[outcome.status]} {detail}".strip(),
        nit=work.nit,
        nfev=work.nfev,
        njev=work.njev,
        nhev=work.nhev,
        v=multipliers,
        residual=residual,
        optimality=optimality,
        constr_violation=violation,
        penalty=float(penalty),
        ninner=work.ninner,
        nprox=work.nprox,
        farkas=farkas,
        history=dict(zip(HISTORY, history, strict=True)),
        curvature_model=curvature if curvature is not None and finite(curvature) else None,
    )


def _conflict(rows: Rows, farkas: list[Array]) -> str:
    named = []
    for block, weights in zip(rows.blocks, farkas, strict=True):
        if len(index := np.flatnonzero(weights)):
            listed = ", ".join(map(str, index[:NAMED_ROWS]))
            more = f" and {len(index) - NAMED_ROWS} more" if len(index) > NAMED_ROWS else ""
            affine = " (which probes found affine)" if block.function else ""
            named.append(f"{block.name}{affine} row{'s' * (len(index) > 1)} {listed}{more}")
    more = f"; and {len(named) - NAMED_ROWS} more constraints" if len(named) > NAMED_ROWS else ""
    return f"In conflict, given any bounds and `prox`: {'; '.join(named[:NAMED_ROWS])}{more}."
