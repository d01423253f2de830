"""Property tests for any method of `scipy.optimize.minimize`.

>>> check_solver("SLSQP", properties=["inputs"])  # doctest: +SKIP
"""

import sys
import warnings
from collections.abc import Iterable, Mapping
from typing import Any

try:
    import hypothesis
except ImportError as error:
    raise ImportError("problems.testing needs `pip install hypothesis`") from error

from . import strategies
from ._consistency import COMPARISONS
from ._exactness import IDENTITIES
from ._problem import Problem
from ._properties import CHECKS, DISGUISED, Failure, Subject

__all__ = ["CONSISTENCY", "DISGUISES", "EXACTNESS", "PROPERTIES", "check_problem", "check_solver"]

PROPERTIES = tuple(CHECKS)
DISGUISES = tuple(DISGUISED)  # further properties, which are checked only when they are named
CONSISTENCY = tuple(COMPARISONS)  # likewise; these need no known answer
EXACTNESS = tuple(IDENTITIES)  # likewise; a method with any absolute tolerance fails these
_CHECKS = CHECKS | DISGUISED | COMPARISONS | IDENTITIES
_TOL = 1e-3

_ANY = strategies.quadratic_programs() | strategies.infeasible_programs()
_CONVEX = strategies.quadratic_programs(convex=True)
_PROBLEMS = {
    "certified": _ANY,
    "infeasible": strategies.infeasible_programs(),
    "solves": strategies.quadratic_programs(),
    "fun": _ANY,
    "inputs": _ANY,
    "multipliers": strategies.quadratic_programs(),
    "permutation": _CONVEX,
    "rescaling": _CONVEX,
    "repetition": _CONVEX,
} | dict.fromkeys(DISGUISES, strategies.convex_programs())
_PROBLEMS |= dict.fromkeys(
    CONSISTENCY, strategies.least_squares_fits() | strategies.convex_programs()
)
_PROBLEMS |= dict.fromkeys(
    EXACTNESS, strategies.quadratic_programs() | strategies.convex_programs()
)


def check_solver(
    method: Any,
    *,
    properties: str | Iterable[str] = PROPERTIES,
    max_examples: int = 100,
    seed: int = 0,
    tol: float = _TOL,
    options: Mapping[str, Any] | None = None,
) -> None:
    """Test a method on generated problems.

    Parameters
    ----------
    method
        Anything that `minimize` takes as its `method`.
    properties
        One or more names from `PROPERTIES`, `DISGUISES`, `CONSISTENCY` or `EXACTNESS`;
        docs/testing.md describes them.
    max_examples, seed
        Problems for each property, and the seed that they come from.
    tol
        The relative error allowed in stationarity. Feasibility gets a hundredth of it, and the
        distance to a known solution ten times it; under `DISGUISES`, that holds only for coarse
        output, and the distance is otherwise `tol`. Under `CONSISTENCY`, two values of f may
        differ by `tol` times max(1, |f|). `EXACTNESS` allows no error.
    options
        Passed to the method. The baselines and the paper's variants are also given the curvature.

    Raises
    ------
    AssertionError
        At the first failure. Its message ends with code that reproduces it on a shrunk problem.
    """
    for name in _chosen(properties):

        @hypothesis.seed(seed)
        @hypothesis.settings(
            max_examples=max_examples,
            deadline=None,
            database=None,
            derandomize=False,
            report_multiple_bugs=False,
            verbosity=hypothesis.Verbosity.quiet,
            phases=[hypothesis.Phase.generate, hypothesis.Phase.shrink],
            suppress_health_check=list(hypothesis.HealthCheck),
        )
        @hypothesis.given(_PROBLEMS[name])
        def holds(problem: Problem) -> None:
            check_problem(method, problem, properties=name, tol=tol, options=options)  # noqa: B023

        holds()


def check_problem(
    method: Any,
    problem: Problem,
    *,
    properties: str | Iterable[str] = PROPERTIES,
    tol: float = _TOL,
    options: Mapping[str, Any] | None = None,
) -> None:
    """Test a method on one problem, as `check_solver` does on each of its own.

    A property that says nothing about this problem holds.

    Parameters
    ----------
    method, properties, tol, options
        As for `check_solver`.
    problem : Problem
        The problem.

    Raises
    ------
    AssertionError
        At the first failure. Its message ends with code that reproduces it.
    """
    subject = Subject(method, dict(options or {}), tol)
    for name in _chosen(properties):
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                _CHECKS[name](subject, problem)
        except Failure as failure:
            code = _reproduction(subject, problem, name)
            message = f"Property {name!r} fails: {failure}.\nTo reproduce it:\n\n{code}"
            raise AssertionError(message) from failure.__cause__


def _chosen(properties: str | Iterable[str]) -> list[str]:
    names = [properties] if isinstance(properties, str) else list(properties)
    if not names or not set(names) <= set(_CHECKS):
        raise ValueError(f"`properties` must be among {tuple(_CHECKS)}, got {properties!r}")
    return names


def _reproduction(subject: Subject, problem: Problem, name: str) -> str:
    method, lines = subject.method, ["import problems"]
    module, called = getattr(method, "__module__", ""), getattr(method, "__name__", "")
    if isinstance(method, str):
        called = repr(method)
    elif getattr(sys.modules.get(module), called, None) is method:
        lines.append(f"from {module} import {called}")
    else:
        called = "method"
        lines.append("# `method` is the solver under test, which has no importable name.")
    more = f", tol={subject.tol!r}" * (subject.tol != _TOL)
    more += f", options={subject.options!r}" * bool(subject.options)
    lines += ["", f"problem = {problem!r}"]
    lines.append(f"problems.testing.check_problem({called}, problem, properties={name!r}{more})")
    return "\n".join(lines)
