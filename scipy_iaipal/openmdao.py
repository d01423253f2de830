"""A driver for OpenMDAO 3.45, from 3.45.1 on.

``problem.driver = IaipalDriver()``
"""

from typing import Any

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, OptimizeResult

from ._adapter.calls import Memo
from ._adapter.method import iaipal
from ._core.model.arrays import Array, finite
from ._core.model.status import Status
from ._hosts import require

require("openmdao", "3.45.1")

from openmdao.core.analysis_error import AnalysisError
from openmdao.core.driver import Driver, RecordingDebugging

__all__ = ["IaipalDriver"]

_REMEMBERED = 200  # points, to some of which the solver comes back
_UNCOUPLED = (
    "Total derivatives are wrong if a cycle lacks a linear solver. See `Problem.check_totals`."
)
_SUPPORTED = (
    "optimization",
    "gradients",
    "equality_constraints",
    "inequality_constraints",
    "two_sided_constraints",
    "linear_constraints",
    "simultaneous_derivatives",
)


class IaipalDriver(Driver):  # type: ignore[misc]
    """Optimises a model by `iaipal`, with the model's total derivatives.

    Parameters
    ----------
    **kwargs
        The driver's options: `tol`, `maxiter`, `disp`, and those of every driver.

    Attributes
    ----------
    opt_settings : dict
        Further options of `iaipal`, such as `maxtime` or `warm_start`.
    optimize_result : OptimizeResult or None
        That of the last run, in the driver's scaled units.
    """

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        for name in _SUPPORTED:
            self.supports[name] = True
        self.supports["integer_design_vars"] = self.supports["distributed_design_vars"] = False
        self.supports._read_only = True
        self.opt_settings: dict[str, Any] = {}
        self.optimize_result: OptimizeResult | None = None
        self._total_jac_format = "array"

    def _declare_options(self) -> None:
        declare = self.options.declare
        declare("tol", None, lower=0.0, allow_none=True, desc="Relative tolerance.")
        declare("maxiter", None, lower=0, allow_none=True, desc="The most iterations.")
        declare("disp", False, types=(bool, int), desc="Whether to print the progress.")

    def _get_name(self) -> str:
        return "iaipal"

    def _setup_driver(self, problem: Any) -> None:
        super()._setup_driver(problem)
        if (count := sum(meta["size"] for meta in self._objs.values())) > 1:
            raise RuntimeError(f"{self.msginfo} takes one scalar objective, but has {count}.")

    def run(self) -> bool:
        """Optimise, and leave the model at the best point. Returns True on failure."""
        self.result.reset()
        self.iter_count = 0
        self._total_jac = self._total_jac_linear = self.optimize_result = None
        self._check_for_missing_objective()
        if not self._designvars:
            raise RuntimeError(f"{self.msginfo} has no design variables.")
        self._check_for_invalid_desvar_values()
        settings = {name: self.options[name] for name in ("tol", "maxiter", "disp")}
        settings |= self.opt_settings
        model = _Model(self)
        self.optimize_result = result = iaipal(**model.arguments(), **settings)
        model.move(result.x)
        if not result.success and not settings["disp"]:
            print(f"Optimization failed with {result.status.name}. {result.message}")
        if result.status is Status.WRONG_GRADIENT:
            print(_UNCOUPLED)
        return not result.success


def _flat(parts: Any) -> Array:
    return np.concatenate([np.zeros(0), *map(np.ravel, parts)])


