"""What warm starts cost: in a receding-horizon loop, on kinks and under a prox."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import Bounds, LinearConstraint

from scipy_iaipal import prox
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


def hinge_loss(rng):
    rows = rng.normal(size=(25, 4)) + 0.3
    return {
        "fun": lambda w: np.maximum(0, 1 - rows @ w).sum(),
        "jac": lambda w: -rows.T @ (rows @ w < 1),
        "x0": np.zeros(4),
        "bounds": Bounds(-5, 5),
    }


def l1_constraint(rng):
    y = np.array([3, -2, 0.2, -0.1, 0.3]) * rng.uniform(0.8, 1.2, 5)
    constraint = {"type": "ineq", "fun": lambda x: 2 - abs(x).sum()}
    return {"fun": lambda x: np.sum((x - y) ** 2), "x0": np.zeros(5), "constraints": constraint}


@pytest.mark.parametrize("family", [hinge_loss, l1_constraint])
def test_a_solve_from_its_own_answer_on_a_kink_costs_less_than_a_cold_one(family):
    saved = 0
    for seed in range(5):
        arguments = family(np.random.default_rng(seed))
        cold = solve(arguments)
        warm = solve(arguments | {"x0": cold.x}, warm_start=cold)
        assert cold.success and warm.success
        assert warm.fun == pytest.approx(cold.fun, rel=1e-4)
        saved += cold.nfev - warm.nfev
    assert saved > 0


@pytest.mark.parametrize("seed", range(4))
def test_a_warm_start_leaves_nonsmooth_bfgs_if_the_kink_has_gone(seed):
    rng = np.random.default_rng(seed)
    M, y = rng.normal(size=(5, 5)) * np.logspace(0, 2, 5), rng.normal(size=5)
    first = solve({"fun": lambda x: 1 + abs(x - y).sum(), "x0": np.zeros(5)})
    routes = []
    smooth = {
        "fun": lambda x: 1 + np.sum((M @ (x - y - 0.1)) ** 2),
        "callback": lambda intermediate_result: routes.append(intermediate_result.route),
    }
    result = solve(smooth | {"x0": first.x}, warm_start=first)
    assert first.route == "bundle" and routes.count("bundle") <= 3
    assert result.success and result.fun == pytest.approx(1)


@pytest.mark.parametrize("seed", range(4))
def test_proximal_gradient_steps_end_at_the_error_of_differences(seed):
    rng = np.random.default_rng(seed)
    M, y = 3 * rng.normal(size=(6, 6)), 3 * rng.normal(size=6)
    arguments = {"fun": lambda x: np.sum((M @ (x - y)) ** 2), "x0": np.zeros(6)}
    first = solve(arguments, prox=prox.Ball(1.0))
    y += 0.01 * rng.normal(size=6)
    warm = solve(arguments | {"x0": first.x}, prox=prox.Ball(1.0), warm_start=first)
    assert warm.success and warm.ninner < 100  # one subproblem's limit
