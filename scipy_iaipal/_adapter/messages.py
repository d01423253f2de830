"""A result's `message`: the status's own words, and what this run adds to them."""

from collections.abc import Iterator, Sequence

import numpy as np

from .._core.model.arrays import Array
from .._core.model.iterate import Iterate
from .._core.model.problem import Problem
from .._core.model.status import STOPPED, Status
from .._core.phase import Outcome
from .constraints import Constraints

NAMED = 8  # entries or constraint objects that are listed before "and more"
MESSAGES = {
    Status.SUCCESS: "Found a certified stationary point.",
    Status.MAXITER: "The iteration limit was reached. Raise `maxiter`, or loosen `tol`.",
    Status.MAXFEV: "The evaluation limit was reached. Raise `maxfev`, or loosen `tol`.",
    Status.MAXTIME: "The time limit was reached. Raise `maxtime`, or loosen `tol`.",
    Status.INFEASIBLE: (
        "The constraints are infeasible, as `result.farkas` proves. Relax one of them."
    ),
    Status.LOCALLY_INFEASIBLE: (
        "The constraints are locally infeasible: no small step from x lowers their violation. "
        "A feasible point may exist elsewhere, so try another `x0`, or relax a constraint."
    ),
    Status.UNBOUNDED: (
        "The problem looks unbounded: the objective keeps falling along feasible points. "
        "Check its sign, or add the missing bounds or constraints."
    ),
    Status.NOT_FINITE: (
        "The objective, a constraint or a derivative is not finite. Start where they are "
        "defined, and add `bounds` that keep x there."
    ),
    Status.STALLED: "Progress stalled short of the tolerance.",
    Status.WRONG_CURVATURE: (
        "The gradients contradict `curvature`. Raise it, or use the default variant, "
        "which needs none."
    ),
    Status.PENALTY_TOO_SMALL: (
        "S-IAIPAL declared the penalty small. Raise `penalty`, or drop `fixed_penalty`."
    ),
    Status.WRONG_GRADIENT: "A `jac` disagrees with finite differences. Correct it.",
    Status.NOT_AFFINE: (
        "A constraint that looked affine near x0 is not affine at x. Use the default variant "
        "of `iaipal`, which takes nonlinear constraints."
    ),
    Status.NOT_CONVEX: (
        "A constraint is not convex, as the paper's variants need it to be, or its `jac` is "
        "wrong. Use the default variant, which takes any smooth constraint."
    ),
    Status.WRONG_PROX: (
        "`prox` contradicts its own value: the subgradient that it implies is not one of h."
    ),
    Status.CALLBACK: "`callback` raised `StopIteration`.",
}
NOT_CONVEX = (
    "`prox` is not convex, as h must be. Add its smooth concave part to `fun`, as `prox.MCP` and "
    "`prox.SCAD` do by themselves, or use a convex term."
)
UNFINISHED = *STOPPED, Status.STALLED


def message(end: Outcome, constraints: Constraints, problem: Problem) -> str:
    """Why the run ended, what that rests on, and what to do about it."""
    detail = NOT_CONVEX if end.nonconvex else end.detail
    if detail.isdigit():  # the core's number for a constraint whose curvature has the wrong sign
        detail = f"It is {name_rows(constraints, [int(detail)])}."
    parts = [MESSAGES[end.status], detail]
    if end.conflict is not None:
        if end.conflict.any():
            given = "any bounds and `prox`" if problem.h.given else "any bounds"
            names = name_rows(constraints, end.conflict.nonzero()[0])
            parts.append(f"In conflict, given {given}: {names}.")
        else:
            parts.append("The sets in `prox` and any bounds have no point in common.")
    if end.status is Status.STALLED and not detail:
        parts.append(_stall_advice(end, constraints, problem))
    at = end.at
    if at is not None:
        if end.status is Status.SUCCESS and at.test is not None:
            parts += _reservations(at.iterate, at.test.accuracy, constraints, problem)
        elif end.status in UNFINISHED and at.certificate.infeasibility > 1:
            parts.append(f"x is infeasible, by {at.certificate.violation:.1e}.")
    return " ".join(filter(None, parts))


def _reservations(
    iterate: Iterate, accuracy: float, constraints: Constraints, problem: Problem
) -> Iterator[str]:
    """What limits a success. `accuracy` is its relative accuracy, or 0 if it meets `tol`."""
    c = iterate.certificate
    kinks = [i for i in iterate.kinks if i == len(c.v) or c.v[i]]
    opening = "Its relative accuracy is"
    if c.prox_error and problem.h.foreign:
        opening = "Errors in `prox` limit its relative accuracy to"
    elif c.prox_error:
        opening = "Rounding limits its relative accuracy to"
        accuracy = max(accuracy, c.prox_error / abs(c.x).max())
    elif accuracy and problem.accuracy.noisy and not kinks:
        opening = "Noise in the functions limits its relative accuracy to"
    if accuracy:
        yield f"{opening} about {accuracy:.0e}."
    if kinks:
        places = " and ".join(sorted({"`jac`" if i == len(c.v) else "`kinks`" for i in kinks}))
        yield (
            f"It lies on a kink of {_name_functions(constraints, kinks)}, so the certificate uses "
            f"a convex combination of slopes from nearby, which is in {places}."
        )


def _stall_advice(end: Outcome, constraints: Constraints, problem: Problem) -> str:
    """The likely cause of a stall, with its remedy."""
    if end.kinked:
        return (
            f"There is a kink or a jump in {_name_functions(constraints, end.kinked)}. Write it "
            "with several smooth rows."
        )
    if problem.accuracy.noisy:
        return (
            "The functions are noisy, or have many kinks. Compute them to more digits, or loosen "
            "`tol`."
        )
    return (
        "The functions may have a kink or a jump near x, the variables may need centring and "
        "scaling, or `tol` may be too tight."
    )


def _name_functions(constraints: Constraints, indices: Sequence[int]) -> str:
    """Some of the core's constraints, and f, which is numbered after them."""
    f = "`fun`" if len(constraints.lower) in indices else ""
    return " and ".join(filter(None, [f, name_rows(constraints, indices)]))


def first_few(
    items: Sequence[str] | Array, separator: str = ", ", rest: str = " and {} more"
) -> str:
    """The first of some items, and in the words `rest` how many more there are."""
    more = rest.format(len(items) - NAMED) if len(items) > NAMED else ""
    return separator.join(map(str, items[:NAMED])) + more


def name_rows(constraints: Constraints, indices: Sequence[int] | Array) -> str:
    """Some of the core's constraints, as the user numbers them."""
    chosen = np.isin(np.arange(len(constraints.lower)), indices)
    named = []
    for block in constraints.blocks:
        index = np.flatnonzero(chosen[block.place])
        if len(index):
            named.append(f"{block.name} row{'s' * (len(index) > 1)} {first_few(index)}")
    return first_few(named, "; ", "; and {} more constraints")
