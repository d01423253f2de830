"""The one builder of results, and of the states that a callback is shown."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from .._checks import Limits
from .._core.driver import History
from .._core.model.arrays import Array, finite
from .._core.model.iterate import Iterate
from .._core.model.problem import Problem
from .._core.model.status import Status
from .._core.phase import Outcome
from .constraints import Constraints
from .messages import message
from .terms import bound_multipliers

HISTORY = "nit", "njev", "ninner", "seconds", "fun", "optimality", "constr_violation", "penalty"
COUNTS = "nit", "nfev", "njev", "nhev", "ninner", "nprox"
BULKY = "history", "curvature_model", "residual", "kinks", "v", "farkas", "composed", "last_iterate"


class _Result(OptimizeResult):  # type: ignore[misc]
    """Prints without its bulky fields, and is stored as a plain `OptimizeResult`."""

    def __repr__(self) -> str:
        shown = {k: v for k, v in self.items() if k not in BULKY and v is not None}
        with np.printoptions(threshold=10, edgeitems=2):
            return repr(OptimizeResult(shown))

    def __reduce__(self) -> tuple[Any, ...]:
        return OptimizeResult, (dict(self),)


@dataclass(frozen=True)
class Report:
    """Puts the core's findings in the user's order. `box` is None with no `bounds`."""

    problem: Problem
    constraints: Constraints
    box: Limits | None

    def _at(self, x: Array, fun: float, v: Array, subgradient: Array) -> dict[str, Any]:
        """The fields that every point has: x, its value, the counts and the multipliers."""
        multipliers = self.constraints.split(v)
        if self.box:
            multipliers.append(bound_multipliers(self.problem.h.base, *self.box, x, subgradient))
        counts = {name: getattr(self.problem.work, name) for name in COUNTS}
        return {"x": x.copy(), "fun": np.float64(fun), **counts, "v": multipliers}

    def _fields(self, iterate: Iterate) -> dict[str, Any]:
        """Those that a state and a result share. Arrays are copies."""
        c = iterate.certificate
        model = iterate.curvature and iterate.curvature()
        return dict(
            self._at(c.x, c.fun, c.v, c.subgradient),
            optimality=c.optimality,
            constr_violation=c.violation,
            penalty=float(c.penalty),
            route=iterate.algorithm,
            curvature_model=model.copy() if model is not None and finite(model) else None,
            composed=[(z.copy(), y.copy()) for z, y in iterate.composed],
        )

    def state(self, iterate: Iterate) -> OptimizeResult:
        """An iterate under our names, and under trust-constr's."""
        c = iterate.certificate
        work = self.problem.work
        blocks = self.constraints.blocks
        point = c.point
        values = [
            point.constraints[b.place] + (0.0 if b.offset is None else b.offset) for b in blocks
        ]
        if self.box:
            values.append(point.x.copy())
        return OptimizeResult(
            self._fields(iterate),
            grad=point.g.copy(),
            lagrangian_grad=c.residual.copy(),
            constr=values,
            jac=[point.J.data[b.place].copy() if point.J.explicit else None for b in blocks],
            niter=work.nit,
            cg_niter=work.ninner,
            constr_penalty=c.penalty,
            execution_time=work.seconds(),
            method=iterate.algorithm,
            status=None,
            tr_radius=np.inf,
        )

    def result(self, end: Outcome, record: History, value: float) -> OptimizeResult:
        """The result of a run. `value` is f at x0, if the run has no point to show."""
        result = self._at_start(value) if end.at is None else self._at_iterate(end.at.iterate)
        success = end.status is Status.SUCCESS
        proof = end.conflict if end.status is Status.INFEASIBLE else None
        history = np.array(record).reshape(-1, len(HISTORY)).T
        result.update(
            success=success,
            status=end.status,
            message=message(end, self.constraints, self.problem),
            farkas=None if proof is None else self.constraints.split(proof),
            history=dict(zip(HISTORY, history, strict=True)),
            last_iterate=Report.state(self, end.last.iterate) if end.last and not success else None,
        )
        return result

    def _at_iterate(self, iterate: Iterate) -> _Result:
        c = iterate.certificate
        return _Result(
            self._fields(iterate),
            jac=c.point.g.copy(),
            route=iterate.algorithm or None,
            residual=c.residual,
            kinks=[
                (*self.constraints.locate(i), gradient.copy())
                for i, gradient in iterate.kinks.items()
                if i < len(c.v) and c.v[i]
            ],
            curvature=iterate.constants,
        )

    def _at_start(self, value: float) -> _Result:
        x = self.problem.x0
        return _Result(
            self._at(x, value, np.zeros_like(self.constraints.lower), np.zeros_like(x)),
            jac=x * np.nan,
            residual=x * np.nan,
            optimality=np.inf,
            constr_violation=self.constraints.true_violation(x),
            penalty=0.0,
            route=None,
            kinks=[],
            curvature=None,
            curvature_model=None,
            composed=[],
        )
