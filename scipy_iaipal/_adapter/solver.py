"""The path that every method shares: SciPy's arguments, a problem, the driver, a result."""

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from .._checks import finite_array
from .._core.derivatives.domain import Domain
from .._core.derivatives.steps import Settings
from .._core.driver import History, drive
from .._core.model.arrays import COARSEST, Array
from .._core.model.problem import Problem, Tolerances
from .._core.model.status import Status, Stop
from .._core.model.work import Work
from .._core.phase import Method, Outcome
from .._core.solve import default
from .affine import as_matrices, confirmed, watching
from .calls import mapper, unescaping
from .constraints import Block, Constraints, parse_constraint
from .derivatives import Accuracy
from .functions import AnyFunction, Functions, gathered
from .keep_feasible import keep_feasible
from .lifting import Lifting
from .objective import Objective
from .options import Check, Options, parse, steps
from .progress import Progress
from .result import Report
from .simulation import Simulation, separated, sharing
from .terms import Terms, parse_bounds
from .warm_start import warm_start

OPERATOR_MARGIN = 1e3  # `tol` is at least this multiple of the rounding in an operator's products


class Solver:
    """A method for `scipy.optimize.minimize`.

    `table` holds its options and `choose` turns them into one of the core's methods. The
    baselines take no nonlinear constraints.
    """

    def __init__(
        self,
        name: str,
        module: str,
        doc: str,
        table: Mapping[str, Check],
        choose: Callable[[Options], Method],
    ) -> None:
        self.__name__ = self.__qualname__ = name
        self.__module__ = module
        self.__doc__ = doc
        self._table = table
        self._choose = choose

    def __repr__(self) -> str:
        return f"{self.__module__}.{self.__name__}"

    def __reduce__(self) -> str:
        return self.__name__

    def lower(self) -> str:
        """The key of a custom method in `shgo`, which expects a string and lowers it."""
        return "_custom"

    def __call__(
        self,
        fun: AnyFunction,
        x0: Any,
        args: Any = (),
        jac: Any = None,
        hess: Any = None,
        hessp: Any = None,
        bounds: Any = None,
        constraints: Any = (),
        callback: AnyFunction | None = None,
        **options: Any,
    ) -> OptimizeResult:
        """Minimise `fun` from `x0`; the arguments are those of `scipy.optimize.minimize`."""
        checked = parse(options, self._table)
        given = gathered(fun, args, jac, hess, hessp, constraints)
        return solve(given, x0, bounds, callback, checked, self._choose, Form())


class Form:
    """What `fun` stands for: here f itself. A fit has another form."""

    residuals = False  # whether it returns a vector
    objective: Any = Objective  # makes the counted, checked objective from the user's functions
    report: Any = Report  # makes the builder of the result

    def default(self, problem: Problem) -> Method:
        """The default method."""
        return default


@contextmanager
def opened(
    given: Functions, domain: Domain, settings: Settings, options: Options, work: Work, form: Form
) -> Iterator[tuple[Objective, list[Block], Simulation | None]]:
    """The user's functions, checked and ready to be called, with any workers running."""
    if options.autodiff:
        from .autodiff import compiled_objective

        given = compiled_objective(given, form.residuals)
    given, simulation = separated(given)
    with mapper(options.workers) as map_:
        if simulation:
            simulation.work = work
            map_ = sharing(simulation, map_, options.workers)
        f = form.objective(given, Accuracy(domain, settings, map_, work))
        blocks = [
            parse_constraint(c, f"`constraints[{i}]`", f, options.autodiff)
            for i, c in enumerate(given.constraints)
        ]
        keep_feasible(given.constraints, blocks, domain)
        with np.errstate(all="ignore"):
            yield f, blocks, simulation


@unescaping
def solve(
    given: Functions,
    x0: Any,
    bounds: Any,
    callback: Any,
    options: Options,
    choose: Callable[[Options], Method],
    form: Form,
) -> OptimizeResult:
    """Check the arguments, and run the method that `choose` picks for the options."""
    # 1. The start, and the term h.
    x = start_vector(x0)
    n = len(x)
    work = Work(options.maxiter, options.maxfev)
    progress = Progress(callback, options.disp, work)
    box = parse_bounds(bounds, n)
    terms = Terms(options.prox, *box, work)
    if options.curvature:  # it is that of f, which the concave parts of h will join
        m_f, L_f = options.curvature
        options = replace(options, curvature=(m_f + terms.concavity, L_f + terms.concavity))
    method = choose(options)
    h = terms.on_x(x)
    x = h.clip(x)

    # 2. The functions. Only the default can tell when forward differences fail it.
    settings = Settings(
        options.finite_diff or ("2-point" if method is default else "3-point"),
        steps(options.eps, "eps", n),
        steps(options.finite_diff_rel_step, "finite_diff_rel_step", n),
    )
    domain = Domain(x, h.lower, h.upper)
    with opened(given, domain, settings, options, work, form) as (f, blocks, simulation):
        terms.check_operators(f.accuracy)
        tol = max(options.tol, min(OPERATOR_MARGIN * f.accuracy.product_error, COARSEST))
        tolerances = Tolerances(tol, options.stationarity_tol, options.feasibility_tol)
        check = f.check_gradient if options.check_gradient else None

        # 3. The run. The paper's methods take affine functions as matrices, and start again if an
        # inequality proves not to be one. The time limit holds only where `Stop` is caught, which
        # leaves out a few calls at x0 and at the point that is returned.
        outcome = None
        while outcome is None:
            models = []
            history: History = []
            try:
                if method is not default:
                    work.maxtime = options.maxtime
                    models = as_matrices(blocks, f, convex=options.variant != "auto")
            except Stop as stop:
                outcome = Outcome(stop.status, None)
            work.maxtime = math.inf
            constraints = Constraints(blocks, f)
            problem = constraints.problem(
                h, tolerances, warm_start(options.warm_start, constraints)
            )
            report = form.report(problem, constraints, None if bounds is None else box)
            if outcome is None:
                run: Any = partial(drive, problem)
                if terms.lifted:
                    run = Lifting(problem, terms, options.warm_start).drive
                chosen = form.default(problem) if method is default else method
                observe = watching(partial(progress.observe, report), models)
                work.maxtime = options.maxtime
                outcome, history = run(chosen, observe, check)
                work.maxtime = math.inf
            outcome = confirmed(outcome, models, constraints)

        # 4. The result.
        if tol > options.tol and outcome.status is Status.SUCCESS:
            outcome = outcome._replace(detail=f"Rounding in an operator limits `tol` to {tol:.0e}.")
        value = f.finish(outcome.at.certificate.x if outcome.at else x)
        result = report.result(outcome, history, value)
    if simulation:
        result["ncalls" if form.residuals else "nfev"] = simulation.count
    progress.finish(result.message)
    return result


def start_vector(x0: Any, name: str = "`x0`") -> Array:
    """The starting point as a checked float64 vector, which is a copy."""
    x = np.atleast_1d(finite_array(x0, name))
    if x.ndim != 1 or not x.size:
        raise ValueError(f"{name} must be a non-empty vector, but has shape {x.shape}")
    return x
