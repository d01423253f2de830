"""Takes the derivatives that are not given from JAX. It is imported only for `autodiff="jax"`.

`args` are constants to JAX, so they may be any objects. A compiled function has them bound, and
ignores those that it is passed.
"""

from functools import partial
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from .._core.model.arrays import Array
from .functions import AnyFunction, Functions
from .simulation import OutputConstraint

try:
    import jax
except ImportError as error:
    raise ImportError(
        "`autodiff='jax'` needs JAX. Install it with `pip install 'scipy-iaipal[jax]'`."
    ) from error


def _compiled(function: AnyFunction, name: str, arity: int = 1) -> AnyFunction:
    """The function of `arity` arrays, compiled, with NumPy arrays for its outputs."""
    jitted = jax.jit(function)

    def call(*given: Any) -> Any:
        try:
            return jax.tree_util.tree_map(np.asarray, jitted(*given[:arity]))
        except (TypeError, IndexError, ValueError) as error:
            cause = error.__cause__ or error  # NumPy wraps it, on an assignment to an array
            traced = isinstance(cause, jax.errors.JAXTypeError | jax.errors.JAXIndexError)
            if traced or str(cause).startswith("JAX arrays are immutable"):
                raise TypeError(
                    f"JAX cannot trace {name}, as `autodiff='jax'` needs. Write it with "
                    "`jax.numpy`, and with `jax.numpy.where` for an `if` on x. JAX says: "
                    + str(cause).splitlines()[0]
                ) from error
            raise

    return call


def _flat(output: Any) -> Any:
    return jax.numpy.asarray(output).ravel()


def _jacobian(function: AnyFunction, x: Any) -> Any:
    """Forward mode costs a pass for each variable, and reverse mode one for each output."""
    outputs = jax.tree_util.tree_leaves(jax.eval_shape(function, x))
    tall = sum(output.size for output in outputs) >= x.size
    return (jax.jacfwd if tall else jax.jacrev)(function)(x)


def _hessian_product(scalar: AnyFunction, x: Any, p: Any) -> Any:
    return jax.jvp(jax.grad(scalar), (x,), (p,))[1]


def compiled_objective(given: Functions, residuals: bool) -> Functions:
    """The functions with `fun` compiled, and with its `jac` and, where it is a scalar, `hessp`.

    `fun` returns a vector if it gives the `residuals` of a fit. If it comes with its own `jac`, it
    is left alone.
    """
    if callable(given.jac) or given.jac is True or not callable(given.fun):
        return given
    simulation = any(isinstance(c, OutputConstraint) for c in given.constraints)

    def fun(x: Any) -> Any:
        output = given.fun(x, *given.args)
        if simulation:  # anything but a sequence is refused where the outputs are counted
            return tuple(map(_flat, output)) if isinstance(output, tuple | list) else output
        values = _flat(output)
        if residuals:
            return values
        if values.size != 1:
            raise ValueError(f"the value of `fun` must be a scalar, but has {values.size} entries")
        return values[0]

    hessp = given.hessp
    if simulation or residuals:
        jac = partial(_jacobian, fun)
    else:
        jac = jax.grad(fun)
        if hessp is None and not callable(given.hess):
            hessp = _compiled(partial(_hessian_product, fun), "`fun`", 2)
    return given._replace(fun=_compiled(fun, "`fun`"), jac=_compiled(jac, "`fun`"), hessp=hessp)


def compiled_constraint(fun: AnyFunction, hess: Any, args: Any, name: str) -> tuple[Any, Any, Any]:
    """A constraint's `fun`, `jac` and `hess`. It keeps its own `hess`, if it has one."""

    def values(x: Any) -> Any:
        return _flat(fun(x, *args))

    product = _compiled(lambda x, v, p: _hessian_product(lambda y: v @ values(y), x, p), name, 3)

    def hessian(x: Array, v: Array) -> Any:
        return LinearOperator((len(x),) * 2, partial(product, x, v), dtype=float)

    jac = _compiled(partial(_jacobian, values), name)
    return _compiled(values, name), jac, hess if callable(hess) else hessian
