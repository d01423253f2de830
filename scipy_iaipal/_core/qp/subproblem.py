"""The QP of one iteration, in scaled variables:

    minimise  g'd + d'Bd/2 + sum_i c_i/2 dist(J_i d, [low_i, high_i])^2  over a box

The multipliers p are folded into the limits of the constraints, which are shifted by -p/c. At the
solution, q = c (J d - its projection on the limits) is the classical multiplier update.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from ..linalg.dense import Solve
from ..model.arrays import Array, ArrayPair, clip
from ..model.matrix import Matrix
from ..model.work import Work

TOLERANCE = 1e-12  # violations and wrong signs of this relative size are rounding

PenaltyTerm = tuple[Array, Array, Array]  # low, high and weights, each of shape (m,)


class Step(NamedTuple):
    """A solution of the QP, or a guess of it."""

    d: Array  # (n,)
    q: Array  # (m,)
    # For each variable and then each constraint: -1 at the lower limit, 1 at the upper, or else 0.
    working_set: Array

    @staticmethod
    def zero(n: int, m: int) -> "Step":
        """The guess that no limit is active."""
        return Step(np.zeros(n), np.zeros(m), np.zeros(n + m, int))

    def face(self) -> ArrayPair:
        """The indices of the free variables, and of the active constraints."""
        n = len(self.d)
        return (self.working_set[:n] == 0).nonzero()[0], self.working_set[n:].nonzero()[0]


class Model(Protocol):
    """The matrix B."""

    def dot(self, s: Array) -> Array:
        """B s."""

    def factor(
        self, J: Matrix, free: Array, rows: Array, dual_reg: Array, extra: Array | None = None
    ) -> Solve:
        """Factor the KKT system of `linalg.dense`, with the diagonal `extra` added to B_FF."""

    def typical(self) -> float:
        """A typical eigenvalue."""


@dataclass(slots=True)
class Subproblem:
    """The data of the QP."""

    g: Array  # (n,)
    model: Model
    J: Matrix  # (m, n)
    low: Array  # (n + m,): the limits of the variables, then of the constraints
    high: Array
    c: Array  # (m,)
    work: Work
    size: float = 1.0  # a typical length of x
    inexact: bool = False  # whether the model's systems are solved only roughly

    def gradient(self, d: Array, q: Array) -> Array:
        """g + B d + J'q, the gradient of the Lagrangian without the box."""
        gradient: Array = self.g + self.model.dot(d) + self.J.tdot(q)
        return gradient

    def penalty_term(self) -> PenaltyTerm:
        """The last term of the objective."""
        n = len(self.g)
        return self.low[n:], self.high[n:], self.c

    def value(self, d: Array) -> float:
        """The objective."""
        penalty = quadratic_penalty(self.J.dot(d), self.penalty_term())
        return float(d.dot(self.g + self.model.dot(d) / 2)) + penalty


def quadratic_penalty(values: Any, term: PenaltyTerm) -> float:
    """sum_i weights_i/2 dist(values_i, [low_i, high_i])^2."""
    low, high, weights = term
    violations = values - clip(values, low, high)
    return float(violations.dot(weights * violations)) / 2
