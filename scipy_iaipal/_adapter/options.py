"""Checks the options. Each has one entry in a table: its name and the check that it must pass."""

import inspect
import math
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import HessianUpdateStrategy, OptimizeWarning

from .._checks import choice, finite_array, number, vector
from .._core.algorithms.iaipal.settings import Curvature, Settings
from .._core.model.arrays import Array
from .._core.model.problem import DEFAULT_TOL
from .._core.model.work import DEFAULT_MAXITER

Check = Callable[[Any, str], Any]

SCHEMES = "2-point", "3-point", "cs"
MAX_SIGMA = math.sqrt(0.5) + 1e-15  # the paper's limit, however the user has rounded it
OURS = ("scipy.", "scipy_iaipal.", "contextlib")  # modules whose frames a warning skips

positive: Check = partial(number, above=0)


def one_of(*choices: str) -> Check:
    """A check for a word, in any letter case."""
    return lambda value, name: choice(str(value).lower(), f"`{name}`", choices)


def flag(value: Any, name: str) -> bool:
    """A bool, or an integer standing for one."""
    if not isinstance(value, bool | int | np.bool_ | np.integer):
        raise TypeError(f"`{name}` must be True or False, got {value!r}")
    return bool(value)


def workers(value: Any, name: str) -> Any:
    """A map-like callable, a number of processes, or -1 for all of them."""
    if callable(value):
        return value
    if isinstance(value, bool) or not isinstance(value, int | np.integer):
        raise TypeError(f"`{name}` must be an int or a map-like callable, got {value!r}")
    if value < 1 and value != -1:
        raise ValueError(f"`{name}` must be at least 1, or -1 for all cores, got {value!r}")
    return int(value)


def _budget(value: Any, name: str, at_least: int) -> float:
    """A count; a fraction is rounded down, as SLSQP does."""
    return float(np.floor(number(value, name, at_least=at_least, at_most=math.inf)))


def check_derivative(value: Any, name: str) -> None:
    """Warn unless a derivative is callable, or absent in one of the ways that SciPy knows."""
    absent = isinstance(value, HessianUpdateStrategy | None) or value is False
    if not (callable(value) or absent or str(value) in SCHEMES):
        warn(f"{name} is ignored: it must be callable, but is of type {type(value).__name__}.")


def steps(value: Any, name: str, n: int, least: float = 0.0) -> Array | None:
    """The n difference steps for one step, or one for each variable; None if none is given."""
    if value is None:
        return None
    lengths = abs(finite_array(value, f"`{name}`")).ravel() + least
    if lengths.size not in (1, n) or not lengths.all():
        raise ValueError(f"`{name}` must be a nonzero number, or {n} of them, got {value!r}")
    return lengths + np.zeros(n)


def _curvature(value: Any, name: str) -> Curvature:
    m_f, L_f = vector(value, f"`{name}`, the pair (m_f, L_f),", 2).tolist()
    if not 0 < m_f <= L_f < math.inf:
        raise ValueError(f"`{name}` must be (m_f, L_f) with 0 < m_f <= L_f, got {value!r}")
    return m_f, L_f


def _unchecked(value: Any, name: str) -> Any:
    return value


COMMON: dict[str, Check] = {
    "tol": positive,
    "stationarity_tol": positive,
    "feasibility_tol": positive,
    "prox": _unchecked,  # checked against x0 and the bounds, in `terms`
    "curvature": _curvature,
    "penalty": positive,
    "maxiter": partial(_budget, at_least=0),
    "maxfev": partial(_budget, at_least=1),
    "maxtime": partial(number, at_least=0, at_most=math.inf),
    "finite_diff": one_of(*SCHEMES),
    "autodiff": one_of("jax"),
    "eps": _unchecked,  # this and the next are checked against x0, by `steps`
    "finite_diff_rel_step": _unchecked,
    "workers": workers,
    "check_gradient": flag,
    "disp": flag,
}
IAIPAL: dict[str, Check] = {
    **COMMON,
    "sigma": partial(number, above=0, at_most=MAX_SIGMA),
    "nu": positive,
    "tau": partial(number, above=1),
    "alpha": positive,
    "restart": one_of("warm", "cold"),
    "fixed_penalty": flag,
    "variant": one_of("auto", "ipl", "ipl-a1", "ipl-a2"),
    "warm_start": _unchecked,  # checked against the problem, in `warm_start`
}


@dataclass(frozen=True, slots=True)
class Options(Settings):
    """Checked options, beside the paper's parameters; docs/reference.md describes them."""

    tol: float = DEFAULT_TOL
    stationarity_tol: float | None = None
    feasibility_tol: float | None = None
    prox: Any = None
    maxiter: float = DEFAULT_MAXITER
    maxfev: float = math.inf
    maxtime: float = math.inf
    warm_start: Any = None
    finite_diff: str | None = None
    autodiff: str | None = None
    eps: Any = None
    finite_diff_rel_step: Any = None
    workers: Any = 1
    check_gradient: bool = False
    disp: bool = False
    given: frozenset[str] = frozenset()  # the names of those that the user set


DEFAULTS = Options()


def parse(given: Mapping[str, Any], table: Mapping[str, Check]) -> Options:
    """Check the known options and warn of the rest. None stands for an option's default."""
    checked = {}
    unknown = []
    for name, value in given.items():
        if name not in table:
            unknown.append(name)
        elif value is not None:
            checked[name] = table[name](value, name)
    if unknown:
        warn(f"Unknown solver options: {', '.join(unknown)}")
    return Options(**checked, given=frozenset(checked)) if checked else DEFAULTS


def warn(message: str) -> None:
    """Issue an `OptimizeWarning` that points at the first caller outside SciPy and this package."""
    frame = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith(OURS):
        frame = frame.f_back
        level = level + 1
    warnings.warn(message, OptimizeWarning, stacklevel=level)
