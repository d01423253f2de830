"""PANOC (Stella, Themelis, Sopasakis and Patrinos, 2017) for minimising psi + h.

It takes L-BFGS steps on the residual r = x - prox(x - gamma grad psi), and falls back on the
proximal gradient step whenever they fail to lower the forward-backward envelope.
"""

from collections import deque
from dataclasses import dataclass

import numpy as np

from ...model.arrays import CLEAR, EPS, NOISE, TINY, Array, norm
from ...model.point import Point
from .lagrangian import Lagrangian

MEMORY = 50  # pairs
MEMORY_ENTRIES = 20_000_000  # the pairs of a very large problem hold no more numbers than this
SAFETY = 0.95  # gamma is at most this over the curvature along a proximal gradient step
SHORTENED = 0.8  # a longer gamma is set to this over the curvature
MOST_FACTOR = 10.0  # the most by which gamma changes at once
ARMIJO = 1e-4  # share of the predicted change that a step must achieve
NONMONOTONE = 0.8  # weight of the past in the value that a step must beat
BLENDS = (1.0, 0.3, 0.05)  # shares of the L-BFGS step that are tried before the safe step
SHORTENINGS = 100  # of gamma, before psi is taken to be undefined
FLAT = 1e-10  # cosine between s and y below which a pair shows no curvature
RESOLUTION = CLEAR**2 * EPS  # a step below this share of x shows no curvature
LONGEST = 10.0  # steps are cut to so many times the norm of x, since psi may fall without bound


@dataclass(slots=True)
class State:
    """A point, and its proximal gradient step. All vectors but the image are scaled."""

    point: Point
    u: Array  # the point's x
    gradient: Array  # of psi
    gamma: float
    image: Array  # prox(x - gamma gradient)
    r: Array  # x - image
    linear: float  # psi's linearisation, at the image
    envelope: float
    noise: float  # rounding in the envelope


def _curvature_from_gradients(psi: Lagrangian, state: State) -> float:
    """That of psi along the step, from one more gradient; 0 if errors could explain it."""
    length = norm(state.r)
    point = None if length <= RESOLUTION * norm(state.u) else psi.problem.point(state.image)
    if point is None:
        return 0.0
    q = psi.terms(point.constraints)[1]
    terms = point.gradient_terms(q)
    error = point.gradient_error(q) + NOISE * psi.problem.accuracy.eps * terms
    change = state.r.dot(state.gradient - psi.at(point)[1])
    return max(change - 2 * float(abs(state.r) @ (psi.scaling.size * error)), 0.0) / length / length


class Panoc:
    """Minimises psi + h. It keeps its step length and its pairs from one subproblem to the next."""

    def __init__(self, psi: Lagrangian, gamma: float) -> None:
        self.psi = psi
        self.gamma = gamma
        n = len(psi.problem.x0)
        memory = max(3, min(MEMORY, 2 * n, MEMORY_ENTRIES // (2 * n)))
        # Steps, and the changes in r / gamma, which depend little on gamma.
        self.pairs: deque[tuple[Array, Array, float]] = deque(maxlen=memory)
        self._margin = 0.0  # by which the envelope may rise

    def start(self, point: Point) -> State | None:
        """The step from a point, shortened until psi's quadratic bound holds; None if never."""
        self._margin = 0.0
        for _ in range(SHORTENINGS):
            state = self._forward_backward(point)
            curvature = self._curvature(state)
            if curvature * self.gamma <= SAFETY:
                return state
            self.gamma = max(SHORTENED / curvature, self.gamma / MOST_FACTOR)
        return None

    def _forward_backward(self, point: Point) -> State:
        problem = self.psi.problem
        gamma = self.gamma
        scaling = self.psi.scaling
        problem.work.count_inner()
        value, gradient = self.psi.at(point)
        u = point.x / scaling.size
        image = scaling.prox(problem.h, u - gamma * gradient, gamma)
        r = (point.x - image) / scaling.size
        h_value = problem.h.value(image)
        linear = value - gradient.dot(r)
        terms = abs(value) + abs(h_value) + point.f_terms + abs(gradient).dot(abs(u))
        envelope = linear + r.dot(r) / (2 * gamma) + h_value
        noise = 2 * NOISE * problem.accuracy.eps * terms
        return State(point, u, gradient, gamma, image, r, linear, envelope, noise)

    def _curvature(self, state: State) -> float:
        """That of psi along the step: from its value at the image, unless rounding hides it."""
        square = state.r.dot(state.r) + TINY
        excess = self.psi.value(state.image) - state.linear - state.noise
        if not np.isfinite(excess):
            return np.inf
        if excess <= 0 and square < CLEAR * state.gamma * state.noise:
            return _curvature_from_gradients(self.psi, state)
        return float(2 * excess / square)

    def step(self, state: State) -> State | None:
        """One iteration; None if psi is not finite along any of its steps."""
        problem = self.psi.problem
        self._margin *= NONMONOTONE
        allowed = self._margin + state.noise - ARMIJO * state.r.dot(state.r) / state.gamma
        if self.pairs:
            newton = self._inverse(state.r / -state.gamma)
            newton *= min(1.0, LONGEST * max(norm(state.u), norm(state.r)) / (norm(newton) + TINY))
            for blend in BLENDS:
                trial = state.image + blend * (newton + state.r) * self.psi.scaling.size
                point = problem.point(problem.h.clip(trial))
                if point is None:
                    continue
                new = self._forward_backward(point)
                rise = new.envelope - state.envelope
                if rise <= allowed and self._curvature(new) * self.gamma <= SAFETY:
                    self._margin -= rise
                    return self._learn(state, new)
        point = problem.point(state.image)
        if point is None:
            self.gamma /= 2
        safe = self.start(point or state.point)
        return safe and self._learn(state, safe)

    def _learn(self, old: State, new: State) -> State:
        """Store the pair between two states, if it shows a positive curvature."""
        s = new.u - old.u
        y = (new.r - old.r) / new.gamma
        sy = s.dot(y)
        comparable = old.gamma == new.gamma and norm(s) > RESOLUTION * norm(new.u)
        if comparable and sy > FLAT * norm(s) * norm(y):
            self.pairs.append((s, y, sy))
        return new

    def _inverse(self, r: Array) -> Array:
        """The two-loop recursion."""
        shares = []
        for s, y, sy in reversed(self.pairs):
            shares.append(s.dot(r) / sy)
            r = r - shares[-1] * y
        _, y, sy = self.pairs[-1]
        r = r * float(sy / y.dot(y))
        for (s, y, sy), share in zip(self.pairs, reversed(shares), strict=True):
            r += (share - y.dot(r) / sy) * s
        return r
