"""Warm starts in a receding-horizon loop on a linear system."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import Bounds, LinearConstraint

from tests.support import solve

STATES, INPUTS = 4, 2
# The horizon, how the dynamics are stored, and the order of the derivatives that are given.
FORMS = [
    (8, "dense", 0),
    (8, "dense", 1),
    (8, "dense", 2),
    (20, "sparse", 1),
    (100, "sparse", 1),
    (100, "sparse", 2),
]


class Regulator:
    """An unstable system with bounded inputs. The variables are all states, then all inputs."""

    def __init__(self, horizon, storage, order):
        rng = np.random.RandomState(0)
        A = np.eye(STATES) + 0.15 * rng.randn(STATES, STATES)
        self.A = 1.02 * A / abs(np.linalg.eigvals(A)).max()
        self.B = 0.3 * rng.randn(STATES, INPUTS)
        self.state = 3 * rng.randn(STATES)
        self.first_input = horizon * STATES
        weights = np.r_[np.tile(rng.uniform(1, 10, STATES), horizon), [0.1] * (horizon * INPUTS)]
        of_states = sp.identity(self.first_input) - sp.kron(sp.eye(horizon, k=-1), self.A)
        dynamics = sp.csr_array(sp.hstack([of_states, -sp.kron(sp.identity(horizon), self.B)]))
        self.dynamics = dynamics.toarray() if storage == "dense" else dynamics
        upper = np.where(np.arange(len(weights)) < self.first_input, 50.0, 1.0)
        derivatives = [("jac", lambda x: weights * x), ("hess", lambda x: sp.diags(weights))]
        self.arguments = dict(derivatives[:order]) | {
            "fun": lambda x: x @ (weights * x) / 2,
            "x0": np.zeros(len(weights)),
            "bounds": Bounds(-upper, upper),
        }

    def solve(self, last=None):
        b = np.r_[self.A @ self.state, np.zeros(self.first_input - STATES)]
        arguments = self.arguments | {"constraints": LinearConstraint(self.dynamics, b, b)}
        result = solve(arguments | ({} if last is None else {"x0": last.x}), warm_start=last)
        assert result.success, result.message
        return result

    def advance(self, result):
        self.state = self.A @ self.state + self.B @ result.x[self.first_input :][:INPUTS]


@pytest.mark.parametrize("form", FORMS, ids=str)
def test_a_warm_start_costs_no_more_than_a_cold_one(form):
    regulator = Regulator(*form)
    warm, saved_gradients = regulator.solve(), 0
    for _ in range(3):
        regulator.advance(warm)
        cold, warm = regulator.solve(), regulator.solve(warm)
        assert warm.fun == pytest.approx(cold.fun, rel=1e-5)
        saved_gradients += cold.njev - warm.njev
        assert warm.ninner <= 3 * cold.ninner  # steps of CG are counted with factorisations
    assert saved_gradients >= -3  # termination may take one more probe, where the path is short


@pytest.mark.parametrize("form", FORMS, ids=str)
def test_a_solve_from_its_own_answer_costs_little_more_than_the_termination_step(form):
    regulator = Regulator(*form)
    first = regulator.solve()
    again = regulator.solve(first)
    assert again.fun == pytest.approx(first.fun, rel=1e-6)
    assert again.nit <= 2
    assert again.njev <= 15
