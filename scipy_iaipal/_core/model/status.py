"""Why a run ended."""

from enum import IntEnum


class Status(IntEnum):
    """The `status` of a result. Only `SUCCESS` comes with ``success=True``.

    Attributes
    ----------
    SUCCESS
        x is certified as a stationary point.
    MAXITER, MAXFEV, MAXTIME, CALLBACK
        A budget or the callback stopped the run; x is its best point.
    INFEASIBLE
        The linear constraints cannot be met, as `result.farkas` proves.
    LOCALLY_INFEASIBLE
        No small step from x lowers the violation.
    UNBOUNDED
        The objective kept falling along feasible points.
    NOT_FINITE
        A value or a derivative is NaN or infinite at the start, or blocks the way on.
    STALLED
        Progress stopped short of the tolerance.
    WRONG_GRADIENT, WRONG_PROX, WRONG_CURVATURE
        `jac`, `prox` or `curvature` contradicts what the run saw.
    PENALTY_TOO_SMALL, NOT_AFFINE, NOT_CONVEX
        The paper's methods need a larger `penalty`, linear equalities, or convex inequalities.
    """

    __module__ = "scipy_iaipal"  # pickles name the public path

    SUCCESS = 0
    MAXITER = 1
    MAXFEV = 2
    MAXTIME = 3
    INFEASIBLE = 4
    LOCALLY_INFEASIBLE = 5
    UNBOUNDED = 6
    NOT_FINITE = 7
    STALLED = 8
    WRONG_CURVATURE = 9
    PENALTY_TOO_SMALL = 10
    WRONG_GRADIENT = 11
    NOT_AFFINE = 12
    WRONG_PROX = 13
    NOT_CONVEX = 14
    CALLBACK = 99


STOPPED = Status.MAXITER, Status.MAXFEV, Status.MAXTIME, Status.CALLBACK  # by the user's wish


class Stop(Exception):
    """Ends a run from any depth. The driver catches it and returns the best point."""

    def __init__(self, status: Status, detail: str = "") -> None:
        super().__init__(status, detail)
        self.status = status
        self.detail = detail
