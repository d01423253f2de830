"""Runs `iaipal` from many starts."""

from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import Bounds, OptimizeResult, minimize

from .._checks import finite_array, integer, number
from .._core.model.arrays import TINY, Array, clip, largest
from . import options as checks
from .calls import escaping, mapper, unescaping
from .functions import AnyFunction, listed
from .method import iaipal
from .terms import parse_bounds


@unescaping
def multistart(
    fun: AnyFunction,
    x0: Any,
    *,
    starts: int = 20,
    seed: int | np.random.Generator | None = 0,
    workers: Any = 1,
    distinct_tol: float = 1e-4,
    **arguments: Any,
) -> list[OptimizeResult]:
    """Solve from many starts, and return the distinct certified points, best first.

    Parameters
    ----------
    fun
        The objective.
    x0
        A start, to which random ones are added; or a matrix, each of whose rows is a start.
    starts
        The number of starts, when `x0` is a vector. Random ones form a Latin hypercube in the
        bounds; a side with no bound ends at ``x0 +- 2 * max(1, abs(x0))``.
    seed
        Of the random starts.
    workers
        A number of processes (-1 for all cores), or a map-like callable such as a Dask client's
        `map`. Processes need functions that can be pickled.
    distinct_tol
        Points closer than this, relative to their largest entries, count as one.
    **arguments
        As for `scipy.optimize.minimize`: `jac`, `bounds`, `constraints`, `options` and so on.

    Returns
    -------
    list of OptimizeResult
        Empty if no start succeeded, in which case a warning says why the first one failed.
    """
    points = finite_array(x0, "`x0`")
    count = integer(starts, "starts", at_least=1)
    closeness = number(distinct_tol, "distinct_tol", at_least=0)
    if points.ndim not in (1, 2) or not points.size:
        raise ValueError(f"`x0` must be a vector or a matrix, but has shape {points.shape}")
    arguments["constraints"] = listed(arguments.get("constraints"))  # an iterator would run out
    lower, upper = parse_bounds(arguments.get("bounds"), points.shape[-1])
    if arguments.get("bounds") is not None:
        arguments["bounds"] = Bounds(lower, upper)
    if points.ndim == 1:
        points = _spread(clip(points, lower, upper), lower, upper, count, seed)
    solve = partial(escaping, partial(minimize, fun, method=iaipal, **arguments))
    with mapper(checks.workers(workers, "workers")) as map_:
        results = list(map_(solve, points))
    distinct: list[OptimizeResult] = []
    # A floor on sizes from the starts, so that two answers at the origin are not told apart.
    floor = min(1.0, largest(points.ravel())) + TINY
    for result in sorted((r for r in results if r.success), key=lambda r: r.fun):
        radius = closeness * max(largest(result.x), floor)
        if all(largest(result.x - other.x) > radius for other in distinct):
            distinct.append(result)
    if not distinct:
        checks.warn(f"No start succeeded. The first ended with: {results[0].message}")
    return distinct


def _spread(x0: Array, lower: Array, upper: Array, count: int, seed: Any) -> Array:
    """x0, and count - 1 points of a Latin hypercube in the bounds."""
    from scipy.stats import qmc  # slow to import, and needed nowhere else

    radius = 2 * np.maximum(1, abs(x0))
    low = np.where(np.isinf(lower), x0 - radius, lower)
    high = np.where(np.isinf(upper), x0 + radius, upper)
    shares = qmc.LatinHypercube(len(x0), seed=np.random.default_rng(seed)).random(count - 1)
    return np.vstack([x0, low + shares * (high - low)])
