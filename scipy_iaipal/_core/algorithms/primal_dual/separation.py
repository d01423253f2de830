"""The gap between the domain of h and the linear constraints, by alternating projections.

If a gap remains between the two sets, its direction separates them: it is a Farkas vector. Unlike
the iterations that minimise f, this one then still has a fixed point, so Anderson's method helps.
"""

from ...model.arrays import ROUNDING, TINY, Array, norm
from .anderson import Anderson
from .pd3o import Pd3o

STEPS = 300  # a few dozen are usual; sets that only just meet or miss may never settle


def separating_weights(operator: Pd3o, z: Array, goal: float, steps: int) -> Array:
    """The weights of the constraints whose sum spans the gap.

    It starts from z, which holds the scaled variables and the slacks, and goes on until the gap is
    below `goal` or settles, for at most max(STEPS, `steps`).
    """
    project = operator.project

    def at(z: Array) -> tuple[Array, Array, float, Array]:
        """z, its move to the domain and then to the constraints, the gap, and the weights."""
        w = operator.prox(z, TINY)[1]
        weights = project.weights(w, operator.lower)
        normal = project.normal(weights)
        return z, w - normal - z, norm(normal), weights

    anderson = Anderson(len(z))
    z, move, gap, weights = at(z)
    for _ in range(max(STEPS, steps)):
        rounding = ROUNDING * (norm(z) + gap)
        if not gap > goal or norm(move) <= rounding:
            break
        new = at(anderson.next(z, move))
        if not new[2] <= gap + rounding:
            anderson.clear()
            new = at(z + move)
        z, move, gap, weights = new
    return project.unit * weights
