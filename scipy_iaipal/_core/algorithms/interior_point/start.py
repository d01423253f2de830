"""The first primal-dual point, which must lie strictly inside the bounds."""

from dataclasses import replace

import numpy as np

from ...model.arrays import Array, clip, largest
from ...model.point import Point
from .slack_form import MAX_GRADIENT, SlackForm, State
from .system import NewtonSystem

BOUND_PUSH = 0.01  # how far inside a bound w starts, relative to the bound or to the box's width
BOX_PUSH = 0.1  # the same for an entry on the edge of its box, which is seldom a real guess
JAMMED = 0.1  # a first step that the bounds cut to this length calls for Mehrotra's start
SHIFT = 1.5  # multiple of the worst violation of a bound by which Mehrotra's start is moved inside
ELASTIC_MU = 300.0  # elastic mode starts with mu at this multiple of the mean violation


def first_state(system: NewtonSystem, point: Point) -> State | None:
    """The state from which the central path is followed; None if a function is not finite there."""
    form = system.form
    state = interior_start(form, point)
    if state is None or not form.elasticity:
        return state and _mehrotra_start(system, state)
    mu = max(ELASTIC_MU * state.theta / form.m, state.complementarity)
    return replace(state, y=0 * state.y, z=mu / state.gaps)


def interior_start(form: SlackForm, point: Point, push: float = 0.0) -> State | None:
    """The state near a point (WB 3.6), or None if a function is not finite there.

    A `push` is the least distance from a bound, unless the box is too narrow for that.
    """
    n = form.n
    width = form.upper - form.lower
    inside = form.inside(form.joined(point.x, point.constraints))
    share = np.where(inside | np.isinf(width), BOUND_PUSH, BOX_PUSH)

    def margin(bounds: Array) -> Array:
        wanted = clip(share * abs(bounds), push or share, share * width)
        return np.where(np.isfinite(bounds) & form.free, wanted, 0.0)

    lower = form.lower + margin(form.lower)
    upper = form.upper - margin(form.upper)
    x = clip(point.x, lower[:n], upper[:n])
    new = point if (x == point.x).all() else form.problem.point(x)
    if new is None:
        return None
    w = clip(form.joined(x, new.constraints), lower, upper)
    # The duality gap starts at about the range of f. With more, the barrier would lead x astray.
    f_range = form.f_scale * abs(new.g).dot(clip(abs(x), 1.0, width[:n]))
    gaps = form.gaps(w)
    z = (f_range or 1.0) / max(len(gaps), 1) / np.minimum(gaps, 1.0)
    y = np.zeros(form.m)
    if not form.linear:  # so that the first Hessian has the curvature of the constraints
        y = -form.scatter(form.sign * z)[n:]
    return State(form, new, w, y, z)


def _mehrotra_start(system: NewtonSystem, state: State) -> State:
    """The state itself, or Mehrotra's start if the bounds jam the way to the constraints.

    That is the least-squares solution of their linearisation, moved far inside the bounds.
    """
    form = system.form
    if state.primal_error < 1:
        return state
    if system.factor(state).lengths[0] > JAMMED:
        return state
    # With every gap and multiplier at 1, the Newton step is a least-squares one.
    centred = replace(state, z=np.ones_like(state.z))
    centred.gaps = centred.z
    step = system.factor(centred)
    push = max(-SHIFT * (state.gaps + step.gaps).min(), 1.0)
    margin = np.minimum(push, (form.upper - form.lower) / 2) * form.free
    w = clip(state.w + step.w, form.lower + margin, form.upper - margin)
    point = form.problem.point(w[: form.n].copy())
    if point is None:
        return state
    gradient_norm = max(form.f_scale * largest(point.g), 1.0)
    z = gradient_norm * np.minimum(push / form.gaps(w), MAX_GRADIENT)
    return State(form, point, w, state.y.copy(), z)
