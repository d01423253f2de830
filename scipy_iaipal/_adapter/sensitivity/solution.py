"""`Sensitivity`, and the `Derivatives` that it gives."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._checks import integer
from ..._core.model.arrays import Array
from ..._core.model.work import Work
from ..functions import AnyFunction, gathered
from ..options import IAIPAL, parse, warn
from ..solver import start_vector
from ..terms import Terms, parse_bounds
from .expansion import POOR, expand
from .linearised import LinearisedKkt
from .parameters import Parameter


@dataclass(frozen=True)
class Derivatives:
    """The derivatives of a solution in a parameter, whose shape is the last axes of each.

    Attributes
    ----------
    x : ndarray
        Of the point.
    v : list of ndarray
        Of the multipliers, grouped as in the result.
    fun : ndarray
        Of the optimal value.
    reach : ndarray
        ``reach[0] <= 0 <= reach[1]``: how far each entry of the parameter can change alone, to
        first order, before the active set does.
    """

    __module__ = "scipy_iaipal"

    x: Array
    v: list[Array]
    fun: Array
    reach: Array


class Sensitivity:
    """How a solution moves with the problem's parameters and limits. Nothing is solved again.

    Parameters
    ----------
    fun : callable
        The objective that was solved.
    result : OptimizeResult
        Its successful result.
    args, jac, hess, hessp, bounds, constraints, **options
        As they were for `iaipal`. Derivatives that are not given are differenced. Of the options,
        `prox`, `autodiff`, `workers` and ``finite_diff="cs"`` matter; `prox` must be polyhedral.

    Attributes
    ----------
    doubts : list of str
        Why the derivatives may be one-sided, short-lived, not unique or inaccurate; empty at a
        regular solution. Each draws an `OptimizeWarning`.

    Examples
    --------
    >>> from scipy.optimize import LinearConstraint
    >>> from scipy_iaipal import Sensitivity, iaipal
    >>> def cost(x, price):
    ...     return x @ x + price * x[0]
    >>> problem = {"args": (1.0,), "constraints": LinearConstraint([1, 1], 2, 2)}
    >>> change = Sensitivity(cost, iaipal(cost, [0, 0], **problem), **problem)
    >>> change.arg(0).x.round(5), change.limit(0, 0).x.round(5)
    (array([-0.25,  0.25]), array([0.5, 0.5]))
    """

    __module__ = "scipy_iaipal"

    def __init__(
        self,
        fun: AnyFunction,
        result: Mapping[str, Any],
        args: Any = (),
        jac: Any = None,
        hess: Any = None,
        hessp: Any = None,
        bounds: Any = None,
        constraints: Any = (),
        **options: Any,
    ) -> None:
        if not isinstance(result, Mapping) or not {"x", "v", "success"} <= set(result):
            raise TypeError("`result` must be a result of `iaipal`, with `x`, `v` and `success`")
        if not result["success"]:
            raise ValueError("`result` must be a success: only a solution has sensitivities")
        checked = parse(options, IAIPAL)
        x = start_vector(result["x"], "`result.x`")
        box = parse_bounds(bounds, len(x))
        h = Terms(checked.prox, *box, Work()).on_x(x)
        if not h.polyhedral:
            raise ValueError("`prox` must be a Box, L1 or Simplex: write others as `constraints`")
        if ((x < h.lower) | (x > h.upper)).any():
            raise ValueError("`result.x` is outside `bounds`: pass the arguments that were solved")
        self._given = gathered(fun, args, jac, hess, hessp, constraints)
        # 1 for a variable on one of `bounds`, NaN for one that is fixed, and otherwise 0.
        bounded = np.where(h.movable, (x <= box[0]) | (x >= box[1]), np.nan)
        self._bounded = None if bounds is None else bounded
        self._at = at = expand(self._given, result, x, h, checked)
        error = at.error if at.H.count_nonzero() else 0.0  # an LP has no curvature to get wrong
        with np.errstate(all="ignore"):
            self._kkt = LinearisedKkt(at, error)
            self.doubts = list(self._kkt.irregularities())
            newton = self._kkt.solve(1, -self._kkt.residual[:, None], 0, 0)[0].ravel()
        for words in self.doubts:
            warn(words)
        # Nonsmooth BFGS may stop far from its kink, and its multipliers are for both sides.
        bundle = result.get("kinks") or result.get("route") == "bundle"
        if bundle or at.is_kinked(self._given, newton):
            self._warn("The solution lies on or near a kink, where these derivatives do not hold.")
        self._check(error, "x")

    def _warn(self, words: str) -> None:
        if words not in self.doubts:
            self.doubts.append(words)
        warn(words)

    def _check(self, error: float, name: str) -> None:
        if not error <= POOR:
            self._warn(
                f"Second derivatives in {name} have errors of about {min(error, 1):.0e}. The "
                "functions may be noisy or kinked there, or a derivative that is given wrong."
            )

    def arg(self, index: int, of: Sequence[int | str] | None = None) -> Derivatives:
        """The derivatives in ``args[index]``, a number or an array.

        Parameters
        ----------
        index : int
            Its place in `args`.
        of : list, optional
            Whose `args` change: "fun", and the numbers of constraints that are dicts. By default,
            those of `fun` and of every dict whose `args` equal them.
        """
        owners = [of] if isinstance(of, int | str) else of
        parameter = Parameter(self._given, integer(index, "index", at_least=0), owners)
        for owner in parameter.ambiguous:
            self._warn(
                f"`constraints[{owner}]` is passed the value of `args[{index}]` too, among other "
                "`args`, and is held still. Say with `of` whose `args` change."
            )
        partials, error = parameter.partials(self._at)
        self._check(error, f"`args[{index}]`")
        gradient, constraints, fun = np.split(partials, [len(self._at.x), -1])
        fun = fun[0] + self._at.v @ constraints
        return self._derivatives(fun.reshape(parameter.value.shape), gradient, constraints, 0)

    def limit(self, constraint: int, rows: Any = None) -> Derivatives:
        """The derivatives in the limits of a constraint's rows. A row's two limits move together.

        Parameters
        ----------
        constraint : int
            Its place in `constraints`.
        rows : int, slice or list of int, optional
            Which of its rows; by default all. Each takes memory for a dense column.
        """
        blocks = self._at.rows.blocks
        v = self._at.v
        k = integer(constraint, "constraint", at_least=0)
        if k >= len(blocks):
            raise ValueError(f"`constraint` is {k}, but there are {len(blocks)} constraints")
        chosen = _chosen(np.arange(len(v))[blocks[k].place], rows, "rows")
        return self._derivatives(-v[chosen], 0, -_unit_columns(len(v), chosen), 0)

    def bound(self, variables: Any = None) -> Derivatives:
        """The derivatives in the bounds. A variable's two bounds move together.

        Parameters
        ----------
        variables : int, slice or list of int, optional
            Whose bounds; by default all. One that is fixed gives NaN, since the functions are
            never called outside the bounds.
        """
        if self._bounded is None:
            raise ValueError("the problem has no `bounds`")
        kkt = self._kkt
        n = len(self._bounded)
        chosen = _chosen(np.arange(n), variables, "variables")
        movable = (self._bounded != 0) | kkt.free  # the others are fixed by `prox`
        bounds = _unit_columns(n, chosen) * movable[:, None]
        return self._derivatives((-kkt.residual * self._bounded)[chosen], 0, 0, bounds)

    def _derivatives(self, fun: Array, *partials: Any) -> Derivatives:
        """All of them, from those of the optimal value and the partial ones of `LinearisedKkt`."""
        with np.errstate(all="ignore"):
            dx, dv, dsubgradient, reach = self._kkt.solve(fun.size, *partials)

        def shaped(values: Array) -> Array:
            return np.where(np.isnan(fun), np.nan, values.reshape(len(values), *fun.shape))

        v = self._at.rows.split(dv)
        if self._bounded is not None:
            v.append(dsubgradient * self._bounded[:, None])
        return Derivatives(shaped(dx), list(map(shaped, v)), fun[()], shaped(reach))


def _chosen(indices: Array, which: Any, name: str) -> Array:
    """Those of the indices that the argument `name` selects; all if it is None."""
    if which is None:
        return indices
    try:
        return indices[list(which) if isinstance(which, tuple) else which]
    except IndexError:
        raise ValueError(f"`{name}` must be indices below {len(indices)}, got {which!r}") from None


def _unit_columns(size: int, chosen: Array) -> Array:
    """The chosen columns of the identity."""
    return np.equal.outer(np.arange(size), chosen.ravel()).astype(float)
