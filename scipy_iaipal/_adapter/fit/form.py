"""How a fit differs from a plain minimisation: its objective, its algorithm and its result."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult
from scipy.sparse.linalg import aslinearoperator

from ..._core.algorithms.levenberg_marquardt.method import fit
from ..._core.algorithms.levenberg_marquardt.separable import FEW_PARAMETERS
from ..._core.driver import History
from ..._core.linalg.sparse import as_sparse
from ..._core.model.arrays import largest
from ..._core.model.iterate import Iterate
from ..._core.model.matrix import Matrix
from ..._core.model.problem import Problem
from ..._core.model.status import Status
from ..._core.phase import Method, Outcome
from ..._core.solve import FitMethods, default
from ..derivatives import Accuracy
from ..functions import Functions
from ..messages import first_few
from ..result import Report
from ..simulation import split_pair
from ..solver import Form
from .arguments import check_residuals
from .covariance import axes
from .loss import Loss
from .residuals import Residuals, weighted_jacobian
from .search import Search

# SciPy's codes: positive for a success, 0 for a budget, and -2 for the callback.
CODES = {
    Status.SUCCESS: 1,
    Status.MAXITER: 0,
    Status.MAXFEV: 0,
    Status.MAXTIME: 0,
    Status.CALLBACK: -2,
}
FAILED = -1
LARGEST_ARRAY = 1 << 27  # entries, or 1 GB; a larger Jacobian that was found to be sparse stays so


@dataclass
class Fit(Form):
    """The form of one call. Afterwards its `f`, `problem` and `end` serve for a covariance."""

    call: Any  # holds the arguments of `least_squares`
    budget: float
    end: Any = None  # the `Candidate` that is returned
    search: Search | None = None  # that of the default method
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
        self.search = Search(problem, self.f, self.call.xdata)
        fitting = FitMethods(partial(fit, squares=self.f), self.search.lower_point)
        return partial(default, fit=fitting if problem.suits_sqp else None)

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
            self.form.end = end.at
            J = _as_in_scipy(weighted_jacobian(f.linearisation(x)), f, self.form.call.jac_sparsity)
            if not end.at.iterate.convex and f.n <= FEW_PARAMETERS:
                lost = axes(self.problem, f, end.at, certified=end.at.passes)[1]
                if names := first_few([f"x[{j}]" for j in lost.nonzero()[0]]):
                    result.message += f" The residuals do not determine {names}."
            result.optimality = largest(result.residual)
        result.update(
            grad=result.jac,
            jac=J,
            active_mask=np.where(h.movable, h.side(x), np.where(result.jac < 0, 1, -1)),
            status=CODES.get(end.status, FAILED),
            reason=end.status,
        )
        if end.status is Status.MAXFEV:
            result.message = result.message.replace("`maxfev`", "`max_nfev` or `maxfev`")
        return self._renamed(result)


def _as_in_scipy(J: Matrix, f: Residuals, pattern: Any) -> Any:
    """The Jacobian in the type that SciPy returns, whatever pattern was found for it."""
    if f.operator:
        return aslinearoperator(J.data)
    if f.exact:
        return J.data
    return J.array() if pattern is None and J.m * J.n <= LARGEST_ARRAY else as_sparse(J).data
