"""The user's functions as they were passed, before anything is called."""

import inspect
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

AnyFunction = Callable[..., Any]


class Functions(NamedTuple):
    """The arguments of `minimize` that are called. `jac` is True if `fun` returns both."""

    fun: Any
    args: tuple[Any, ...]
    jac: Any
    hess: Any
    hessp: Any
    constraints: tuple[Any, ...]


def gathered(fun: Any, args: Any, jac: Any, hess: Any, hessp: Any, constraints: Any) -> Functions:
    """Those arguments, with one `args` or one constraint put in a tuple."""
    owner: Any = getattr(jac, "__self__", None)
    if owner is fun and type(fun).__name__ == "MemoizeJac" and hasattr(fun, "fun"):
        # This is how `minimize` passes jac=True. Its cache ignores `args`, and holds one point.
        fun = fun.fun
        jac = True
    args = args if isinstance(args, tuple) else (args,)
    return Functions(fun, args, jac, hess, hessp, listed(constraints))


def parameters(function: Any) -> list[inspect.Parameter]:
    """Those of a function; none if it has no signature, as some built-ins have not."""
    try:
        return list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):
        return []


def listed(constraints: Any) -> tuple[Any, ...]:
    """None, one or several constraints, as a tuple."""
    if isinstance(constraints, Mapping | str) or not isinstance(constraints, Iterable):
        return () if constraints is None else (constraints,)
    return tuple(constraints)
