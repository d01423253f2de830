"""S-prox-ALM of Zhang and Luo, with the parameters of the IAIPAL paper's section 4."""

from collections.abc import Iterator

from .._core.algorithms.iaipal.equality_form import EqualityForm
from .._core.model.iterate import Iterate

BETA = 0.5  # how fast the proximal centre follows x
STEPS_PER_CERTIFICATE = 50  # a step needs no value of f, but a certificate does


def smoothed_iterates(form: EqualityForm, gamma: float) -> Iterator[Iterate]:
    """One loop: a dual step, a projected gradient step, and a step of the centre z."""
    p = 2 * (form.L_f + gamma * form.norm_A**2)
    alpha = gamma / 4
    c = 1 / p
    x = z = form.z0
    y, g, e = form.p0, form.gradient(x), form.g(x)  # e is A x - b
    while True:
        for _ in range(STEPS_PER_CERTIFICATE):
            form.problem.work.count_inner()
            y = y + alpha * e
            ahead = x - c * (g + form.At(y + gamma * e) + p * (x - z))
            x = form.prox(ahead, c)
            z = z + BETA * (x - z)
            g = form.gradient(x)
            e = form.g(x)
        v = y + gamma * e
        yield form.certify(x, v, g + form.At(v) + (ahead - x) / c, c, gamma)
