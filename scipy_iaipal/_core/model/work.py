"""Counts the work of one run and enforces its budgets."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from time import perf_counter
from typing import Any

from .arrays import Array
from .status import Status, Stop

DEFAULT_MAXITER = 10_000
# `maxiter` also caps inner iterations, so that no subproblem can run for ever.
INNER_ALLOWANCE = 100_000
INNER_PER_ITERATION = 100
HEARTBEAT_SECONDS = 2.0
MOST_OPERATIONS = 3e10  # in one sparse factorisation, which then takes half a minute
OPERATIONS_PER_SECOND = 2e8  # of the time that is left; one factorisation takes about a fifth of it


@dataclass(slots=True)
class Work:
    """Counters and limits. Each `count_*` method raises `Stop` rather than overspend."""

    maxiter: float = DEFAULT_MAXITER
    maxfev: float = math.inf  # caps gradients too
    maxtime: float = math.inf
    heartbeat: Callable[[], None] | None = None  # called when a subproblem has long been silent
    nit: int = 0
    nfev: int = 0
    njev: int = 0
    nhev: int = 0
    ninner: int = 0
    nprox: int = 0
    lowest_value: float = math.inf
    lowest_x: Any = None
    start: Any = None  # the first `Point`
    met_kinks: bool = False  # whether this run has, or a restoration within it
    started: float = field(default_factory=perf_counter)
    last_report: float = 0.0  # seconds at the last sign of life

    def note_value(self, x: Array, value: float) -> None:
        """Keep the lowest sample of f, which may refute a candidate."""
        if value < self.lowest_value:
            self.lowest_value = value
            self.lowest_x = x

    def seconds(self) -> float:
        """Time since the run began."""
        return perf_counter() - self.started

    def affordable(self) -> float:
        """The most operations that a factorisation may take, since it cannot be stopped."""
        return min(MOST_OPERATIONS, OPERATIONS_PER_SECOND * (self.maxtime - self.seconds()))

    def check_time(self) -> None:
        """Stop at the time limit."""
        if self.maxtime == math.inf and self.heartbeat is None:
            return
        now = self.seconds()
        if now > self.maxtime:
            raise Stop(Status.MAXTIME)
        if self.heartbeat is not None and now - self.last_report > HEARTBEAT_SECONDS:
            self.last_report = now
            self.heartbeat()

    def count_values(self, count: int = 1) -> None:
        """Account for calls to f that are about to be made.

        The first is always allowed, and one is held back for the point that is returned.
        """
        if self.nfev:
            if self.nfev + count >= self.maxfev:
                raise Stop(Status.MAXFEV)
            self.check_time()
        self.nfev += count

    def count_gradient(self) -> None:
        """Account for a gradient that is about to be computed. The first is always allowed."""
        if self.njev >= self.maxfev:
            raise Stop(Status.MAXFEV)
        if self.njev:
            self.check_time()
        self.njev += 1

    def count_hessian(self) -> None:
        """Account for a Hessian, or a product with one, that is about to be computed."""
        self.check_time()
        self.nhev += 1

    def count_inner(self) -> None:
        """Account for one inner iteration."""
        if self.ninner >= INNER_ALLOWANCE + INNER_PER_ITERATION * self.maxiter:
            raise Stop(Status.MAXITER)
        self.check_time()
        self.ninner += 1
