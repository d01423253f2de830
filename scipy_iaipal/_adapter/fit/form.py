"""How a fit differs from a plain minimisation: its objective, its algorithm and its result."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult
from scipy.sparse.linalg import aslinearoperator

from ..._core.algorithms.levenberg_marquardt.method import fit
from ..._core.algorithms.levenberg_marquardt.squares import Linearisation
from ..._core.driver import History
from ..._core.model.arrays import EPS, finite, largest
from ..._core.model.iterate import Iterate
from ..._core.model.matrix import Matrix
from ..._core.model.problem import Problem
from ..._core.model.status import Status
from ..._core.phase import Method, Outcome
from ..._core.solve import default
from ..derivatives import Accuracy
from ..functions import Functions
from ..result import Report
from ..simulation import split_pair
from ..solver import Form
from .arguments import check_residuals
from .loss import Loss
from .residuals import Residuals

# SciPy's codes: positive for a success, 0 for a budget, and -2 for the callback.
CODES = {
    Status.SUCCESS: 1,
    Status.MAXITER: 0,
    Status.MAXFEV: 0,
    Status.MAXTIME: 0,
    Status.CALLBACK: -2,
}
FAILED = -1


@dataclass
class Fit(Form):
    """The form of one call. Afterwards its `f`, `problem` and `end` serve for a covariance."""

    call: Any  # holds the arguments of `least_squares`
    budget: float
    start: str  # the caller's name for the first point
    end: Any = None  # the last certificate
    residuals = True

    def objective(self, given: Functions, accuracy: Accuracy) -> Residuals:
        """The loss of the residuals."""
        if given.jac is True:
            fun, jac = split_pair(given.fun, given.args, "`fun`")
            given = given._replace(fun=fun, jac=jac)
        call = self.call
        loss = Loss(call.loss, call.f_scale, accuracy.work)
        self.f = Residuals(given, accuracy, loss, call.jac_sparsity, self.budget)
        check_residuals(call, self.f)
        return self.f

    def default(self, problem: Problem) -> Method:
        """The default, which starts with Levenberg-Marquardt wherever SQP would suit."""
        return partial(default, fit=partial(fit, squares=self.f)) if problem.suits_sqp else default

    def report(self, problem: Problem, *parts: Any) -> Report:
        """The builder of SciPy's fields."""
        self.problem = problem
        return _FitReport(problem, *parts, form=self)


@dataclass(frozen=True, kw_only=True)
class _FitReport(Report):
    form: Fit

    def state(self, iterate: Iterate) -> OptimizeResult:
        return self._renamed(super().state(iterate))

    def _renamed(self, fields: OptimizeResult) -> OptimizeResult:
        """The fields of a state or a result, with SciPy's meanings of `fun` and `nfev`."""
        f = self.form.f
        r = f.residuals(fields.x).copy()
        fields.update(cost=fields.fun, fun=r, nfev=f.evaluations, ncalls=f.work.nfev)
        return fields

    def result(self, end: Outcome, record: History, value: float) -> OptimizeResult:
        result = super().result(end, record, value)
        f = self.form.f
        h = self.problem.h
        f.budget = f.work.maxfev = np.inf  # so that the result can be filled in
        x = result.x
        J = None
        if end.at:
            self.form.end = end.at.certificate
            J = weighted_jacobian(f.linearisation(x)).data
            J = aslinearoperator(J) if f.operator else J
            result.optimality = largest(result.residual)
        elif not finite(f.residuals(x)):
            raise ValueError(f"Residuals are not finite in the initial point, `{self.form.start}`.")
        at_bounds = (x >= h.upper).astype(int) - (x <= h.lower)
        result.update(
            grad=result.jac,
            jac=J,
            active_mask=np.where(h.lower == h.upper, np.where(result.jac < 0, 1, -1), at_bounds),
            status=CODES.get(end.status, FAILED),
            reason=end.status,
        )
        if end.status is Status.MAXFEV:
            result.message = result.message.replace("`maxfev`", "`max_nfev` or `maxfev`")
        return self._renamed(result)


def weighted_jacobian(lin: Linearisation, J: Matrix | None = None) -> Matrix:
    """J, with row factors for which J'J is the Gauss-Newton Hessian, kept positive.

    By default it is the linearisation's own.
    """
    return (J or lin.J).scaled(np.sqrt(np.maximum(lin.curvatures, EPS)))
