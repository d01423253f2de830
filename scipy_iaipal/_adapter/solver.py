"""The path that every method shares: SciPy's arguments, a problem, the driver, a result."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from .._checks import finite_array
from .._core.arrays import clip
from .._core.certificate import Tolerances
from .._core.driver import Method, Outcome, drive
from .._core.problem import Problem
from .._core.status import Status
from .._core.work import DEFAULT_MAXITER, Work
from .calls import Escaped, mapper
from .constraints import Block, Rows, parse_constraints
from .differences import Differences
from .objective import Objective
from .options import Check, Options, parse
from .progress import Progress
from .result import build
from .terms import nonsmooth, parse_bounds
from .warm_start import warm_start


class Solver:
    """A method for `scipy.optimize.minimize`.

    `choose` turns checked options into the core's method. Only the default variant of `iaipal`,
    for which `general` is true of the options, takes nonlinear constraints.
    """

    def __init__(
        self,
        name: str,
        module: str,
        doc: str,
        table: Mapping[str, Check],
        choose: Callable[[Options], Method],
        general: Callable[[Options], bool] = lambda options: False,
        maxiter: int = DEFAULT_MAXITER,
    ) -> None:
        self.__name__ = self.__qualname__ = name
        self.__module__, self.__doc__ = module, doc
        self._table, self._choose, self._general, self._maxiter = table, choose, general, maxiter

    def __repr__(self) -> str:
        return f"{self.__module__}.{self.__name__}"

    def __reduce__(self) -> str:
        return self.__name__

    def lower(self) -> str:
        """The key of a custom method in `shgo`, which expects a string and lowers it."""
        return "_custom"

    def __call__(
        self,
        fun: Callable[..., Any],
        x0: Any,
        args: Any = (),
        jac: Any = None,
        hess: Any = None,
        hessp: Any = None,
        bounds: Any = None,
        constraints: Any = (),
        callback: Callable[..., Any] | None = None,
        **options: Any,
    ) -> OptimizeResult:
        """Minimise `fun` from `x0`; the arguments are those of `scipy.optimize.minimize`."""
        checked = parse(options, self._table)
        method = self._choose(checked)
        x = np.atleast_1d(finite_array(x0, "`x0`"))
        if x.ndim != 1 or not x.size:
            raise ValueError(f"`x0` must be a non-empty vector, but has shape {x.shape}")
        maxiter = self._maxiter if checked.maxiter is None else checked.maxiter
        work = Work(maxiter, checked.maxfev, checked.maxtime)
        progress = Progress(callback, checked.disp, work)
        box = parse_bounds(bounds, len(x))
        h = nonsmooth(checked.prox, x, *box, work)
        x = clip(x, h.lower, h.upper)
        try:
            with mapper(checked.workers) as map_:
                differences = Differences(checked.finite_diff, h.lower, h.upper, map_)
                args = args if isinstance(args, tuple) else (args,)
                f = Objective(fun, jac, hess, hessp, args, differences, work)
                blocks = parse_constraints(constraints, x, differences, work)
                with np.errstate(all="ignore"):
                    rows = self._linearised(blocks, checked, len(x))
                    problem = Problem(x, f, h, rows.A, None, rows.lower, rows.upper, differences, work)
                    problem, rows, outcome = self._run(problem, rows, method, checked, progress, f, differences)
                    result = build(problem, rows, None if bounds is None else box, outcome)
        except Escaped as escaped:
            raise escaped.args[0] from None
        progress.finish(result.message)
        return result

    def _linearised(self, blocks: list[Block], options: Options, n: int) -> Rows:
        """Replace each function that is affine by its matrix."""
        for block in blocks:
            if block.function is None:
                continue
            if (affine := block.function.affine()) is not None:
                block.A, block.offset = affine
            elif not self._general(options):
                raise ValueError(
                    f"{block.name} is nonlinear, but the paper's methods take only linear "
                    "constraints. Use `iaipal` with its default variant, 'auto'."
                )
        return Rows(blocks, n)

    def _run(
        self, problem: Problem, rows: Rows, method: Method, options: Options, progress: Progress,
        f: Objective, differences: Differences,
    ) -> tuple[Problem, Rows, Outcome]:
        """Drive the method; again, if a function that was taken for affine turns out not to be."""
        tolerances = Tolerances(options.tol, options.stationarity_tol, options.feasibility_tol)
        history: list[tuple[float, ...]] = []
        while True:
            differences.needed |= any(function.jac is None for function in rows.functions)
            problem = replace(
                problem,
                A=rows.A,
                curved=rows if rows.functions else None,
                lower=rows.lower,
                upper=rows.upper,
                warm=warm_start(options.warm_start, rows),
            )
            if self._general(options) and problem.suits_newton and not options.check_gradient:
                differences.start_rough()
            check = f.check_gradient if options.check_gradient else None
            outcome = drive(problem, method, tolerances, progress.observe, check)
            outcome.history = history = history + outcome.history
            if outcome.best is None:
                return problem, rows, outcome
            x = outcome.best.point.x
            bent = [
                block
                for block in rows.blocks
                if block.function and block.A and not block.function.agrees(block.A, block.offset, x)
            ]
            if not bent:
                return problem, rows, outcome
            for block in bent:
                block.A, block.offset = None, 0.0
            rows = Rows(rows.blocks, len(x))
            if not self._general(options) or outcome.status is Status.CALLBACK:
                if outcome.status is not Status.CALLBACK:
                    outcome.status, outcome.detail = Status.NOT_AFFINE, f"It is {bent[0].name}."
                raise NotImplementedError
