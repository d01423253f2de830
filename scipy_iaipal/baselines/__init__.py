"""The paper's comparison methods, as methods for `scipy.optimize.minimize`.

Each needs the option ``curvature=(m_f, L_f)``, takes linear constraints and any term h, and
returns the same certificate as `iaipal`. They are for comparison, and far slower than its default.
"""

from collections.abc import Callable, Iterator
from functools import partial

from .._adapter.options import COMMON, Options
from .._adapter.solver import Solver
from .._core.algorithms.iaipal.equality_form import EqualityForm
from .._core.model.certificate import Certificate
from .._core.model.iterate import Iterate, Iterates
from .._core.model.problem import Problem
from .._core.phase import Method, alone
from ._ialm import ialm_iterates
from ._penalty import qp_iterates, rqp_iterates
from ._smoothed import smoothed_iterates

__all__ = ["ialm", "qp", "qp_a", "rqp", "spa1", "spa2", "spa3"]

# Yields iterates, given the problem and the first penalty.
_Baseline = Callable[[EqualityForm, float], Iterator[Iterate]]

_DOC = """

Pass it as the `method` of `scipy.optimize.minimize`, with linear constraints only.

Options
-------
curvature : (float, float)
    Required: (m_f, L_f), such that the Hessian of f has its eigenvalues in [-m_f, L_f].
penalty : float
    The first penalty.
prox, tol, stationarity_tol, feasibility_tol, maxiter, maxfev, maxtime, disp
    As for `iaipal`, and so are the options for finite differences.

Returns
-------
OptimizeResult
    The fields and the certificate of `iaipal`.
"""


def _solver(name: str, doc: str, baseline: _Baseline, penalty: float | None = None) -> Solver:
    def choose(options: Options) -> Method:
        if options.curvature is None:
            raise ValueError(f"`{name}` needs the option `curvature`, the pair (m_f, L_f)")

        def algorithm(problem: Problem, start: Certificate) -> Iterates:
            form = EqualityForm(problem, start, options.curvature)
            first = options.penalty or penalty or form.first_penalty()
            return form.until_exhausted(baseline(form, first))

        return partial(alone, algorithm)

    return Solver(name, __name__, doc + _DOC, COMMON, choose)


qp = _solver("qp", "QP-AIPP, a quadratic penalty method.", partial(qp_iterates, adaptive=False))
qp_a = _solver("qp_a", "QP-AIPP with adaptive ACG.", partial(qp_iterates, adaptive=True))
rqp = _solver("rqp", "R-QP-AIPP: QP(A) with an adaptive proximal step.", rqp_iterates)
ialm = _solver("ialm", "The inexact augmented Lagrangian method iALM.", ialm_iterates)
spa1 = _solver("spa1", "S-prox-ALM with the penalty 0.1.", smoothed_iterates, 0.1)
spa2 = _solver("spa2", "S-prox-ALM with the penalty 1.", smoothed_iterates, 1.0)
spa3 = _solver("spa3", "S-prox-ALM with the penalty 10.", smoothed_iterates, 10.0)
