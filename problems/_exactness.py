"""Properties that allow no tolerance: two runs of a method must agree in every bit."""

from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.optimize import LinearConstraint, NonlinearConstraint

from ._problem import Problem
from ._properties import Failure, Subject

# Powers of two for f and for the constraints. They are even, so that square roots are exact too,
# and far from those at which a value would overflow or underflow.
EXPONENTS = (-30, 0), (30, 0), (0, -20), (0, 20)


def _run(
    subject: Subject, problem: Problem, derivatives: int, of_f: float, of_rows: float
) -> tuple[Any, Counter[str]]:
    """The result with f and the constraints times these factors, and the calls to each function."""
    calls: Counter[str] = Counter()

    def times(factor: float, function: Any, name: str) -> Any:
        def scaled(*args: Any) -> Any:
            calls[name] += 1
            return factor * function(*args)

        return scaled if callable(function) else function

    def row(c: Any) -> Any:
        limits = of_rows * np.asarray(c.lb), of_rows * np.asarray(c.ub)
        if isinstance(c, LinearConstraint):
            return LinearConstraint(of_rows * c.A, *limits)
        fun, jac, hess = (
            times(of_rows, getattr(c, name), f"the constraints' {name}")
            for name in ("fun", "jac", "hess")
        )
        return NonlinearConstraint(fun, *limits, jac, hess)

    given = problem.for_scipy(derivatives)
    given |= {name: times(of_f, given[name], name) for name in ("fun", "jac") if name in given}
    given["constraints"] = [*map(row, given["constraints"])]
    if problem.curvature:
        m_f, L_f = problem.curvature
        problem = replace(problem, curvature=(of_f * m_f, of_f * L_f))
    return subject.solve(problem, given), calls


def _powers_of_two(subject: Subject, problem: Problem) -> None:
    if problem.expected != "solved":
        return
    for derivatives in 1, 0:
        plain, plain_calls = _run(subject, problem, derivatives, 1.0, 1.0)
        for of_f, of_rows in EXPONENTS:
            other, calls = _run(subject, problem, derivatives, 2.0**of_f, 2.0**of_rows)
            how = f"f times 2**{of_f}" if of_f else f"the constraints times 2**{of_rows}"
            how = f"with {how}, and {'' if derivatives else 'no '}derivatives"
            if not np.array_equal(other.x, plain.x, equal_nan=True):
                raise Failure(f"{how}, x = {plain.x} changes by {np.subtract(other.x, plain.x)}")
            if calls != plain_calls:
                raise Failure(f"{how}, the calls are {dict(calls)}, not {dict(plain_calls)}")
            if other.success != plain.success:
                raise Failure(f"{how}, `success` is {other.success}, not {plain.success}")


IDENTITIES: dict[str, Callable[[Subject, Problem], None]] = {"powers_of_two": _powers_of_two}
