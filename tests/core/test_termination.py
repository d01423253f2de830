"""The termination step is taken afresh, and a lower value that the run has seen refutes it."""

import numpy as np
import pytest
from scipy.optimize import Bounds

from scipy_iaipal import Status, iaipal
from tests.rules import cases, ordinary
from tests.support import Spy, solve


@pytest.mark.parametrize("given", [False, True])
@pytest.mark.parametrize("edge", [3e-3, 3e-4])
def test_noise_on_the_way_excuses_nothing_at_the_answer(edge, given):
    """f is printed to six decimals, except close to its minimiser."""
    answer = np.array([1.0, 2.0, 3.0])

    def fun(x):
        value = 1 + np.sum(np.cosh(x - answer))
        return value if abs(x - answer).max() < edge else round(value, 6)

    result = iaipal(fun, [0.2, 0.3, 0.4], jac=(lambda x: np.sinh(x - answer)) if given else None)
    assert result.success
    np.testing.assert_allclose(result.x, answer, atol=1e-5)


@pytest.mark.parametrize("side", [1, -1])
def test_a_lower_sample_of_a_difference_refutes_a_candidate(side):
    """A narrow trench lies beside the parabola's minimiser, where central differences reach it."""

    def fun(x):
        return 2 + (x[0] - 1) ** 2 - (3e-6 < side * (x[0] - 1) < 1e-4)

    spy = Spy(fun)
    result = iaipal(spy, [0.3])
    assert min(map(fun, spy.points)) < 1.5
    assert result.fun < 1.5


@pytest.mark.parametrize("seed", range(8))
def test_no_success_lies_above_a_feasible_value_that_was_seen(seed):
    rng = np.random.RandomState(seed)
    waves, phases = rng.uniform(1, 6, (5, 3)), rng.uniform(0, 6, 5)

    def fun(x):
        return 10 + np.sum(np.sin(waves @ x + phases))

    spy = Spy(fun)
    result = iaipal(spy, rng.uniform(-1, 1, 3), bounds=Bounds(-2, 2))
    assert result.success
    assert result.fun <= min(map(fun, spy.points)) * (1 + 1e-4)


@pytest.mark.parametrize("seed", range(4))
def test_a_depot_in_map_coordinates_is_never_claimed_far_from_its_site(seed):
    """One customer outweighs all the others, so the depot belongs at that customer's site."""
    rng = np.random.RandomState(seed)
    sites = np.array([6e5, 4.8e6]) + 500 * rng.randn(8, 2)
    weights = np.r_[8.0, rng.uniform(0.5, 1, 7)]

    def fun(x):
        return weights @ np.linalg.norm(sites - x, axis=1)

    result = iaipal(fun, sites.mean(axis=0))
    assert result.status in (Status.SUCCESS, Status.STALLED)
    assert result.fun <= fun(sites[0]) * (1 + 1e-4)


@pytest.mark.parametrize(
    "posed",
    [
        *(cases.fit("polynomial", 0, seed) for seed in range(3)),
        *(cases.disguised("offsets", 0, seed) for seed in range(3)),
        *(ordinary.kinked_f("absolute", 5, 0, seed) for seed in range(2)),
    ],
)
def test_solving_again_from_a_success_finds_nothing_lower(posed):
    first = solve(posed[0])
    again = solve(posed[0] | {"x0": first.x})
    assert first.success
    assert again.fun >= first.fun - 1e-4 * abs(first.fun)


def test_a_wrong_sign_that_keeps_a_variable_on_its_bound_is_named():
    """The path never moves that variable, so only a value off the bound shows the error."""
    result = iaipal(
        lambda x: (x[0] - 1) ** 2 + (x[1] - 2) ** 2,
        [0.0, 0.0],
        jac=lambda x: np.array([-2 * (x[0] - 1), 2 * (x[1] - 2)]),
        bounds=Bounds([0, -5], 5),
    )
    assert result.status is Status.WRONG_GRADIENT
    assert "jac[0]" in result.message


@pytest.mark.parametrize("seed", [250, 256, 278])
def test_the_walls_of_a_smooth_valley_are_not_certified_as_a_kink(seed):
    arguments, is_right = ordinary.offset_fit("line", 0, seed)
    assert is_right(solve(arguments))


@pytest.mark.parametrize("seed", [251, 255, 284, 449])
def test_the_huge_multiplier_of_a_squared_constraint_excuses_no_residual(seed):
    arguments, is_right = cases.vanishing("met", 0, seed)
    assert is_right(solve(arguments))


@pytest.mark.parametrize("n", [4, 12])
def test_a_start_on_a_kink_in_every_variable_is_certified(n):
    """The fee outweighs every gain, so the start is the answer."""
    gains, start = np.linspace(-0.1, 0.1, n), np.full(n, 1 / n)
    result = iaipal(
        lambda w: w @ w - gains @ w + 0.5 * abs(w - start).sum(),
        start,
        bounds=Bounds(0, 1),
        constraints={"type": "eq", "fun": lambda w: w.sum() - 1},
    )
    assert result.success
    assert result.x == pytest.approx(start, abs=1e-6)


@pytest.mark.parametrize("least", np.logspace(-9, -15, 13))
def test_a_logarithm_is_differenced_at_a_variable_far_below_its_start(least):
    result = iaipal(
        lambda x: (x[0] - 1) ** 2,
        [0.5, 0.01],
        bounds=Bounds(1e-20, 2),
        constraints={"type": "eq", "fun": lambda x: np.log(x[0] * x[1] / least)},
    )
    assert result.success
    assert result.x == pytest.approx([1, least], rel=1e-4, abs=0)


@pytest.mark.parametrize("unit", [1e12, 2e13, 5e13])
@pytest.mark.parametrize("seed", range(3))
def test_a_variable_that_falls_back_to_zero_is_differenced_at_the_size_that_it_had(unit, seed):
    gains = np.random.default_rng(seed).uniform(0.1, 1.1, 3)
    budget = {"type": "ineq", "fun": lambda x: 1 - (x / unit).sum()}
    result = iaipal(lambda x: -gains @ x, np.zeros(3), bounds=Bounds(0), constraints=budget)
    assert result.success, result.message
    assert result.x / unit == pytest.approx(1.0 * (gains == gains.max()), abs=1e-6)
