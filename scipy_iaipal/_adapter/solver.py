"""The path that every method shares: SciPy's arguments, a problem, the driver, a result."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from .._checks import finite_array
from .._core.arrays import Array, clip, norm
from .._core.certificate import Tolerances
from .._core.default import default
from .._core.driver import BUDGETS, Outcome, drive
from .._core.problem import Nonsmooth, Problem
from .._core.status import Status
from .._core.stream import Method
from .._core.work import Work
from .calls import Escaped, mapper
from .constraints import Block, Rows, parse_constraints
from .differences import Differences
from .objective import Objective
from .options import Check, Options, parse
from .progress import Progress
from .result import build
from .terms import nonsmooth, parse_bounds
from .warm_start import warm_start

FINAL = Status.NOT_AFFINE, Status.CALLBACK, *BUDGETS


class Solver:
    """A method for `scipy.optimize.minimize`.

    `table` holds its options and `choose` turns them into one of the core's methods. Only the
    default takes nonlinear constraints.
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
        self.__module__, self.__doc__ = module, doc
        self._table, self._choose = table, choose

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
        work = Work(checked.maxiter, checked.maxfev, checked.maxtime)
        progress = Progress(callback, checked.disp, work)
        box = parse_bounds(bounds, len(x))
        try:
            h = nonsmooth(checked.prox, x, *box, work)
            x = clip(x, h.lower, h.upper)
            with mapper(checked.workers) as map_:
                differences = Differences(checked.finite_diff, h.lower, h.upper, map_)
                args = args if isinstance(args, tuple) else (args,)
                f = Objective(fun, jac, hess, hessp, args, differences, work)
                blocks = parse_constraints(constraints, x, differences, work)
                with np.errstate(all="ignore"):
                    run = _Run(f, h, blocks, checked, method is default)
                    problem, rows, outcome = run.solve(method, x, progress)
                    result = build(problem, rows, None if bounds is None else box, outcome)
        except Escaped as escaped:
            raise escaped.args[0] from None
        progress.finish(result.message)
        return result


def required_curvature(options: Options, user: str) -> tuple[float, float]:
    """The `curvature` option, for a method that cannot do without it."""
    if options.curvature is None:
        raise ValueError(f"{user} needs the option `curvature`, the pair (m_f, L_f)")
    return options.curvature


class _Run:
    """Solves with affine functions as matrices, and again if one turns out not to be affine."""

    def __init__(
        self, f: Objective, h: Nonsmooth, blocks: list[Block], options: Options, general: bool
    ) -> None:
        self.f, self.h, self.blocks, self.options, self.general = f, h, blocks, options, general
        for block in blocks:
            if block.function is None:
                continue
            if (affine := block.function.affine()) is not None:
                block.A, block.offset = affine
            elif not general:
                raise ValueError(
                    f"{block.name} is nonlinear, but the paper's methods take only linear "
                    "constraints. Use `iaipal` with its default variant, 'auto'."
                )

    def solve(self, method: Method, x0: Array, progress: Progress) -> tuple[Problem, Rows, Outcome]:
        options, history = self.options, []
        tolerances = Tolerances(options.tol, options.stationarity_tol, options.feasibility_tol)
        check = self.f.check_gradient if options.check_gradient else None
        while True:
            problem, rows = self._problem(x0)
            outcome = drive(problem, method, tolerances, progress.observe, check)
            history += outcome.history
            outcome.history = history
            if (best := outcome.best) is None or not (bent := self._bent(best.point.x)):
                return problem, rows, outcome
            if not self.general:
                outcome.status, outcome.detail = Status.NOT_AFFINE, f"It is {bent[0].name}."
            if outcome.status in FINAL:
                # The matrices misjudge this point: report the functions' own violation.
                outcome.farkas, best.violation = None, rows.true_violation(best.point.x)
                best.v, best.residual = 0 * best.v, best.point.g + best.subgradient
                best.optimality = norm(best.residual)
                return problem, rows, outcome
            for block in bent:
                block.A, block.offset = None, 0.0

    def _problem(self, x0: Array) -> tuple[Problem, Rows]:
        rows, differences = Rows(self.blocks, len(x0)), self.f.differences
        differences.needed |= any(function.jac is None for function in rows.functions)
        curved, warm = rows if rows.functions else None, warm_start(self.options.warm_start, rows)
        problem = Problem(
            x0,
            self.f,
            self.h,
            rows.A,
            curved,
            rows.lower,
            rows.upper,
            differences,
            self.f.work,
            warm,
        )
        if self.general and problem.suits_newton and not self.options.check_gradient:
            differences.start_rough()
        return problem, rows

    def _bent(self, x: Array) -> list[Block]:
        """The blocks that were taken for affine, and are not at x."""
        return [
            block
            for block in self.blocks
            if block.function and block.A and not block.function.agrees(block.A, block.offset, x)
        ]
