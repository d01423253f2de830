"""`autodiff="jax"`. Its name puts it last: a process that has run JAX is not safe to fork."""

import subprocess
import sys
from importlib.util import find_spec

import numpy as np
import pytest
from scipy.optimize import NonlinearConstraint, minimize

from scipy_iaipal import OutputConstraint, Sensitivity, curve_fit, iaipal


@pytest.fixture
def jnp():
    if find_spec("jax") is None:
        pytest.skip("needs JAX")
    import jax

    jax.config.update("jax_enable_x64", True)
    return jax.numpy


def test_it_is_imported_only_when_asked_for():
    code = "import sys, scipy_iaipal as s; s.iaipal(sum, [1], bounds=[(0, 1)])"
    code += "; print('jax' in sys.modules)"
    assert (
        subprocess.run([sys.executable, "-c", code], capture_output=True).stdout.strip() == b"False"
    )


def test_a_missing_package(monkeypatch):
    monkeypatch.setitem(sys.modules, "jax", None)
    monkeypatch.delitem(sys.modules, "scipy_iaipal._adapter.autodiff", raising=False)
    with pytest.raises(ImportError, match=r"scipy-iaipal\[jax\]"):
        iaipal(np.sum, [1.0], autodiff="jax")


def test_every_derivative_is_compiled(jnp):
    traces = []

    def fun(x, a):
        traces.append(x)
        return -jnp.log(x[0]) - a * jnp.log(x[1]) + x[2] ** 2

    disc = {"type": "ineq", "fun": lambda x, r: r - jnp.sum(x[:2] ** 2), "args": (4.0,)}
    problem = {"args": (3.0,), "bounds": [(0.1, 9)] * 3}
    problem["constraints"] = [disc, NonlinearConstraint(lambda x: [jnp.exp(x[2])], np.e, 9)]
    result = minimize(fun, [1, 1, 2], method=iaipal, **problem, options={"autodiff": "jax"})
    assert result.success and result.x == pytest.approx([1, 3**0.5, 1], rel=1e-6)
    assert result.nhev > 0 and len(traces) == 3
    found = Sensitivity(fun, result, **problem, autodiff="jax").arg(0)
    assert found.x[0] == pytest.approx(-1 / 8, rel=1e-5)  # of 2 / sqrt(1 + a)


def test_a_simulation_and_a_fit(jnp):
    rows = OutputConstraint(lb=1)
    result = iaipal(lambda x: (x @ x, jnp.prod(x)), [3, 2], constraints=rows, autodiff="jax")
    assert result.x == pytest.approx([1, 1], rel=1e-6) and result.nfev < 20
    t = np.linspace(0, 2, 9)
    y, sigma = 3 * np.exp(-2 * t), 1 + t
    popt, _ = curve_fit(lambda t, a, k: a * jnp.exp(-k * t), t, y, sigma=sigma, autodiff="jax")
    assert popt == pytest.approx([3, 2])


def test_single_precision_is_left_as_it_is(jnp):
    config = sys.modules["jax"].config
    config.update("jax_enable_x64", False)
    circle = NonlinearConstraint(lambda x: x @ x, 1, 1)
    target = np.array([3.0, 4.0])
    result = iaipal(
        lambda x: jnp.sum((x - target) ** 2), [1, 0], constraints=circle, autodiff="jax"
    )
    assert result.success and result.x == pytest.approx([0.6, 0.8], abs=1e-3)
    assert not config.jax_enable_x64


def assigning(x):
    out = np.zeros(1)
    out[0] = x[0]
    return out


def overwriting(x):
    x[0] = 1.0
    return x


@pytest.mark.parametrize(
    "fun", [np.exp, lambda x: x[0] if x[0] > 0 else -x[0], assigning, overwriting]
)
def test_a_function_that_cannot_be_traced(jnp, fun):
    with pytest.raises(TypeError, match="JAX cannot trace `fun`"):
        iaipal(fun, [1.0], autodiff="jax")
    with pytest.raises(TypeError, match=r"cannot trace `fun` of `constraints\[0\]`"):
        iaipal(jnp.sum, [1.0], constraints={"type": "eq", "fun": fun}, autodiff="jax")
