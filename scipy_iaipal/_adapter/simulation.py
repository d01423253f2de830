"""Splits a function that returns several things into one function for each, run once a point."""

from collections.abc import Iterable
from concurrent.futures import Executor
from copy import deepcopy
from dataclasses import dataclass, field
from functools import partial
from threading import Lock
from typing import Any

import numpy as np
from scipy.optimize import NonlinearConstraint

from .._checks import callable_
from .._core.model.arrays import Array
from .._core.model.status import Status, Stop
from .._core.model.work import Work
from .calls import Mapper, can_pickle, fingerprint
from .functions import AnyFunction, Functions

REMEMBERED_ENTRIES = 1 << 23  # of the outputs of past runs: 64 MB
OVERHEAD = 64  # entries that the Python objects of one run are taken to fill
LEAST_REMEMBERED = 4  # runs, however large
_LOCK = Lock()  # `workers` may be threads


class OutputConstraint:
    """The constraints ``lb <= c <= ub``, for values c that `fun` returns along with f.

    With k of these among the constraints, `fun` returns ``(f, c_1, ..., c_k)``. With
    ``jac=True`` it returns ``((f, c_1, ...), (gradient, jacobian_1, ...))``, and a callable `jac`
    returns the second of those. `fun` is run once at each point.

    Parameters
    ----------
    lb, ub : array_like
        Scalars, or one limit for each value. Equal limits make an equality.

    Examples
    --------
    >>> from scipy_iaipal import OutputConstraint, iaipal
    >>> def simulate(x):
    ...     return x @ x, x[0] * x[1]
    >>> iaipal(simulate, [3, 2], constraints=OutputConstraint(lb=1)).x.round(5)
    array([1., 1.])
    """

    __module__ = "scipy_iaipal"

    def __init__(self, lb: Any = -np.inf, ub: Any = np.inf) -> None:
        self.lb = lb
        self.ub = ub


@dataclass(eq=False)
class Simulation:
    """A function that returns a tuple of `size` outputs, or a `pair` of such tuples.

    It remembers its runs. A copy that is sent to a worker remembers none.
    """

    function: Any
    args: Iterable[Any]
    complaint: str  # says what it must return
    size: int = 2
    pair: bool = False
    work: Work | None = None  # if given, its `maxfev` caps the runs
    count: int = 0  # of the runs
    runs: dict[int, list[Any]] = field(default_factory=dict)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"runs": {}, "work": None}

    def output(self, index: int, x: Array, *_: Any) -> Any:
        """One output at x. Those of a pair's second tuple follow those of its first.

        The `args` that it is passed are ignored, since a constraint is not passed those of `fun`.
        """
        key = fingerprint(x)
        found = self.runs.get(key)
        if found is None:
            self.allow(1)
            value = self.function(x, *self.args)
            groups = self._checked(value, 2) if self.pair else [value]
            # Copies, since a simulation may write every run into the same arrays.
            found = [deepcopy(v) for group in groups for v in self._checked(group, self.size)]
            self.note(key, found)
        return found[index]

    def outputs(self) -> list[Any]:
        """A function for each output, which can be pickled."""
        return [partial(self.output, index) for index in range(self.size * (1 + self.pair))]

    def allow(self, count: int) -> None:
        """Stop the solve if there is no budget for so many more runs."""
        if self.work is not None and self.count + count > self.work.maxfev:
            raise Stop(Status.MAXFEV)

    def note(self, key: int, found: list[Any]) -> None:
        """Take note of a run, and forget the oldest if memory is short."""
        entries = OVERHEAD + sum(getattr(thing, "size", 1) for thing in found)
        with _LOCK:
            self.count += key not in self.runs
            self.runs[key] = found
            while len(self.runs) > max(LEAST_REMEMBERED, REMEMBERED_ENTRIES // entries):
                del self.runs[next(iter(self.runs))]

    def _checked(self, value: Any, size: int) -> Any:
        got = len(value) if isinstance(value, tuple | list) else type(value).__name__
        if got != size:
            raise ValueError(f"{self.complaint}: expected a tuple of {size}, got {got}")
        return value


def separated(given: Functions) -> tuple[Functions, Simulation | None]:
    """The functions with no `OutputConstraint`, and any simulation behind `fun`."""
    places = [i for i, c in enumerate(given.constraints) if isinstance(c, OutputConstraint)]
    if not places:
        return given, None
    callable_(given.fun, "`fun`")
    size = 1 + len(places)
    both = given.jac is True
    values = "(f" + "".join(f", c{k}" for k in range(1, size)) + ")"
    derivatives = values.replace("f", "gradient").replace("c", "jacobian")
    why = f", since `constraints` holds {len(places)} OutputConstraint"
    wanted = f"({values}, {derivatives})" if both else values
    simulation = Simulation(given.fun, given.args, f"`fun` must return {wanted}{why}", size, both)
    outputs = simulation.outputs()  # the values, and then the derivatives
    if callable(given.jac):
        complaint = f"`jac` must return {derivatives}{why}"
        outputs += Simulation(given.jac, given.args, complaint, size).outputs()
    elif not both:
        outputs += [given.jac] + [None] * len(places)
    constraints = list(given.constraints)
    for k, i in enumerate(places, 1):
        c = constraints[i]
        constraints[i] = NonlinearConstraint(outputs[k], c.lb, c.ub, outputs[size + k])
    plain = given._replace(fun=outputs[0], jac=outputs[size], constraints=tuple(constraints))
    return plain, simulation


def split_pair(fun: Any, args: Any, name: str) -> list[Any]:
    """`fun` and `jac`, from a function that returns values and their Jacobian."""
    complaint = f"{name} must return (values, jacobian) when `jac` is True"
    return Simulation(fun, args, complaint).outputs()


def sharing(simulation: Simulation, workers: Mapper, option: Any) -> Mapper:
    """`workers`, which are told of the runs that are known, and bring back those that they make.

    `option` is what the user gave for them.
    """
    if workers is map:
        return map
    pool = not callable(option) or isinstance(getattr(option, "__self__", None), Executor)

    def mapped(function: AnyFunction, points: Iterable[Array]) -> list[Any]:
        points = list(points)
        task = partial(_in_worker, simulation, function)
        if pool and not can_pickle(task):
            return [function(x) for x in points]
        jobs = [(x, simulation.runs.get(fingerprint(x))) for x in points]
        simulation.allow(sum(known is None for _, known in jobs))
        values = []
        for x, (value, run) in zip(points, workers(task, jobs), strict=True):
            values.append(value)
            if run is not None:
                simulation.note(fingerprint(x), run)
        return values

    return mapped


def _in_worker(
    simulation: Simulation, function: AnyFunction, job: tuple[Array, Any]
) -> tuple[Any, Any]:
    """The function's value, and the run that it caused, if any."""
    x, known = job
    if known is None:
        return function(x), simulation.runs.get(fingerprint(x))
    simulation.note(fingerprint(x), known)
    return function(x), None
