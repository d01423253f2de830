"""Nonsmooth BFGS, with constraints as in SQP. Results name this algorithm "bundle".

The BFGS matrix B grows without bound across a kink and stays moderate along it, so the steps follow
the kink whatever its direction. As in GRANSO (Curtis, Mitchell and Overton, 2017), the gradients of
the latest iterates are kept, and a convex combination of those from near x certifies it.

1. Take the gradients at x, within one smooth piece, and update B.
2. Solve the QP with B and the linearised constraints. Stop if the functions prove to be smooth.
3. Now and then, take the step of a bundle method. It may certify x, or give a better point.
4. Unless it does the latter, search along the step of 2 for a point just beyond a kink. Go to 1.
"""

from contextlib import suppress

import numpy as np

from ...linalg.dense import Singular
from ...model.arrays import Array, largest
from ...model.certificate import Certificate, certify
from ...model.iterate import ExitReason, Iterate, Iterates
from ...model.problem import Problem
from .bundle_step import bundle_step
from .cuts import NEAR, Bundle
from .line_search import line_search
from .state import PATIENCE, State

ACCURACY = 2e-3  # the largest relative error of a gradient, which a convex combination will lessen
BUNDLE_STEPS = 5  # in n iterations, since each takes a QP with up to 3 n cuts
SMOOTH_STEPS = 3  # that must show no kink, after a warm start or once they gain nothing


def nonsmooth_bfgs(
    problem: Problem, start: Certificate, scale: Array, warm: bool, certifies: bool
) -> Iterates:
    """Yield x after each QP. `warm` says that only an earlier run has suggested a kink.

    Unless it `certifies`, step 3 is left out: a smooth but narrow valley can pass for a kink. What
    remains is an SQP method, and results name it so.
    """
    n = len(scale)
    state = State(problem, start, scale, ACCURACY if certifies else np.inf)
    bundle = Bundle(n)
    smooth = waited = 0
    with suppress(Singular):
        while state.idle < PATIENCE * (n + PATIENCE):
            sound = state.differentiate()  # 1.
            if sound is None:
                break
            qp = state.solve()  # 2.
            found: Iterate | Array | None = state.at_zero()
            if sound:
                bundle.add(state.sampled, state.multipliers[problem.A.m :])
                if warm and len(bundle) == SMOOTH_STEPS and not len(state.kinked(bundle.cuts())):
                    return ExitReason.FINISHED
                if state.decrease <= state.tolerance and largest(qp.d / state.scale) <= NEAR / 3:
                    kinked = certifies and len(state.kinked(state.near(bundle.cuts())))
                    smooth = 0 if kinked else smooth + 1
                if smooth > SMOOTH_STEPS:
                    return ExitReason.FINISHED
                waited += BUNDLE_STEPS
                if certifies and found is None and waited > n:  # 3.
                    found = bundle_step(state, bundle.cuts())
                    waited *= isinstance(found, np.ndarray)  # one that succeeds is repeated

            if isinstance(found, Iterate):
                yield found
            else:
                c = certify(problem, state.centre, qp.v, 0.0, normal=qp.normal)
                yield Iterate(
                    c,
                    "bundle" if certifies else "newton",
                    qp.d,
                    interior=True,
                    curvature=lambda: state.B,
                )
            x = found if isinstance(found, np.ndarray) else line_search(state, qp)  # 4.
            state.idle += 1 if sound else PATIENCE
            state.move_to(x, searched=x is not found)
    return ExitReason.STALLED