class _Model:
    """The model as functions of the scaled design variables. One run serves them all."""

    def __init__(self, driver: IaipalDriver) -> None:
        self.driver = driver
        self.problem = driver._problem()
        self.linear = [name for name, meta in driver._cons.items() if meta["linear"]]
        self.nonlinear = [name for name in driver._cons if name not in self.linear]
        self.x = np.zeros(0)  # where the model was last run
        self.y = np.zeros(0)  # f and the nonlinear constraints there
        self.totals: Array | None = None  # their derivatives
        self.last_good: Array | None = None  # its outputs, after the last run that did not fail
        self.known: Memo[Array] = Memo(_REMEMBERED)  # the values at recent points

    def move(self, x: Array) -> Array:
        """Run the model at x, unless it is there, and return `values`. A failure gives NaN."""
        if np.array_equal(x, self.x):
            return self.y
        driver = self.driver
        outputs = self.problem.model._outputs
        if self.last_good is not None and not finite(self.y):
            outputs.set_val(self.last_good)  # or its solvers would start from the failed run
        driver._vectors["design_var"].set_data(np.array(x), driver_scaling=True)
        driver._set_design_vars(driver_scaling=True)
        self.x = np.array(x)
        self.totals = None
        failed = False
        with RecordingDebugging(driver._get_name(), driver.iter_count, driver):
            driver.iter_count += 1
            try:
                with self.problem.model._relevance.nonlinear_active("iter"):
                    driver._run_solve_nonlinear()
            except AnalysisError:
                if self.last_good is None:
                    raise
                failed = True
        constraints = map(driver.get_constraint_values().get, self.nonlinear)
        self.y = _flat([*driver.get_objective_values().values(), *constraints])
        if failed:
            self.y[:] = np.nan
        elif finite(self.y):
            self.last_good = outputs.asarray(copy=True)
        return self.y

    def values(self, x: Array) -> Array:
        """f, then the nonlinear constraints."""
        return self.known.get(x, self.move)

    def jacobian(self, x: Array) -> Array:
        """Their Jacobian."""
        if not finite(self.move(x)):
            return np.full((len(self.y), len(x)), np.nan)
        if self.totals is None:
            self.totals = self._totals([*self.driver._objs, *self.nonlinear])
        return self.totals

    def _totals(self, of: list[str]) -> Array:
        self.driver.iter_count -= 1  # so that recorders file them with the run that they are from
        try:
            return np.array(self.driver._compute_totals(of, list(self.driver._designvars), "array"))
        finally:
            self.driver.iter_count += 1

    def _limits(self, kind: str, names: list[str]) -> Array:
        scaling = self.driver.autoscaler
        pairs = []
        for name in names:
            b = scaling.get_bounds_scaling(kind)[name]
            meta = scaling._var_meta[kind][name]
            ends = (b.lower, b.upper) if b.equals is None else (b.equals, b.equals)
            pair = np.full((meta["size"], 2), [-np.inf, np.inf]).T
            for side, end in zip(pair, ends, strict=True):
                if end is not None:
                    side[:] = end
            # A negative scaler turns limits about, which OpenMDAO leaves to the driver.
            if meta["total_scaler"] is not None:
                swapped = np.where(np.isinf(pair), -pair, pair)[::-1]
                pair = np.where(np.ravel(meta["total_scaler"]) < 0, swapped, pair)
            pairs.append(pair)
        return np.hstack(pairs)

    def arguments(self) -> dict[str, Any]:
        """Those of `iaipal`, after a first run of the model."""
        driver = self.driver
        constraints = []
        lower, upper = self._limits("design_var", list(driver._designvars))
        x0 = np.clip(_flat(driver.get_design_var_values().values()), lower, upper)
        self.move(x0)
        if self.linear:
            found = _flat(map(driver.get_constraint_values().get, self.linear))
            A = self._totals(self.linear)
            limits = self._limits("constraint", self.linear)
            constraints.append(LinearConstraint(A, *(limits - (found - A @ x0))))
        if self.nonlinear:
            limits = self._limits("constraint", self.nonlinear)
            fun, jac = lambda x: self.values(x)[1:], lambda x: self.jacobian(x)[1:]
            constraints.append(NonlinearConstraint(fun, *limits, jac))
        self.problem.get_total_coloring(driver._coloring_info, run_model=False)
        return {
            "fun": lambda x: self.values(x)[0],
            "x0": x0,
            "jac": lambda x: self.jacobian(x)[0],
            "bounds": Bounds(lower, upper),
            "constraints": constraints,
        }
