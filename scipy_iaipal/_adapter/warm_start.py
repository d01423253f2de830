"""Reads an earlier result, and refuses one that does not fit."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._checks import finite_array, number
from .._core.model.arrays import Array
from .._core.model.problem import WarmStart
from .constraints import Constraints


def warm_start(result: Any, constraints: Constraints) -> WarmStart | None:
    """What the core reuses from `result`."""
    if result is None:
        return None
    if not isinstance(result, Mapping) or not all(key in result for key in ("x", "v", "penalty")):
        raise TypeError("`warm_start` must be a result or a state, with `x`, `v` and `penalty`")
    n = constraints.f.n
    theirs = np.size(result["x"])
    if theirs != n:
        raise ValueError(
            f"`warm_start` is from a problem with {theirs} variables, but this one has {n}"
        )
    v = multipliers(result, constraints, "warm_start")
    curvature = result.get("curvature_model")
    if curvature is not None:
        curvature = finite_array(curvature, "`warm_start.curvature_model`")
        if curvature.shape not in ((n,), (n, n)):
            raise ValueError(f"`warm_start.curvature_model` has shape {curvature.shape}")
    penalty = number(result["penalty"], "warm_start.penalty", at_least=0)
    return WarmStart(v, penalty, curvature, kinked=result.get("route") == "bundle")


def multipliers(result: Mapping[str, Any], constraints: Constraints, name: str) -> Array:
    """Those of the constraints, in the core's order."""
    v = [finite_array(part, f"`{name}.v`").ravel() for part in result["v"]]
    found = [len(part) for part in v]
    wanted = [len(block.lower) for block in constraints.blocks]
    if found not in (wanted, [*wanted, constraints.f.n]):
        raise ValueError(
            f"`{name}` has multipliers of lengths {found}, but the constraints here have "
            f"{wanted} rows (the bounds may add one array)"
        )
    joined = np.zeros(len(constraints.lower))
    for block, part in zip(constraints.blocks, v, strict=False):
        joined[block.place] = part
    return joined
